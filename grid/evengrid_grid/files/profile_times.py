"""A profile's time column as seconds, and the one clock that a scenario's profiles give it.

A column may hold numbers, or clock times and dates as people and spreadsheets write them.
"""

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import UTC, date, datetime, time, timedelta, timezone
from itertools import pairwise
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo

from evengrid_grid.files.tables import Sheet, plain_key
from evengrid_grid.notes import Caveat
from evengrid_grid.schema.clock_time import (
    UNDATED,
    clock_time_text,
    is_dated,
    later,
    read_clock_time,
    seconds_between,
)

DAY_S = 86_400
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_CLOCK = re.compile(
    r"(?<![\d:])(?P<h>\d{1,3}):(?P<m>[0-5]\d)(?::(?P<s>[0-5]\d(?:[.,]\d+)?))?\s*(?:(?P<half>[ap])\.?m\.?)?"
    r"\s*(?:z|utc|gmt)?(?:(?P<sign>[-+])(?P<zone_h>\d\d):?(?P<zone_m>\d\d)?)?$",
    re.IGNORECASE | re.ASCII,
)
_UNITS = {1: "s sec second seconds", 60: "min minute minutes", 3600: "h hr hrs hour hours stunde hora heure"}
_UNIT_S = {word: seconds for seconds, words in _UNITS.items() for word in words.split()}
_TIME_WORDS = ("t", "at", "time", "timestamp", "date", "datetime", "zeit", "uhrzeit", "datum", *_UNIT_S)
_GIVE_THE_STEP = "say how long a step lasts, as in step_s: 900 beside file:"
_STEP = re.compile(
    r"(time_?|t_|zeit)?(steps?|index|idx|periods?|intervals?|slots?|samples?|snapshots?|schritte?|pasos?|row|k|n|i|no|nr)"
    r"(_(no|nr|number|index|idx|id))?"
)


class TimeFault(ValueError):
    """A time stamp that cannot be read, with its position in the column."""

    def __init__(self, position: int, cause: str) -> None:
        super().__init__(cause)
        self.position = position


class _DayAndTime(NamedTuple):
    day: int
    clock_s: float


def is_stamp(text: str) -> bool:
    """Whether the text is a clock time or a date, as opposed to a number."""
    return bool(re.search(r":|[^\W\d]{3}|\d[-/]\d|^\d\d?\.\d\d?\.\d", text))


def seconds_from_first(
    stamps: Sequence[str], date_order: str | None, zone: ZoneInfo | None = None
) -> list[float]:
    """The seconds from the first time stamp to each.

    `date_order` is dmy or mdy. Without it, 01/02/2024 is taken only where the order cannot matter. `zone` is
    that of the stamps that state no offset.
    """
    readings = []
    faults = []
    orders = [date_order] if date_order else ["dmy", "mdy"]
    for order in orders:
        try:
            readings.append(_seconds(stamps, order, stated=bool(date_order), zone=zone))
        except TimeFault as fault:
            faults.append(fault)
    if not readings:
        raise max(faults, key=lambda fault: fault.position)
    rising = [each for each in readings if all(a < b for a, b in pairwise(each))] or readings[:1]
    for i, (one, other) in enumerate(zip(rising[0], rising[-1], strict=True)):
        if one != other:
            raise TimeFault(i, f"{stamps[i]!r} can be day or month first; add date_order: dmy or mdy")
    return rising[0]


