"""A table of charging sessions, as a planner writes it or a charging back end exports it."""

import math
import re
from datetime import UTC, datetime, timedelta, timezone
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from evengrid_grid.arrays import Vector
from evengrid_grid.errors import GridError, suggestion
from evengrid_grid.files.profile_units import unit_in
from evengrid_grid.files.session_entry import SessionColumn, SessionFile
from evengrid_grid.files.stamps import DAY_S, TimeStamp, ahead_s, days_s, has_year, split_stamp
from evengrid_grid.files.table_files import chosen_table
from evengrid_grid.files.tables import Sheet, TableRecord, composed, is_blank, plain_key
from evengrid_grid.notes import listed
from evengrid_grid.schema.clock_time import UNDATED, clock_time_text, zone_named

MOST_SESSIONS = 500_000
SPREADSHEET_EPOCH = datetime(1899, 12, 30)
_HEADINGS: dict[SessionColumn, str] = {
    "charger": "charger bay evse charge_point chargepoint charging_point charge_box chargebox station "
    "charging_station ladepunkt ladestation wallbox laadpunt laadpaal borne outlet device",
    "arrival": "arrival arrives arrive arrived plug_in plugged_in connection connect connected start started "
    "begin from in ankunft beginn startzeit von aankomst arrivée début",
    "departure": "departure departs depart departed leaves leave plug_out unplugged unplug disconnect "
    "disconnected disconnection end ended stop stopped to until out abfahrt ende endzeit bis vertrek départ",
    "kwh": "energy wanted needed need demand energy_requested requested energy_delivered delivered "
    "energy_consumed consumption charged energie lademenge verbrauch énergie",
    "phases": "phases car_phases phasen fasen",
    "max_kw": "max max_power car car_max vehicle_max max_leistung",
}
"""The usual headings of each column, the likeliest first, without a unit or any of `_FILLERS`."""
_FILLERS = {"id", "name", "time", "date", "datetime", "timestamp", "at", "session", "transaction", "total"}
_FILLERS |= {"local", "utc", "number", "of", "kwh", "wh", "mwh", "kw", "w", "k"}
_REQUIRED: tuple[SessionColumn, ...] = ("charger", "arrival", "kwh")


class SessionRow(NamedTuple):
    """One session's keys, still unchecked, and where each stands in its file."""

    keys: dict[str, Any]
    file: str
    line: int
    headings: dict[str, str]

    def fault(self, key: object, cause: str) -> GridError:
        place = (f"column {self.headings[key]}",) if isinstance(key, str) and key in self.headings else ()
        return GridError(cause, place, file=self.file, line=self.line)


