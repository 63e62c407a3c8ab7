"""Profiles that a grid file keeps in CSV files, turned into the inline ones of its scenario."""

import re
from pathlib import Path
from typing import Any, NamedTuple

from evengrid_grid.errors import GridError
from evengrid_grid.files.profile_headings import (
    MAX_LIKELY_MULTIPLIER,
    Headings,
    is_multiplier_heading,
    may_be_multiplier_heading,
    share_of,
    stated_loads_kw,
)
from evengrid_grid.files.profile_table import ProfileFile, read_profile_table
from evengrid_grid.files.profile_times import FileClock, read_start, read_times_s, scenario_clock
from evengrid_grid.files.tables import Sheet
from evengrid_grid.notes import Caveat, listed
from evengrid_grid.schema.building import build_part
from evengrid_grid.schema.scenario import NEVER_NEGATIVE, SeriesKey, check_series_value

STANDBY_SHARE = 0.02
"""A logger shows a little below 0 for an inverter at night. Up to this share of the peak, that is 0."""


class _SeriesColumn(NamedTuple):
    column: int
    driven: SeriesKey


class _Values(NamedTuple):
    times_s: tuple[float, ...]
    values: tuple[float, ...]


class FileProfiles(NamedTuple):
    """The inline profiles that one file gives."""

    own: dict[SeriesKey, dict[str, Any]]
    multiplied: dict[SeriesKey, dict[str, Any]]
    """The profiles made from a multiplier, which give way to any other profile of the same load."""
    clock: FileClock


def inline_profiles(
    data: dict[str, Any], *, folder: Path, encoding: str | None, notes: list[str]
) -> list[int]:
    """Replace each entry that names a file by inline profiles, and return the entry that each came from."""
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
    multiplied: dict[SeriesKey, dict[str, Any]] = {}
    multiplied_at = 0
    loads_kw = stated_loads_kw(data)
    for i, entry in enumerate(entries):
        found = [entry]
        if isinstance(entry, dict) and "times_s" not in entry and not entry.keys() & {"values_kw", "values"}:
            try:
                profile_file = build_part(ProfileFile, {"encoding": encoding} | entry)
                if ids.is_site or "speed_up" in scenario:
                    speed_up = _one_speed_up(profile_file, scenario, speed_up)
                    profile_file = profile_file.model_copy(update={"speed_up": speed_up})
                read = read_series(profile_file, folder=folder, ids=ids, loads_kw=loads_kw, notes=notes)
                clocks.append(read.clock)
                if read.multiplied:
                    if multiplied:
                        raise GridError("an earlier profile multiplies the loads already")
                    multiplied = read.multiplied
                    multiplied_at = i
                for each in read.own:
                    if each in driven:
                        raise GridError(f"{each.quantity} of {each.target} has a profile already")
                    driven.add(each)
                found = list(read.own.values())
            except GridError as error:
                if not error.file:
                    error.path = ("scenario", "profiles", i, *error.path)
                raise
        profiles += found
        origins += [i] * len(found)
    taken = {_driven_by(profile) for profile in profiles if isinstance(profile, dict)}
    shared = [profile for profile in multiplied.values() if _driven_by(profile) not in taken]
    profiles += shared
    origins += [multiplied_at] * len(shared)
    data["scenario"] = scenario_clock(clocks, notes, aligning=ids.is_site) | scenario | {"profiles": profiles}
    return origins


def _driven_by(profile: dict[str, Any]) -> str:
    """What an inline profile drives, as text, since it is unchecked and may hold anything."""
    return repr([profile.get("bus"), profile.get("device"), profile.get("quantity") or "load_kw"])


def _one_speed_up(entry: ProfileFile, scenario: dict[str, Any], earlier: float | None) -> float:
    """The speed-up that all profiles share, since batteries and deferred loads count energy by one clock."""
    if earlier is None and "speed_up" in scenario:
        earlier = build_part(ProfileFile, {"file": entry.file, "speed_up": scenario["speed_up"]}).speed_up
    if earlier and "speed_up" in entry.model_fields_set and entry.speed_up != earlier:
        cause = f"the site's day already runs {earlier:g} times as fast; give speed_up once, under scenario"
        raise GridError(cause, ("speed_up",))
    return earlier or entry.speed_up


