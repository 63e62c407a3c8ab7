"""Profiles that a grid file keeps in CSV files, turned into the inline ones of its scenario."""

import re
from collections import Counter
from collections.abc import Iterable
from pathlib import Path
from typing import Any, Literal

from evengrid_grid.errors import GridError, suggestion
from evengrid_grid.files.tables import Sheet, composed, plain_key, read_sheet
from evengrid_grid.files.time_column import TimeFault, is_stamp, seconds_from_first
from evengrid_grid.model.building import build_part
from evengrid_grid.model.fields import Number, Part, Positive
from evengrid_grid.model.scenario import QUANTITIES, Quantity
from evengrid_grid.notes import listed

_UNITS = {1: "s sec second seconds", 60: "min minute minutes", 3600: "h hr hour hours"}
_UNIT_S = {word: seconds for seconds, words in _UNITS.items() for word in words.split()}
_TIME_WORDS = ("t", "at", "time", "timestamp", "date", "datetime", "zeit", "uhrzeit", "datum", *_UNIT_S)
_WITH_QUANTITY = re.compile(r"(.+?)[ .:_/(\[]+(load|min|max)[ _(\[]+kw[)\]]*", re.IGNORECASE)
_WITH_UNIT = re.compile(r"(.+?)[ _(\[]+kw[)\]]?", re.IGNORECASE)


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


def inline_profiles(data: dict[str, Any], folder: Path, encoding: str | None, notes: list[str]) -> list[int]:
    """Replace each entry that names a file. Returns, for every profile now, the entry it came from."""
    scenario = data.get("scenario")
    buses = data.get("buses")
    if not isinstance(scenario, dict) or not isinstance(entries := scenario.get("profiles"), list):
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
                found = _read_profiles(
                    build_part(ProfileFile, {"encoding": encoding} | entry), folder, ids, notes
                )
                for each in found:
                    if (key := (each["bus"], each["quantity"])) in driven:
                        raise GridError(f"{key[1]} of bus {key[0]!r} has a profile already")
                    driven.add(key)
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

    def target(self, heading: str, quantity: Quantity) -> tuple[str, Quantity] | None:
        readings = [(heading, quantity)]
        if len(heading) < 100 and (match := _WITH_QUANTITY.fullmatch(heading)):
            readings += [(match[1], each) for each in QUANTITIES if each.startswith(match[2].lower())]
        if len(heading) < 100 and (match := _WITH_UNIT.fullmatch(heading)):
            readings.append((match[1], quantity))
        for name, meant in readings:
            if bus := name if name in self.known else self._by_folded.get(_folded(name)):
                return bus, meant
        return None


def _folded(name: str) -> str:
    return composed(name).casefold()


def _is_time(heading: str) -> bool:
    return plain_key(heading).partition("_")[0] in _TIME_WORDS


def _read_profiles(entry: ProfileFile, folder: Path, ids: _Ids, notes: list[str]) -> list[dict[str, Any]]:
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
        if len(filled) > 1 and any(_is_time(cell) and not is_series(cell) for cell in filled):
            return 2 + 2 * series
        return int(series > 0 and not re.match(r"[-+]?\d", cells[0]))

    sheet = read_sheet(path, score, "a time column and a column for each bus", entry.encoding, notes)
    if not sheet.records:
        raise sheet.fault(sheet.header, None, "there are no rows below the header")
    headings = sheet.header.cells
    used = [
        i for i, heading in enumerate(headings) if heading or any(each.cells[i] for each in sheet.records)
    ]
    time_columns = [i for i in used if _is_time(headings[i]) and not is_series(headings[i])] or used[:1]
    remarks = [i for i in used if i not in time_columns and not is_series(headings[i]) and _is_text(sheet, i)]
    if remarks and not entry.columns:
        notes.append(f"{path}: columns of text are not used: {listed([repr(headings[i]) for i in remarks])}")
    targets = _targets(entry, sheet, [i for i in used if i not in time_columns and i not in remarks], ids)
    sheet.settle_decimal([*time_columns, *(column for column, _, _ in targets)], entry.decimal)
    times_s = [time_s / entry.speed_up for time_s in _times_s(sheet, time_columns, entry.date_order)]
    profiles = []
    gaps = 0
    for column, bus, quantity in targets:
        values = [sheet.number(record, column) for record in sheet.records]
        points = [(t_s, kw * entry.scale) for t_s, kw in zip(times_s, values, strict=True) if kw is not None]
        if not points:
            raise sheet.fault(sheet.header, column, "has no values")
        gaps += len(values) - len(points)
        series = dict(zip(("times_s", "values_kw"), zip(*points, strict=True), strict=True))
        profiles.append({"bus": bus, "quantity": quantity, "between": entry.between} | series)
    if gaps:
        notes.append(f"{path}: an empty cell is taken as no reading, not as 0; there are {gaps:,}")
    return profiles


