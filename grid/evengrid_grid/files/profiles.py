"""Profiles that a grid file keeps in CSV files, turned into the inline ones of its scenario."""

import re
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple
from zoneinfo import ZoneInfo

from pydantic import AfterValidator

from evengrid_grid.errors import GridError
from evengrid_grid.files.profile_clock import FileClock, scenario_clock
from evengrid_grid.files.profile_headings import Driven, Headings
from evengrid_grid.files.tables import Sheet, read_sheet
from evengrid_grid.files.time_column import is_time_heading, read_start, read_times_s
from evengrid_grid.model.building import build_part
from evengrid_grid.model.clock_time import zone_named
from evengrid_grid.model.fields import Number, Part, Positive
from evengrid_grid.model.scenario import NEVER_NEGATIVE, Quantity, check_series_value
from evengrid_grid.notes import listed

STANDBY_SHARE = 0.02
"""A logger shows a little below 0 for an inverter at night. Up to this share of the peak, that is 0."""


class ProfileFile(Part):
    file: str
    quantity: Quantity | None = None
    """Of the columns that name none. If left out, a bus's load_kw, or a device's main quantity."""
    between: Literal["hold", "linear"] = "hold"
    speed_up: Positive = 1.0
    scale: Number = 1.0
    columns: dict[str, str] | None = None
    """By bus or device, the column that drives it. Other columns are then passed over."""
    decimal: Literal["point", "comma"] | None = None
    date_order: Literal["dmy", "mdy"] | None = None
    time_zone: Annotated[str, AfterValidator(lambda name: str(zone_named(name)))] | None = None
    """Such as Europe/Berlin. Times without an offset are read in it, and results are shown in it."""
    encoding: str | None = None

    @property
    def zone(self) -> ZoneInfo | None:
        return zone_named(self.time_zone) if self.time_zone else None


class _Series(NamedTuple):
    column: int
    driven: Driven


def inline_profiles(
    data: dict[str, Any], *, folder: Path, encoding: str | None, notes: list[str]
) -> list[int]:
    """Replace each entry that names a file. Returns, for every profile now, the entry it came from."""
    scenario = data.get("scenario")
    buses = data.get("buses")
    if not isinstance(scenario, dict):
        return []
    entries = scenario.get("profiles")
    if not isinstance(entries, list):
        return []
    if not isinstance(buses, list):
        return list(range(len(entries)))
    ids = Headings(data)
    speed_up = None
    clocks: list[FileClock] = []
    profiles = []
    origins = []
    driven = set()
    for i, entry in enumerate(entries):
        found = [entry]
        if isinstance(entry, dict) and "times_s" not in entry and not entry.keys() & {"values_kw", "values"}:
            try:
                profile_file = build_part(ProfileFile, {"encoding": encoding} | entry)
                if ids.is_site or "speed_up" in scenario:
                    speed_up = _one_speed_up(profile_file, scenario, speed_up)
                    profile_file = profile_file.model_copy(update={"speed_up": speed_up})
                read = _read_profiles(profile_file, folder=folder, ids=ids, notes=notes, clocks=clocks)
                for each in read:
                    if each in driven:
                        raise GridError(f"{each.quantity} of {each.target} has a profile already")
                    driven.add(each)
                found = list(read.values())
            except GridError as error:
                if not error.file:
                    error.path = ("scenario", "profiles", i, *error.path)
                raise
        profiles += found
        origins += [i] * len(found)
    data["scenario"] = scenario_clock(clocks, notes, aligning=ids.is_site) | scenario | {"profiles": profiles}
    return origins


def _one_speed_up(entry: ProfileFile, scenario: dict[str, Any], earlier: float | None) -> float:
    """A site has one clock, since its batteries and deferred loads count energy by it."""
    if earlier is None and "speed_up" in scenario:
        earlier = build_part(ProfileFile, {"file": entry.file, "speed_up": scenario["speed_up"]}).speed_up
    if earlier and "speed_up" in entry.model_fields_set and entry.speed_up != earlier:
        cause = f"the site's day already runs {earlier:g} times as fast; give speed_up once, under scenario"
        raise GridError(cause, ("speed_up",))
    return earlier or entry.speed_up


