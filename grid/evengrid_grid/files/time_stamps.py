"""Clock times and dates, as people and spreadsheets write them, in seconds."""

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import date, datetime, time, timedelta, timezone
from itertools import pairwise
from typing import NamedTuple
from zoneinfo import ZoneInfo

from evengrid_grid.schema.clock_time import UNDATED, clock_time_text

DAY_S = 86_400
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_CLOCK = re.compile(
    r"(?<![\d:])(?P<h>\d{1,3}):(?P<m>[0-5]\d)(?::(?P<s>[0-5]\d(?:[.,]\d+)?))?\s*(?:(?P<half>[ap])\.?m\.?)?"
    r"\s*(?:z|utc|gmt)?(?:(?P<sign>[-+])(?P<zone_h>\d\d):?(?P<zone_m>\d\d)?)?$",
    re.IGNORECASE | re.ASCII,
)


class TimeFault(ValueError):
    def __init__(self, position: int, cause: str) -> None:
        super().__init__(cause)
        self.position = position


class _Moment(NamedTuple):
    day: int
    clock_s: float


def is_stamp(text: str) -> bool:
    """A clock time or a date, as opposed to a number."""
    return bool(re.search(r":|[^\W\d]{3}|\d[-/]\d|^\d\d?\.\d\d?\.\d", text))


def seconds_from_first(
    stamps: Sequence[str], date_order: str | None, zone: ZoneInfo | None = None
) -> list[float]:
    """`date_order` is dmy or mdy. Without it, 01/02/2024 is taken only where the order cannot matter.

    `zone` is that of the stamps that state no offset.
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
    """The first of stamps that `seconds_from_first` takes. A date that can be read two ways is left off."""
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


def _in_utc(local: _Moment, zone: ZoneInfo, before: _Moment | None) -> _Moment:
    """When the clocks go back an hour comes twice. A row that is not after the last is of the second."""
    shown = datetime.fromordinal(local.day) + timedelta(seconds=local.clock_s)
    for fold in (0, 1):
        ahead = zone.utcoffset(shown.replace(fold=fold)) or timedelta()
        moment = local._replace(clock_s=local.clock_s - ahead.total_seconds())
        if not before or (moment.day - before.day) * DAY_S + moment.clock_s > before.clock_s:
            break
    return moment


def _seconds(stamps: Sequence[str], order: str, *, stated: bool, zone: ZoneInfo | None) -> list[float]:
    moments: list[_Moment] = []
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
        moment = _Moment(day=day, clock_s=clock_s)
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