def _is_text(sheet: Sheet, column: int) -> bool:
    return not any(re.match(r"[-+.,]*\d", record.cells[column]) for record in sheet.records)


def _targets(
    entry: ProfileFile, sheet: Sheet, columns: list[int], ids: _Ids
) -> list[tuple[int, str, Quantity]]:
    headings = sheet.header.cells
    targets = []
    for name, heading in (entry.columns or {}).items():
        if not (target := ids.target(name, entry.quantity)):
            raise GridError(f"unknown bus {name!r}{suggestion(name, ids.known)}", ("columns", name))
        matching = [i for i in columns if headings[i].casefold() == heading.casefold()]
        if len(matching) != 1:
            cause = "several columns" if matching else "no column"
            raise sheet.fault(sheet.header, None, f"has {cause} {heading!r}")
        targets.append((matching[0], *target))
    for column in () if entry.columns else columns:
        if not (target := ids.target(headings[column], entry.quantity)):
            hint = (
                suggestion(headings[column][:100], ids.known) or "; to use only some columns, give columns:"
            )
            raise sheet.fault(sheet.header, column, f"is not a bus of this grid{hint}")
        targets.append((column, *target))
    if not targets:
        raise sheet.fault(sheet.header, None, "no column names a bus")
    return targets


def _times_s(sheet: Sheet, columns: list[int], date_order: str | None) -> list[float]:
    records = sheet.records
    column = columns[0]
    # A date and a clock time may have a column each.
    columns = sorted(columns, key=lambda i: ":" in records[0].cells[i])
    stamps = [" ".join(record.cells[i] for i in columns).strip() for record in records]
    if "" in stamps:
        raise sheet.fault(records[stamps.index("")], column, "has no time")
    if len(columns) > 1 or is_stamp(stamps[0]):
        try:
            times_s = seconds_from_first(stamps, date_order)
        except TimeFault as fault:
            raise sheet.fault(records[fault.position], column, str(fault)) from None
    else:
        times_s = _counted_s(sheet, column)
    for i in range(1, len(times_s)):
        if times_s[i] <= times_s[i - 1]:
            cause = f"times must rise, but {stamps[i]!r} follows {stamps[i - 1]!r}"
            raise sheet.fault(records[i], column, cause)
    return times_s


def _counted_s(sheet: Sheet, column: int) -> list[float]:
    counts = [sheet.number(record, column) or 0.0 for record in sheet.records]
    words = plain_key(sheet.header.cells[column]).split("_")
    unit_s = 0.001 if words[-1] == "ms" else _UNIT_S.get(words[-1])
    if counts[0] < 0:
        raise sheet.fault(sheet.records[0], column, "a time must not be negative")
    if unit_s is None and 20_000 < counts[0] < 1e8:
        raise sheet.fault(
            sheet.records[0],
            column,
            "this looks like a date saved as a number; save it as a date, or head the column time_s",
        )
    start = counts[0] if counts[0] >= 1e8 else 0.0  # Unix time
    return [(count - start) * (unit_s or 1) for count in counts]