def start_of(stamps: Sequence[str], date_order: str | None, zone: ZoneInfo | None = None) -> str:
    """The first time stamp as a scenario's start. A date that can be read two ways is left off."""
    stamp = " ".join(stamps[0].split())
    clock = _CLOCK.search(stamp)
    rest = (stamp[: clock.start()] if clock else stamp).rstrip("Tt ,")
    days = set()
    for order in [date_order] if date_order else ["dmy", "mdy"]:
        with suppress(ValueError):
            day = date.fromordinal(_day(rest, order, stated=bool(date_order)))
            times_s = _seconds(stamps, order, stated=bool(date_order), zone=zone) if day not in days else []
            if all(a < b for a, b in pairwise(times_s)):
                days.add(day)
    dated = len(days) == 1
    moment = datetime.combine(days.pop() if dated else UNDATED, time())
    if clock:
        ahead = timedelta(hours=int(clock["zone_h"] or 0), minutes=int(clock["zone_m"] or 0))
        ahead *= -1 if clock["sign"] == "-" else 1
        moment += timedelta(seconds=_clock_s(clock)) + ahead
        if abs(ahead).days == 0 and _has_offset(clock):
            moment = moment.replace(tzinfo=timezone(ahead))
    if zone and dated:
        moment = moment.astimezone(zone) if moment.tzinfo else moment.replace(tzinfo=zone)
    return clock_time_text(moment, dated=dated)


def _has_offset(clock: re.Match[str] | None) -> bool:
    return bool(clock and (clock["sign"] or re.search("z|utc|gmt", clock[0].lower())))


def _in_utc(local: _DayAndTime, zone: ZoneInfo, before: _DayAndTime | None) -> _DayAndTime:
    """A local time in UTC. In the hour that comes twice, a row not after `before` is of the second."""
    shown = datetime.fromordinal(local.day) + timedelta(seconds=local.clock_s)
    for fold in (0, 1):
        ahead = zone.utcoffset(shown.replace(fold=fold)) or timedelta()
        moment = local._replace(clock_s=local.clock_s - ahead.total_seconds())
        if not before or (moment.day - before.day) * DAY_S + moment.clock_s > before.clock_s:
            break
    return moment


def _seconds(stamps: Sequence[str], order: str, *, stated: bool, zone: ZoneInfo | None) -> list[float]:
    moments: list[_DayAndTime] = []
    dated = None
    for i, typed in enumerate(stamps):
        stamp = " ".join(typed.split())
        clock = _CLOCK.search(stamp)
        rest = (stamp[: clock.start()] if clock else stamp).rstrip("Tt ,")
        try:
            clock_s = _clock_s(clock) if clock else 0.0
            if rest or not clock:
                day = _day(rest, order, stated=stated)
            elif moments:
                day = moments[-1].day
                # A clock that falls back by more than half a day has passed midnight.
                if moments[-1].clock_s - clock_s > DAY_S / 2:
                    day += 1
            else:
                day = 0
        except (ValueError, OverflowError):
            raise TimeFault(i, f"{stamp[:60]!r} is not a time such as 13:45 or 2024-06-21 13:45") from None
        if dated is not None and dated != bool(rest):
            raise TimeFault(i, f"{stamp!r} breaks the pattern: give every row a date, or none")
        dated = bool(rest)
        moment = _DayAndTime(day=day, clock_s=clock_s)
        if zone and dated and not _has_offset(clock):
            moment = _in_utc(moment, zone, moments[-1] if moments else None)
        moments.append(moment)
    return [(each.day - moments[0].day) * DAY_S + each.clock_s - moments[0].clock_s for each in moments]


def _clock_s(clock: re.Match[str]) -> float:
    hour = int(clock["h"])
    if clock["half"]:
        if not 1 <= hour <= 12:
            raise ValueError
        hour %= 12
        if clock["half"].lower() == "p":
            hour += 12
    zone_s = 3600 * int(clock["zone_h"] or 0) + 60 * int(clock["zone_m"] or 0)
    local_s = 3600 * hour + 60 * int(clock["m"]) + float((clock["s"] or "0").replace(",", "."))
    return local_s + (zone_s if clock["sign"] == "-" else -zone_s)


