"""The time column of a profile as seconds: numbers, clock times or dates."""

import re
from datetime import UTC, datetime
from itertools import pairwise
from zoneinfo import ZoneInfo

from evengrid_grid.files.tables import Sheet, plain_key
from evengrid_grid.files.time_stamps import TimeFault, is_stamp, seconds_from_first, start_of
from evengrid_grid.notes import Caveat
from evengrid_grid.schema.clock_time import clock_time_text

_UNITS = {1: "s sec second seconds", 60: "min minute minutes", 3600: "h hr hrs hour hours stunde hora heure"}
_UNIT_S = {word: seconds for seconds, words in _UNITS.items() for word in words.split()}
_TIME_WORDS = ("t", "at", "time", "timestamp", "date", "datetime", "zeit", "uhrzeit", "datum", *_UNIT_S)
_GIVE_THE_STEP = "say how long a step lasts, as in step_s: 900 beside file:"

_STEP = re.compile(
    r"(time_?|t_|zeit)?(steps?|index|idx|periods?|intervals?|slots?|samples?|snapshots?|schritte?|pasos?|row|k|n|i|no|nr)"
    r"(_(no|nr|number|index|idx|id))?"
)


def is_step_heading(heading: str) -> bool:
    """Of a column that counts steps, whose length it does not tell."""
    return bool(_STEP.fullmatch(plain_key(heading)))


def is_time_heading(heading: str) -> bool:
    return plain_key(heading).partition("_")[0] in _TIME_WORDS


def read_times_s(
    sheet: Sheet,
    columns: list[int],
    *,
    date_order: str | None,
    zone: ZoneInfo | None,
    step_s: float | None,
    notes: list[str],
) -> list[float]:
    """With no columns, each row is a step."""
    records = sheet.records
    if not columns:
        if step_s is None:
            raise sheet.header_fault(f"there is no time column; {_GIVE_THE_STEP}")
        return [row * step_s for row in range(len(records))]
    column = columns[0]
    stamps = _stamps(sheet, columns)
    if "" in stamps:
        raise sheet.fault(records[stamps.index("")], column, "has no time")
    if len(columns) > 1 or is_stamp(stamps[0]):
        if step_s is not None:
            raise sheet.header_fault("tells the time itself; leave out step_s", column=column)
        try:
            times_s = seconds_from_first(stamps, date_order, zone)
        except TimeFault as fault:
            raise sheet.fault(records[fault.position], column, str(fault)) from None
    else:
        times_s = _counted_s(sheet, column, step_s=step_s, notes=notes)
    for i in range(1, len(times_s)):
        if times_s[i] <= times_s[i - 1]:
            cause = f"times must rise, but {stamps[i]!r} follows {stamps[i - 1]!r}"
            if not zone and re.search(r"\d{4}.*:", stamps[i]) and times_s[i - 1] - times_s[i] < 3600:
                cause += "; if the clocks went back then, add time_zone: Europe/Berlin, or your own"
            raise sheet.fault(records[i], column, cause)
    return times_s


def read_start(
    sheet: Sheet, columns: list[int], *, date_order: str | None, zone: ZoneInfo | None
) -> str | None:
    """The clock time of the first row, of a table that `read_times_s` takes. None if it only counts."""
    if not columns:
        return None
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


def _counted_s(sheet: Sheet, column: int, *, step_s: float | None, notes: list[str]) -> list[float]:
    counts = [sheet.number(record, column) or 0.0 for record in sheet.records]
    heading = sheet.header.cells[column]
    words = plain_key(heading).replace("_of_day", "").split("_")
    unit_s = 0.001 if words[-1] == "ms" else _UNIT_S.get(words[-1])
    if step_s is not None:
        if unit_s is not None:
            raise sheet.header_fault("states its unit itself; leave out step_s", column=column)
        return [(count - counts[0]) * step_s for count in counts]
    by_ones = len(counts) > 1 and all(later - earlier == 1 for earlier, later in pairwise(counts))
    if is_step_heading(heading) or (by_ones and not sheet.has_header):
        raise sheet.header_fault(f"counts steps, not seconds; {_GIVE_THE_STEP}", column=column)
    if unit_s is None and counts[0] < 1e8 and not is_time_heading(heading):
        cause = f"column {heading or column + 1} is read as seconds"
        notes.append(Caveat(f"{sheet.place}: {cause}; head it time_s, time_min or time_h, or give step_s"))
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
