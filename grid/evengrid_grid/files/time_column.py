"""The time column of a profile as seconds: numbers, clock times or dates."""

import re
from datetime import UTC, datetime
from zoneinfo import ZoneInfo

from evengrid_grid.files.tables import Sheet, plain_key
from evengrid_grid.files.time_stamps import TimeFault, is_stamp, seconds_from_first, start_of
from evengrid_grid.model.clock_time import clock_time_text

_UNITS = {1: "s sec second seconds", 60: "min minute minutes", 3600: "h hr hour hours"}
_UNIT_S = {word: seconds for seconds, words in _UNITS.items() for word in words.split()}
_TIME_WORDS = ("t", "at", "time", "timestamp", "date", "datetime", "zeit", "uhrzeit", "datum", *_UNIT_S)


def is_time_heading(heading: str) -> bool:
    return plain_key(heading).partition("_")[0] in _TIME_WORDS


def read_times_s(
    sheet: Sheet, columns: list[int], date_order: str | None, zone: ZoneInfo | None
) -> list[float]:
    records = sheet.records
    column = columns[0]
    stamps = _stamps(sheet, columns)
    if "" in stamps:
        raise sheet.fault(records[stamps.index("")], column, "has no time")
    if len(columns) > 1 or is_stamp(stamps[0]):
        try:
            times_s = seconds_from_first(stamps, date_order, zone)
        except TimeFault as fault:
            raise sheet.fault(records[fault.position], column, str(fault)) from None
    else:
        times_s = _counted_s(sheet, column)
    for i in range(1, len(times_s)):
        if times_s[i] <= times_s[i - 1]:
            cause = f"times must rise, but {stamps[i]!r} follows {stamps[i - 1]!r}"
            if not zone and re.search(r"\d{4}.*:", stamps[i]) and times_s[i - 1] - times_s[i] < 3600:
                cause += "; if the clocks went back then, add time_zone: Europe/Berlin, or your own"
            raise sheet.fault(records[i], column, cause)
    return times_s


def read_start(sheet: Sheet, columns: list[int], date_order: str | None, zone: ZoneInfo | None) -> str | None:
    """The clock time of the first row, of a table that `read_times_s` takes. None if it only counts."""
    stamps = _stamps(sheet, columns)
    if len(columns) > 1 or is_stamp(stamps[0]):
        return start_of(stamps, date_order, zone)
    count = sheet.number(sheet.records[0], columns[0]) or 0.0
    unix_s = count / 1000 if plain_key(sheet.header.cells[columns[0]]).endswith("ms") else count
    return (
        clock_time_text(datetime.fromtimestamp(unix_s, zone or UTC), dated=True)
        if 1e8 <= unix_s < 1e10
        else None
    )


def _stamps(sheet: Sheet, columns: list[int]) -> list[str]:
    # A date and a clock time may have a column each.
    columns = sorted(columns, key=lambda i: ":" in sheet.records[0].cells[i])
    return [" ".join(record.cells[i] for i in columns).strip() for record in sheet.records]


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
