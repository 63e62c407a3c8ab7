"""Profiles that a grid file keeps in CSV files, turned into the inline ones of its scenario."""

import re
from collections import Counter
from collections.abc import Iterable
from pathlib import Path
from typing import Any, Literal, NamedTuple

from evengrid_grid.errors import GridError, suggestion
from evengrid_grid.files.tables import Sheet, composed, read_sheet
from evengrid_grid.files.time_column import is_time_heading, read_times_s
from evengrid_grid.model.building import build_part
from evengrid_grid.model.fields import Number, Part, Positive
from evengrid_grid.model.scenario import QUANTITIES, Quantity
from evengrid_grid.notes import listed

_WITH_QUANTITY = re.compile(r"(?P<bus>.+?)[ .:_/(\[]+(?P<word>load|min|max)[ _(\[]+kw[)\]]*", re.IGNORECASE)
_WITH_UNIT = re.compile(r"(?P<bus>.+?)[ _(\[]+kw[)\]]?", re.IGNORECASE)


class ProfileFile(Part):
    file: str
    quantity: Quantity = "load_kw"
    """Of the columns that name none."""
    between: Literal["hold", "linear"] = "hold"
    speed_up: Positive = 1.0
    scale: Number = 1.0
    columns: dict[str, str] | None = None
    """By bus, the column that drives it. Other columns are then passed over."""
    decimal: Literal["point", "comma"] | None = None
    date_order: Literal["dmy", "mdy"] | None = None
    encoding: str | None = None


class _Target(NamedTuple):
    """What a column drives."""

    bus: str
    quantity: Quantity


class _Series(NamedTuple):
    column: int
    target: _Target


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
    ids = _Ids(bus["id"] for bus in buses if isinstance(bus, dict) and isinstance(bus.get("id"), str))
    profiles = []
    origins = []
    driven = set()
    for i, entry in enumerate(entries):
        found = [entry]
        if isinstance(entry, dict) and "times_s" not in entry and "values_kw" not in entry:
            try:
                profile_file = build_part(ProfileFile, {"encoding": encoding} | entry)
                found = _read_profiles(profile_file, folder=folder, ids=ids, notes=notes)
                for each in found:
                    target = _Target(bus=each["bus"], quantity=each["quantity"])
                    if target in driven:
                        raise GridError(f"{target.quantity} of bus {target.bus!r} has a profile already")
                    driven.add(target)
            except GridError as error:
                if not error.file:
                    error.path = ("scenario", "profiles", i, *error.path)
                raise
        profiles += found
        origins += [i] * len(found)
    data["scenario"] = scenario | {"profiles": profiles}
    return origins


class _Ids:
    """Finds the bus that a heading means: as typed, or in another case if that leaves no doubt."""

    def __init__(self, ids: Iterable[str]) -> None:
        self.known = set(ids)
        uses = Counter(_folded(name) for name in self.known)
        self._by_folded = {_folded(name): name for name in self.known if uses[_folded(name)] == 1}

    def target(self, heading: str, quantity: Quantity) -> _Target | None:
        guesses = [_Target(heading, quantity)]
        if len(heading) < 100:
            if match := _WITH_QUANTITY.fullmatch(heading):
                word = match["word"].lower()
                guesses += [_Target(match["bus"], each) for each in QUANTITIES if each.startswith(word)]
            if match := _WITH_UNIT.fullmatch(heading):
                guesses.append(_Target(match["bus"], quantity))
        for guess in guesses:
            bus = guess.bus if guess.bus in self.known else self._by_folded.get(_folded(guess.bus))
            if bus:
                return _Target(bus, guess.quantity)
        return None


def _folded(name: str) -> str:
    return composed(name).casefold()


def _read_profiles(entry: ProfileFile, *, folder: Path, ids: _Ids, notes: list[str]) -> list[dict[str, Any]]:
    path = folder / entry.file.replace("\\", "/")
    if "\0" in entry.file or not path.is_file():
        raise GridError(f"there is no file {str(path)!r}", ("file",))
    chosen = {heading.casefold() for heading in (entry.columns or {}).values()}

    def is_series(cell: str) -> bool:
        return cell.casefold() in chosen if chosen else ids.target(cell, entry.quantity) is not None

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
        wanted="a time column and a column for each bus",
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
        raise sheet.header_fault("no column names a bus")
    sheet.settle_decimal([*time_columns, *(each.column for each in all_series)], entry.decimal)
    times_s = [time_s / entry.speed_up for time_s in read_times_s(sheet, time_columns, entry.date_order)]
    profiles = []
    gaps = 0
    for series in all_series:
        cells_kw = [sheet.number(record, series.column) for record in sheet.records]
        values_kw = tuple(kw * entry.scale for kw in cells_kw if kw is not None)
        if not values_kw:
            raise sheet.header_fault("has no values", column=series.column)
        gaps += len(cells_kw) - len(values_kw)
        profiles.append(
            {
                "bus": series.target.bus,
                "quantity": series.target.quantity,
                "between": entry.between,
                "times_s": tuple(t_s for t_s, kw in zip(times_s, cells_kw, strict=True) if kw is not None),
                "values_kw": values_kw,
            }
        )
    if gaps:
        notes.append(f"{path}: an empty cell is taken as no reading, not as 0; there are {gaps:,}")
    return profiles


def _is_text(sheet: Sheet, column: int) -> bool:
    return not any(re.match(r"[-+.,]*\d", record.cells[column]) for record in sheet.records)


def _chosen_series(entry: ProfileFile, *, sheet: Sheet, columns: list[int], ids: _Ids) -> list[_Series]:
    """Those that the entry names."""
    headings = sheet.header.cells
    found = []
    for name, heading in (entry.columns or {}).items():
        target = ids.target(name, entry.quantity)
        if target is None:
            raise GridError(f"unknown bus {name!r}{suggestion(name, ids.known)}", ("columns", name))
        matching = [i for i in columns if headings[i].casefold() == heading.casefold()]
        if len(matching) != 1:
            cause = "several columns" if matching else "no column"
            raise sheet.header_fault(f"has {cause} {heading!r}")
        found.append(_Series(matching[0], target))
    return found


def _headed_series(entry: ProfileFile, *, sheet: Sheet, columns: list[int], ids: _Ids) -> list[_Series]:
    """Every column, each of which must name a bus."""
    found = []
    for column in columns:
        heading = sheet.header.cells[column]
        target = ids.target(heading, entry.quantity)
        if target is None:
            hint = suggestion(heading[:100], ids.known) or "; to use only some columns, give columns:"
            raise sheet.header_fault(f"is not a bus of this grid{hint}", column=column)
        found.append(_Series(column, target))
    return found
