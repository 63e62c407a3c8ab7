"""A time of day, with or without a date and a zone, as a scenario's `start` is written."""

import re
from datetime import UTC, date, datetime, time, timedelta
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError, available_timezones

from evengrid_grid.errors import suggestion

UNDATED = date(2, 1, 1)
"""Stands in for the date of a time that has none, and leaves room to count back from it."""
LAST_YEAR = 9000


def zone_named(name: str) -> ZoneInfo:
    """Raises `ValueError`."""
    try:
        return ZoneInfo(name)
    except (ValueError, OSError, ZoneInfoNotFoundError):
        hint = suggestion(name[:60], available_timezones()) or "; name one such as Europe/Berlin"
        raise ValueError(f"there is no time zone {name[:60]!r}{hint}") from None


def later(moment: datetime, seconds: float) -> datetime:
    """Adding to a datetime would count what the clock shows, which jumps twice a year."""
    if not isinstance(moment.tzinfo, ZoneInfo):
        return moment + timedelta(seconds=seconds)
    return (moment.astimezone(UTC) + timedelta(seconds=seconds)).astimezone(moment.tzinfo)


def seconds_between(first: datetime, last: datetime) -> float:
    """One that has no zone is taken to be in the other's."""
    zone = first.tzinfo or last.tzinfo or UTC
    first, last = (each.replace(tzinfo=each.tzinfo or zone).astimezone(UTC) for each in (first, last))
    return (last - first).total_seconds()


def read_clock_time(text: str) -> datetime:
    """A zone's name may follow a date in brackets, as in RFC 9557. Raises `ValueError`."""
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
    """The form that `read_clock_time` reads."""
    digits = "auto" if moment.second or moment.microsecond else "minutes"
    zone = f"[{moment.tzinfo}]" if isinstance(moment.tzinfo, ZoneInfo) else ""
    return moment.isoformat(" ", digits) + zone if dated else moment.timetz().isoformat(digits)


def is_dated(moment: datetime) -> bool:
    return moment.date() != UNDATED


def checked_clock_time(text: str) -> str:
    moment = read_clock_time(text)
    return clock_time_text(moment, dated=is_dated(moment))