def read_series(
    entry: ProfileFile, *, folder: Path, ids: Headings, loads_kw: dict[SeriesKey, float], notes: list[str]
) -> FileProfiles:
    chosen = {heading.casefold() for heading in (entry.columns or {}).values()}

    def is_named(cell: str) -> bool:
        return cell.casefold() in chosen if chosen else ids.driven(cell, entry.quantity) is not None

    def is_multiplier(cell: str) -> bool:
        if entry.multiplier is not None:
            return cell.casefold() == entry.multiplier.casefold()
        return not chosen and is_multiplier_heading(cell) and not is_named(cell)

    sheet, time_columns, columns = read_profile_table(
        entry,
        folder=folder,
        is_series=lambda cell: is_named(cell) or is_multiplier(cell),
        noun=ids.noun,
        notes=notes,
    )
    headings = sheet.header.cells
    remarks = [i for i in columns if not (is_named(headings[i]) and sheet.has_header) and _is_text(sheet, i)]
    if remarks and not entry.columns:
        notes.append(
            f"{sheet.place}: columns of text are not used: {listed([repr(headings[i]) for i in remarks])}"
        )
    columns = [i for i in columns if i not in remarks]
    multiplier = next((i for i in columns if is_multiplier(headings[i])), None)
    if entry.multiplier is not None and multiplier is None:
        raise sheet.header_fault(f"has no column {entry.multiplier!r}")
    if multiplier is None and len(columns) == 1 and not chosen and entry.quantity is None:
        heading = headings[columns[0]]
        if not sheet.has_header or (may_be_multiplier_heading(heading) and not is_named(heading)):
            multiplier = columns[0]
    if entry.multiplier is not None and not chosen:
        columns = [i for i in columns if sheet.has_header and is_named(headings[i])]
    find_series = _chosen_series if chosen else _headed_series
    all_series = find_series(entry, sheet=sheet, columns=[i for i in columns if i != multiplier], ids=ids)
    if not all_series and multiplier is None:
        raise sheet.header_fault(f"no column names a {ids.noun}")
    numeric = [
        *time_columns,
        *(each.column for each in all_series),
        *([] if multiplier is None else [multiplier]),
    ]
    sheet.settle_decimal(numeric, entry.decimal)
    times_s = read_times_s(
        sheet, time_columns, date_order=entry.date_order, zone=entry.zone, step_s=entry.step_s, notes=notes
    )
    columns_read = {column: _values(entry, sheet, column, times_s) for column in numeric[len(time_columns) :]}
    if gaps := sum(len(times_s) - len(each.values) for each in columns_read.values()):
        notes.append(f"{sheet.place}: an empty cell is taken as no reading, not as 0; there are {gaps:,}")
    start = read_start(sheet, time_columns, date_order=entry.date_order, zone=entry.zone)
    clock = FileClock(place=sheet.place, start=start, speed_up=entry.speed_up, profiles=[])
    read = FileProfiles(own={}, multiplied={}, clock=clock)
    for series in all_series:
        driven = series.driven
        if driven in read.own:
            raise GridError(f"{driven.quantity} of {driven.target} has a profile already")
        found = columns_read[series.column]
        if ids.is_site:
            found = found._replace(values=_checked(found.values, series, sheet=sheet, ids=ids, notes=notes))
        read.own[driven] = _profile(driven, found, entry)
    if multiplier is not None:
        found = columns_read[multiplier]
        factors = [value * share_of(sheet, multiplier) for value in found.values]
        _check_multiplier(entry, sheet, multiplier, most=max(factors), has_loads=bool(loads_kw), notes=notes)
        for driven, load_kw in loads_kw.items():
            values = tuple(round(load_kw * factor, 9) for factor in factors)
            read.multiplied[driven] = _profile(driven, found._replace(values=values), entry)
    clock.profiles.extend([*read.own.values(), *read.multiplied.values()])
    return read