def _read_profiles(
    entry: ProfileFile, *, folder: Path, ids: Headings, notes: list[str], clocks: list[FileClock]
) -> dict[Driven, dict[str, Any]]:
    path = folder / entry.file.replace("\\", "/")
    if "\0" in entry.file or not path.is_file():
        raise GridError(f"there is no file {str(path)!r}", ("file",))
    chosen = {heading.casefold() for heading in (entry.columns or {}).values()}

    def is_series(cell: str) -> bool:
        return cell.casefold() in chosen if chosen else ids.driven(cell, entry.quantity) is not None

    def score(cells: list[str]) -> int:
        # With numbers as bus ids a row of data can look like a header, but has no word for time.
        filled = [cell for cell in cells if cell]
        if len(cells) < 2 or len(filled) < 1:
            return 0
        series = sum(map(is_series, filled))
        if len(filled) > 1 and any(is_time_heading(cell) and not is_series(cell) for cell in filled):
            return 2 + 2 * series
        return 1 if series and not re.match(r"[-+]?\d", cells[0]) else 0

    sheet = read_sheet(
        path,
        score=score,
        wanted=f"a time column and a column for each {ids.noun}",
        encoding=entry.encoding,
        notes=notes,
    )
    if not sheet.records:
        raise sheet.header_fault("there are no rows below the header")
    headings = sheet.header.cells
    used = [
        i for i, heading in enumerate(headings) if heading or any(each.cells[i] for each in sheet.records)
    ]
    time_columns = [i for i in used if is_time_heading(headings[i]) and not is_series(headings[i])] or used[
        :1
    ]
    remarks = [i for i in used if i not in time_columns and not is_series(headings[i]) and _is_text(sheet, i)]
    if remarks and not entry.columns:
        notes.append(f"{path}: columns of text are not used: {listed([repr(headings[i]) for i in remarks])}")
    candidates = [i for i in used if i not in time_columns and i not in remarks]
    find_series = _chosen_series if entry.columns else _headed_series
    all_series = find_series(entry, sheet=sheet, columns=candidates, ids=ids)
    if not all_series:
        raise sheet.header_fault(f"no column names a {ids.noun}")
    sheet.settle_decimal([*time_columns, *(each.column for each in all_series)], entry.decimal)
    times_s = [
        time_s / entry.speed_up for time_s in read_times_s(sheet, time_columns, entry.date_order, entry.zone)
    ]
    start = read_start(sheet, time_columns, entry.date_order, entry.zone)
    profiles: dict[Driven, dict[str, Any]] = {}
    gaps = 0
    for series in all_series:
        cells_kw = [sheet.number(record, series.column) for record in sheet.records]
        values_kw = tuple(kw * entry.scale for kw in cells_kw if kw is not None)
        if not values_kw:
            raise sheet.header_fault("has no values", column=series.column)
        gaps += len(cells_kw) - len(values_kw)
        target, quantity = driven = series.driven
        if driven in profiles:
            raise GridError(f"{quantity} of {target} has a profile already")
        if ids.is_site:
            values_kw = _checked(values_kw, series, sheet=sheet, ids=ids, notes=notes)
        profiles[driven] = {
            "bus" if target.bus else "device": target.name,
            "quantity": quantity,
            "between": entry.between,
            "times_s": tuple(t_s for t_s, kw in zip(times_s, cells_kw, strict=True) if kw is not None),
            "values_kw": values_kw,
        }
    if gaps:
        notes.append(f"{path}: an empty cell is taken as no reading, not as 0; there are {gaps:,}")
    clocks.append(
        FileClock(path=path, start=start, speed_up=entry.speed_up, profiles=list(profiles.values()))
    )
    return profiles


def _checked(
    values: tuple[float, ...], series: _Series, *, sheet: Sheet, ids: Headings, notes: list[str]
) -> tuple[float, ...]:
    """A site's values, with each fault placed in the table."""
    heading = sheet.header.cells[series.column]
    quantity = series.driven.quantity
    if fault := ids.fault(series.driven):
        raise sheet.header_fault(fault, column=series.column)
    if series.driven.target.bus and ids.is_shared(heading):
        notes.append(f"{sheet.path}: {heading!r} drives the bus of that name; for the device, add .key")
    if quantity in NEVER_NEGATIVE and -STANDBY_SHARE * max(values) <= min(values) < 0:
        notes.append(f"{sheet.path}: {heading!r} falls to {min(values):g}, which is taken as 0")
        values = tuple(max(value, 0.0) for value in values)
    for extreme in (min(values), max(values)):
        try:
            check_series_value(quantity, extreme)
        except ValueError as error:
            filled = [each for each in sheet.records if sheet.number(each, series.column) is not None]
            raise sheet.fault(filled[values.index(extreme)], series.column, str(error)) from None
    return values


def _is_text(sheet: Sheet, column: int) -> bool:
    return not any(re.match(r"[-+.,]*\d", record.cells[column]) for record in sheet.records)


def _chosen_series(entry: ProfileFile, *, sheet: Sheet, columns: list[int], ids: Headings) -> list[_Series]:
    """Those that the entry names."""
    headings = sheet.header.cells
    found = []
    for name, heading in (entry.columns or {}).items():
        driven = ids.driven(name, entry.quantity)
        if driven is None:
            raise GridError(f"unknown {ids.noun} {name!r}{ids.hint(name)}", ("columns", name))
        matching = [i for i in columns if headings[i].casefold() == heading.casefold()]
        if len(matching) != 1:
            cause = "several columns" if matching else "no column"
            raise sheet.header_fault(f"has {cause} {heading!r}")
        found.append(_Series(matching[0], driven))
    return found


def _headed_series(entry: ProfileFile, *, sheet: Sheet, columns: list[int], ids: Headings) -> list[_Series]:
    """Every column, each of which must name a bus or a device."""
    found = []
    for column in columns:
        heading = sheet.header.cells[column]
        driven = ids.driven(heading, entry.quantity)
        if driven is None:
            hint = ids.hint(heading) or "; to use only some columns, give columns:"
            raise sheet.header_fault(f"is not a {ids.noun} of this grid{hint}", column=column)
        found.append(_Series(column, driven))
    return found