def _stem(heading: str) -> str:
    words = plain_key(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", re.sub("(?i)kwh", " kwh ", heading))).split("_")
    return "_".join(word for word in words if word not in _FILLERS)


def _columns_in(cells: list[str], entry: SessionFile) -> dict[SessionColumn, list[int]]:
    """The columns of each key. A time may have two: its date and its time of day."""
    stems = [_stem(cell) for cell in cells]
    found: dict[SessionColumn, list[int]] = {}
    for key, usual in _HEADINGS.items():
        if stated := entry.columns.get(key):
            wanted = [plain_key(each) for each in stated]
            columns = [i for each in wanted for i, cell in enumerate(cells) if plain_key(cell) == each]
        else:
            matches = ([i for i, stem in enumerate(stems) if stem == word] for word in usual.split())
            columns = next(filter(None, matches), [])
            if key == "kwh" and not columns:
                columns = [i for i, cell in enumerate(cells) if (unit := unit_in(cell)) and unit.is_energy]
        if columns:
            found[key] = columns
    return found


def read_sessions(entry: SessionFile, *, folder: Path, notes: list[str]) -> list[SessionRow]:
    """The sessions of the file that an entry names."""
    file = chosen_table(entry.file, folder=folder, sheet=entry.sheet, encoding=entry.encoding)

    def score(cells: list[str]) -> int:
        count = len(_columns_in(cells, entry))
        return count if count > 1 else 0

    sheet = file.sheet(score=score, wanted="charger, arrival, departure and kwh")
    notes += file.notes
    if len(sheet.records) > MOST_SESSIONS:
        raise GridError(f"more than the limit of {MOST_SESSIONS:,} sessions", file=sheet.place)
    return _SessionTable(sheet, entry, notes).rows()


class _SessionTable:
    def __init__(self, sheet: Sheet, entry: SessionFile, notes: list[str]) -> None:
        self._sheet = sheet
        self._entry = entry
        self._notes = notes
        self._columns = _columns_in(sheet.header.cells, entry)
        self._headings: dict[str, str] = {
            key: " ".join(sheet.header.cells[i] for i in columns) for key, columns in self._columns.items()
        }
        self._check_columns()
        self._take_units_row()
        self._drop_footer()
        if not sheet.records:
            raise sheet.header_fault("there is no session below the header")

    def _check_columns(self) -> None:
        sheet = self._sheet
        cells = sheet.header.cells
        for key in dict.fromkeys([*_REQUIRED, *self._entry.columns]):
            if key not in self._columns:
                stated = self._entry.columns.get(key, (key,))[0]
                hint = suggestion(stated, cells) or f"; it has {listed(cells)}."
                remedy = f"Name it beside file:, as in columns: {{{key}: HEADING}}"
                raise sheet.header_fault(f"there is no column {stated!r}{hint} {remedy}")
        for key, columns in self._columns.items():
            if key == "charger" and key not in self._entry.columns:
                del columns[1:]  # an id, and then its name
            if len(columns) > (2 if key in ("arrival", "departure") else 1):
                names = listed([cells[i] for i in columns])
                raise sheet.header_fault(f"{names} could each be {key}; add columns: {{{key}: HEADING}}")
        taken = {i for columns in self._columns.values() for i in columns}
        if unread := [cell for i, cell in enumerate(cells) if cell and i not in taken]:
            self._notes.append(f"{sheet.place}: these columns are not read: {listed(unread, 6)}")

    def _take_units_row(self) -> None:
        """Add a first row that has only units to the headings."""
        records = self._sheet.records
        if (
            records
            and not self._text(records[0], "charger")
            and not re.search(r"\d", "".join(records[0].cells))
        ):
            units = records.pop(0)
            self._headings |= {
                key: f"{self._headings[key]} ({self._text(units, key)})"
                for key in ("kwh", "max_kw")
                if key in self._columns
            }

    def _drop_footer(self) -> None:
        """Pass over a last row that has no time and only adds up the others."""
        records = self._sheet.records
        if len(records) > 1 and not re.search(r"\d", self._text(records[-1], "arrival")):
            first = next(filter(None, records[-1].cells))
            if re.match(r"(?i)(grand )?total|sum|gesamt|totaal", first):
                records.pop()

    def _text(self, record: TableRecord, key: SessionColumn) -> str:
        cells = (record.cells[i] for i in self._columns.get(key, ()))
        return " ".join(cell for cell in cells if not is_blank(cell))

    def rows(self) -> list[SessionRow]:
        sheet = self._sheet
        numeric: list[SessionColumn] = [key for key in ("kwh", "phases", "max_kw") if key in self._columns]
        sheet.settle_decimal([self._columns[key][0] for key in numeric], self._entry.decimal)
        columns: dict[str, list[Any]] = {key: self._numbers(key) for key in numeric}
        columns["charger"] = [composed(self._text(each, "charger")) or None for each in sheet.records]
        columns |= self._times()
        return [
            SessionRow(
                {key: values[row] for key, values in columns.items() if values[row] is not None},
                file=sheet.place,
                line=record.line,
                headings=self._headings,
            )
            for row, record in enumerate(sheet.records)
        ]

    def _numbers(self, key: SessionColumn) -> list[float | None]:
        unit = unit_in(self._headings[key], is_heading=True)
        numbers = [self._sheet.number(each, self._columns[key][0]) for each in self._sheet.records]
        return [each and round(each * unit.per_kilo, 9) for each in numbers] if unit else numbers

    def _time_fault(self, row: int, key: SessionColumn, cause: str) -> GridError:
        record = self._sheet.records[row]
        return self._sheet.fault(record, self._columns[key][0], f"{self._text(record, key)[:60]!r} {cause}")

    def _times(self) -> dict[str, list[str | None]]:
        """The arrivals and departures in the site file's form. Both columns share one order of dates."""
        stamps: dict[tuple[int, SessionColumn], TimeStamp] = {}
        keys: tuple[SessionColumn, ...] = ("arrival", "departure")
        for row, record in enumerate(self._sheet.records):
            for key in keys:
                if text := self._text(record, key):
                    stamps[row, key] = self._stamp(text, row, key)
        dated = [place for place, stamp in stamps.items() if stamp.day]
        days = dict(zip(dated, self._days_s(dated, stamps).tolist(), strict=True))
        times: dict[str, list[str | None]] = {key: [None] * len(self._sheet.records) for key in keys}
        for (row, key), stamp in stamps.items():
            in_utc = "utc" in plain_key(self._headings[key]).split("_")
            times[key][row] = self._clock_time(stamp, days.get((row, key)), in_utc=in_utc)
        return times

    def _stamp(self, text: str, row: int, key: SessionColumn) -> TimeStamp:
        if serial := re.fullmatch(r"([3-6]\d{4})([.,]\d+)", text):  # a spreadsheet's days
            text = str(
                SPREADSHEET_EPOCH + timedelta(seconds=round(DAY_S * float(serial[0].replace(",", "."))))
            )
        stamp = split_stamp(text)
        if not stamp or stamp.end or not stamp.clock_s <= DAY_S or (stamp.day and not has_year(stamp.day)):
            raise self._time_fault(row, key, "is not a time such as 18:00 or 2025-01-13 18:00")
        if stamp.zone.strip() and math.isnan(ahead_s(stamp.zone.strip())):
            raise self._time_fault(row, key, "has an offset from UTC that no zone has")
        return stamp

    def _days_s(
        self, places: list[tuple[int, SessionColumn]], stamps: dict[tuple[int, SessionColumn], TimeStamp]
    ) -> Vector:
        days = [stamps[place].day for place in places]
        if not days:
            return np.zeros(0)
        stated = self._entry.date_order
        orders = [stated] if stated else ["dmy"] if "." in days[0] else ["dmy", "mdy"]
        readings = [days_s(days, order) for order in orders]
        are_wrong = [~((each > -2e9) & (each < 2e11)) for each in readings]
        valid = [each for each, wrong in zip(readings, are_wrong, strict=True) if not wrong.any()]
        if not valid:
            raise self._time_fault(
                *places[max(int(each.argmax()) for each in are_wrong)], "is not a date that exists"
            )
        if (differs := valid[0] != valid[-1]).any():
            remedy = "add date_order: dmy beside file:, or mdy if the month is first"
            raise self._time_fault(*places[int(differs.argmax())], f"can be day or month first; {remedy}")
        return valid[0]

    def _clock_time(self, stamp: TimeStamp, day_s: float | None, *, in_utc: bool) -> str:
        local = zone_named(self._entry.time_zone) if self._entry.time_zone else None
        offset_s = ahead_s(stamp.zone.strip())
        zone = (UTC if in_utc else None) if math.isnan(offset_s) else timezone(timedelta(seconds=offset_s))
        if day_s is None:
            midnight = datetime.combine(UNDATED, datetime.min.time(), zone)
            return clock_time_text(midnight + timedelta(seconds=round(stamp.clock_s)), dated=False)
        moment = datetime(1970, 1, 1, tzinfo=zone or local) + timedelta(seconds=round(day_s + stamp.clock_s))
        return clock_time_text(moment.astimezone(local) if local else moment, dated=True)