def _day(text: str, order: str, *, stated: bool) -> int:
    if compact := re.fullmatch(r"(\d{4})(\d\d)(\d\d)", text):
        text = "-".join(compact.groups())
    numbers = re.findall(r"\d+", text)
    year_first = bool(numbers) and len(numbers[0]) == 4
    named = [word[:3] for word in re.findall(r"[a-z]{3,}", text.lower()) if word[:3] in _MONTHS]
    if named:
        if year_first:
            year, day = numbers
        else:
            day, year = numbers
        month = str(_MONTHS.index(named[0]) + 1)
    elif ":" in text:
        raise ValueError
    elif year_first:
        year, month, day = numbers
    elif order == "dmy" or ("." in text and not stated):  # dates with points put the day first
        day, month, year = numbers
    else:
        month, day, year = numbers
    century = 2000 if len(year) <= 2 else 0
    return date(year=century + int(year), month=int(month), day=int(day)).toordinal()


def is_step_heading(heading: str) -> bool:
    """Whether the heading is that of a column that counts steps, whose length it does not tell."""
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
    """The rising time of each row, in seconds. With no time columns, each row is a step of `step_s`."""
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
    """The clock time of the first row of a table that `read_times_s` takes. None if it only counts."""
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


class FileClock(NamedTuple):
    """When one file's profiles start, and how fast they are played."""

    place: str
    start: str | None
    """The clock time of the first row, or None if the rows are only counted."""
    speed_up: float
    profiles: list[dict[str, Any]]

    @property
    def lasts_s(self) -> float:
        """The time to the last row, on the scenario's clock."""
        last_s: float = max(each["times_s"][-1] for each in self.profiles) if self.profiles else 0.0
        return last_s * self.speed_up


def scenario_clock(clocks: Sequence[FileClock], notes: list[str], *, aligning: bool) -> dict[str, Any]:
    """The scenario's `speed_up` and `start`. `aligning` moves the profiles of files that begin later."""
    if len({each.speed_up for each in clocks}) != 1:
        if any(each.start for each in clocks):
            notes.append(
                "the profiles differ in speed_up, so results show the run's seconds, not clock times"
            )
        return {}
    keys: dict[str, Any] = {"speed_up": clocks[0].speed_up}
    timed = [each for each in clocks if each.start]
    if aligning and timed and (start := _aligned(timed, notes)):
        keys["start"] = start
    elif timed:
        first = timed[0]
        keys["start"] = first.start
        notes += [
            Caveat(
                f"{each.place} begins at {each.start} and {first.place} at {first.start}, but each is played "
                f"from its first row; clock times are those of {first.place}"
            )
            for each in timed
            if each.start != first.start
        ]
    return keys


def _aligned(clocks: Sequence[FileClock], notes: list[str]) -> str | None:
    """Delay the files that begin later, and return the earliest start. None if they share no time."""
    starts = [read_clock_time(each.start or "") for each in clocks]
    if len(set(map(is_dated, starts))) > 1:
        return None
    origin = max(starts, key=lambda each: (isinstance(each.tzinfo, ZoneInfo), each.tzinfo is not None))
    begins_s = [seconds_between(origin, each) for each in starts]
    if max(begins_s) > min(begin_s + each.lasts_s for begin_s, each in zip(begins_s, clocks, strict=True)):
        return None
    for clock, start, begin_s in zip(clocks, starts, begins_s, strict=True):
        if origin.tzinfo and not start.tzinfo:
            notes.append(f"{clock.place} has no time_zone, so it is taken to begin in {origin.tzinfo}")
        if delay_s := (begin_s - min(begins_s)) / clock.speed_up:
            late = f"{clock.place} begins at {clock.start}, after another profile"
            notes.append(Caveat(f"{late}; its first row holds until then"))
            for profile in clock.profiles:
                profile["times_s"] = (0.0, *(each + delay_s for each in profile["times_s"]))
                profile["values_kw"] = (profile["values_kw"][0], *profile["values_kw"])
    return clock_time_text(later(origin, min(begins_s)), dated=is_dated(origin))
