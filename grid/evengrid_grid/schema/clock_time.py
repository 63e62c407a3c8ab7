"""A time of day, with or without a date and a zone, as a scenario's `start` is written."""

import re
from datetime import UTC, date, datetime, time, timedelta
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError, available_timezones

from evengrid_grid.errors import suggestion

UNDATED = date(2, 1, 1)
"""The stand-in date of a time that has none. It leaves room to count back from it."""
LAST_YEAR = 9000


def zone_named(name: str) -> ZoneInfo:
    """The time zone with this IANA name. Raises `ValueError` if there is none."""
    try:
        return ZoneInfo(name)
    except (ValueError, OSError, ZoneInfoNotFoundError):
        hint = suggestion(name[:60], available_timezones()) or "; name one such as Europe/Berlin"
        raise ValueError(f"there is no time zone {name[:60]!r}{hint}") from None


def later(moment: datetime, seconds: float) -> datetime:
    """The time after these elapsed seconds. Plain addition would count the wall clock's jumps."""
    if not isinstance(moment.tzinfo, ZoneInfo):
        return moment + timedelta(seconds=seconds)
    return (moment.astimezone(UTC) + timedelta(seconds=seconds)).astimezone(moment.tzinfo)


def seconds_between(first: datetime, last: datetime) -> float:
    """The elapsed seconds between two times. A time without a zone is taken to be in the other's."""
    zone = first.tzinfo or last.tzinfo or UTC
    first, last = (each.replace(tzinfo=each.tzinfo or zone).astimezone(UTC) for each in (first, last))
    return (last - first).total_seconds()


def read_clock_time(text: str) -> datetime:
    """Parse a time, or raise `ValueError`. A zone may follow a date in brackets, as in RFC 9557."""
    if named := re.fullmatch(r"(?P<time>\s*\d{4}-[^\[]*)\[(?P<zone>[^\]]*)\]\s*", text):
        moment = read_clock_time(named["time"])
        zone = zone_named(named["zone"])
        return moment.astimezone(zone) if moment.tzinfo else moment.replace(tzinfo=zone)
    padded = re.sub(r"(^|[ T])(\d:\d\d)", r"\g<1>0\2", text.strip())
    try:
        if re.match(r"\d\d:\d\d", padded):
            return datetime.combine(UNDATED, time.fromisoformat(padded))
        if re.match(r"\d{4}-", padded) and 1 < (moment := datetime.fromisoformat(padded)).year <= LAST_YEAR:
            return moment
    except ValueError:
        pass
    raise ValueError(f"must be a time such as 06:00 or 2024-06-21 06:00, not {text[:60]!r}")


def clock_time_text(moment: datetime, *, dated: bool) -> str:
    """Write a time in the form that `read_clock_time` reads."""
    digits = "auto" if moment.second or moment.microsecond else "minutes"
    zone = f"[{moment.tzinfo}]" if isinstance(moment.tzinfo, ZoneInfo) else ""
    return moment.isoformat(" ", digits) + zone if dated else moment.timetz().isoformat(digits)


def is_dated(moment: datetime) -> bool:
    return moment.date() != UNDATED


def checked_clock_time(text: str) -> str:
    moment = read_clock_time(text)
    return clock_time_text(moment, dated=is_dated(moment))
