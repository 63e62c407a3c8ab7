"""A time of day, with or without a date and a zone, as a scenario's `start` is written."""

import re
from datetime import date, datetime, time

UNDATED = date(2, 1, 1)
"""Stands in for the date of a time that has none, and leaves room to count back from it."""
LAST_YEAR = 9000


def read_clock_time(text: str) -> datetime:
    """Raises `ValueError`."""
    padded = re.sub(r"(^|[ T])(\d:\d\d)", r"\g<1>0\2", text.strip())
    try:
        if re.match(r"\d\d:\d\d", padded):
            return datetime.combine(UNDATED, time.fromisoformat(padded))
        if re.match(r"\d{4}-", padded) and (moment := datetime.fromisoformat(padded)).year <= LAST_YEAR:
            return moment
    except ValueError:
        pass
    raise ValueError(f"must be a time such as 06:00 or 2024-06-21 06:00, not {text[:60]!r}")


def clock_time_text(moment: datetime, *, dated: bool) -> str:
    """The form that `read_clock_time` reads."""
    digits = "auto" if moment.second or moment.microsecond else "minutes"
    return moment.isoformat(" ", digits) if dated else moment.timetz().isoformat(digits)


def is_dated(moment: datetime) -> bool:
    return moment.date() != UNDATED


def checked_clock_time(text: str) -> str:
    moment = read_clock_time(text)
    return clock_time_text(moment, dated=is_dated(moment))