def _values(entry: ProfileFile, sheet: Sheet, column: int, times_s: list[float]) -> _Values:
    cells = [sheet.number(record, column) for record in sheet.records]
    if all(value is None for value in cells):
        raise sheet.header_fault("has no values", column=column)
    return _Values(
        times_s=tuple(
            t_s / entry.speed_up for t_s, value in zip(times_s, cells, strict=True) if value is not None
        ),
        values=tuple(value * entry.scale for value in cells if value is not None),
    )


def _profile(driven: SeriesKey, found: _Values, entry: ProfileFile) -> dict[str, Any]:
    return {
        "bus" if driven.target.bus else "device": driven.target.name,
        "quantity": driven.quantity,
        "between": entry.between,
        "times_s": found.times_s,
        "values_kw": found.values,
    }


def _check_multiplier(
    entry: ProfileFile, sheet: Sheet, column: int, *, most: float, has_loads: bool, notes: list[str]
) -> None:
    heading = sheet.header.cells[column]
    if not has_loads:
        raise sheet.header_fault("multiplies the loads, and the grid has none", column=column)
    remedy = f"if it is one bus's kW, give columns: {{BUS: {heading}}}"
    if most > MAX_LIKELY_MULTIPLIER and entry.multiplier is None:
        cause = (
            f"reaches {most:g}, which is much for a multiplier; if it is in percent, give scale: 0.01; "
            f"{remedy}"
        )
        raise sheet.header_fault(f"{cause}; if it is right, multiplier: {heading}", column=column)
    note = f"{sheet.place}: column {heading} multiplies every load that has no profile of its own"
    is_said = entry.multiplier is not None or is_multiplier_heading(heading)
    notes.append(note if is_said else Caveat(f"{note}; confirm that with multiplier: {heading}, or {remedy}"))


def _checked(
    values: tuple[float, ...], series: _SeriesColumn, *, sheet: Sheet, ids: Headings, notes: list[str]
) -> tuple[float, ...]:
    """Check a site's series, place any fault in the table, and take standby readings as 0."""
    heading = sheet.header.cells[series.column]
    quantity = series.driven.quantity
    if fault := ids.fault(series.driven):
        raise sheet.header_fault(fault, column=series.column)
    if series.driven.target.bus and ids.is_shared(heading):
        notes.append(f"{sheet.place}: {heading!r} drives the bus of that name; for the device, add .key")
    if quantity in NEVER_NEGATIVE and -STANDBY_SHARE * max(values) <= min(values) < 0:
        notes.append(f"{sheet.place}: {heading!r} falls to {min(values):g}, which is taken as 0")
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


def _chosen_series(
    entry: ProfileFile, *, sheet: Sheet, columns: list[int], ids: Headings
) -> list[_SeriesColumn]:
    """The series that the entry's `columns` name."""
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
        found.append(_SeriesColumn(matching[0], driven))
    return found


def _headed_series(
    entry: ProfileFile, *, sheet: Sheet, columns: list[int], ids: Headings
) -> list[_SeriesColumn]:
    """A series for every column, whose heading must name a bus or a device."""
    if columns and not sheet.has_header:
        raise sheet.header_fault(
            f"has no header; say which column drives which {ids.noun}, as in columns: "
            f"{{Barn: {columns[0] + 1}}}, "
            "or if the commas are decimal marks, give decimal: comma"
        )
    found = []
    for column in columns:
        heading = sheet.header.cells[column]
        driven = ids.driven(heading, entry.quantity)
        if driven is None:
            hint = (
                ids.hint(heading)
                or "; to use only some columns, give columns:, or for all loads, multiplier:"
            )
            raise sheet.header_fault(f"is not a {ids.noun} of this grid{hint}", column=column)
        found.append(_SeriesColumn(column, driven))
    return found
