"""Time stamps as text: each is cut into its day, its clock time and its zone, and pandas reads those."""

import re
from collections.abc import Iterable
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pandas as pd

from evengrid_grid.arrays import Vector

DAY_S = 86_400
NO_YEAR = 2001
"""The year of dates that state none."""
_MONTH_NAMES = {
    "Jan": "january januar jänner janvier enero gennaio januari janeiro",
    "Feb": "february februar février fevrier febrero febbraio februari fevereiro",
    "Mar": "march märz maerz mrz mars marzo maart mrt março marts",
    "Apr": "april avril abril aprile",
    "May": "may mai mayo maggio mei maio maj",
    "Jun": "june juni juin junio giugno junho",
    "Jul": "july juli juillet julio luglio julho",
    "Aug": "august août aout agosto augustus augusti",
    "Sep": "september septembre septiembre settembre setembro",
    "Oct": "october oktober octobre octubre ottobre outubro",
    "Nov": "november novembre noviembre novembro",
    "Dec": "december dezember décembre decembre diciembre dicembre dezembro",
}
_MONTHS = {
    name[:letters]: month
    for month, names in _MONTH_NAMES.items()
    for name in names.split()
    for letters in range(3, len(name) + 1)
}
_DAY_FORMATS = ("%Y %m %d", "%Y%m%d", "%d %b %Y", "%b %d %Y", "%Y %b %d", "%d %b %y", "%b %d %y")
_MONTH_FORMATS = ("%Y %m", "%m %Y", "%b %Y")
_ORDERED_FORMATS = {"dmy": ("%d %m %Y", "%d %m %y"), "mdy": ("%m %d %Y", "%m %d %y"), "ymd": ("%y %m %d",)}
_HOURS_AHEAD = {
    "": 0, "z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "bst": 1, "cet": 1, "mez": 1, "cest": 2,
    "mesz": 2, "eet": 2, "eest": 3, "est": -5, "edt": -4, "cst": -6, "cdt": -5, "mst": -7, "mdt": -6,
    "pst": -8, "pdt": -7, "aest": 10, "aedt": 11, "nzst": 12, "nzdt": 13,
}  # fmt: skip
ZONE = rf"(?:{'|'.join(filter(None, _HOURS_AHEAD))})?(?: ?[-+]\d\d?(?::?\d\d)?)?"
_COMPACT = r"(?:19|20)\d\d(?:0[1-9]|1[012])(?:0[1-9]|[12]\d|3[01])"
_MONTH = r"[^\W\d_]{3,10}[-/., ]*(?:de )?"
_DAY = (
    r"\d{4}[-/.年] ?\d\d?[-/.月] ?\d\d?[.日]?|\d\d?[-/.] ?\d\d?[-/.] ?(?:\d{4}|\d\d)\.?"
    rf"|{_COMPACT}|(?:\d{{4}}[-/]\d\d?|\d\d?[-/]\d{{4}}|\d\d?/\d\d?|\d\d?\.\d\d?\.)(?![-/\d])"
    rf"|\d{{1,4}}(?:st|nd|rd|th|er)?[-/. ]*(?:de )?{_MONTH}\d{{1,4}}"
    rf"|{_MONTH}\d{{1,4}}(?:st|nd|rd|th)?(?:[-/, ]+(?:\d{{4}}|\d\d(?![:.\d])))?"
)
_CLOCK = (
    r"(?P<h>\d{1,3}(?=[:h])|(?(day)\d\d?|\d\d?(?=(?:\.\d\d)? ?(?:[ap]\.?m|uhr|[-\u2013] ?\d\d?\.\d\d))))"
    r"(?:[ab]?[:.h]?(?P<m>[0-5]\d)(?:[:.]?(?P<s>[0-5]\d(?:[.,]\d+)?))?)?"
    r"(?: ?(?P<half>[ap])\.? ?m\.?| ?uhr| ?h)?"
)
_STAMP = re.compile(
    r"(?:(?:[^\W\d]{2,3}|[^\W\d]+(?:day|tag|woch|dag|di|dì|che))\.?,? )??"
    rf"(?:(?P<day>{_DAY})(?:[t_:]|,? (?:- |at |um |klo |kl\.? )?|(?<=\d{{8}})|(?=[-+z\u2013])|$))?"
    rf"(?:{_CLOCK})? ?(?P<zone>{ZONE})(?: ?[(\[][^\d]*[)\]])?"
    r"(?:(?: ?[-\u2013\u2014/~] ?| (?:to|bis|tot|till|until|à|al?) )(?P<end>\w.*\d.*))?"
)
_CLOCK_FIRST = re.compile(r"(\d\d?:[\d:]+(?: ?[ap]m)?),? (\d+[-/.]\d+[-/.]\d+)")
_HOURS = re.compile(r"(\d\d?|\d{4}(?= ?\D ?\d{4})) ?[-\u2013] ?(\d\d?|\d{4})(?: ?h)?")
_UNIX = re.compile(r"(?:1\d|2[01])\d{8}(?:\d{3}){0,3}(?:[.,]\d+)?")


class TimeStamp(NamedTuple):
    day: str
    clock_s: float
    """The time of day, which may pass 24 hours. NaN if the stamp has none."""
    zone: str
    end: str
    """The text of the second half of a range."""


def split_stamp(text: str) -> TimeStamp | None:
    """The parts of a date, a clock time or both. None for any other text."""
    if len(text) > 100:
        return None
    text = " ".join(text.lower().split()).strip("'")
    if text[1:3].count(":") and (turned := _CLOCK_FIRST.fullmatch(text)):
        text = f"{turned[2]} {turned[1]}"
    if (hours := _HOURS.fullmatch(text)) and (
        len(hours[1]) == 4 or (int(hours[2]) - int(hours[1])) % 24 == 1
    ):
        text = f"{with_colon(hours[1])} to {with_colon(hours[2])}"
    found = _STAMP.fullmatch(text)
    if not found or not (found["day"] or found["h"]):
        return _unix(text)
    if re.search(r"[^\W\d]{3}", found["day"] or "") and all(map(str.isdigit, _parts(found["day"]))):
        return None
    clock_s = np.nan
    if found["h"]:
        hour = int(found["h"])
        if found["half"]:
            hour = hour % 12 + (12 if found["half"] == "p" else 0) if hour <= 12 else hour
        if found["day"] and hour > 24:
            return _unix(text)
        clock_s = 3600 * hour + 60 * int(found["m"] or 0) + float((found["s"] or "0").replace(",", "."))
    end = with_colon(found["end"] or "")
    if end and not split_stamp(end):
        return None
    return TimeStamp(day=found["day"] or "", clock_s=clock_s, zone=found["zone"], end=end)


def with_colon(clock: str) -> str:
    """A clock time such as 6, 0615 or 06.15 with a colon. Any other text stays as it is."""
    found = re.fullmatch(r"(\d\d?)[.]?(\d\d)?", clock)
    return f"{found[1]}:{found[2] or '00'}" if found else clock


def _unix(text: str) -> TimeStamp | None:
    """Unix time in seconds, or in thousandths of them down to nanoseconds."""
    if not _UNIX.fullmatch(text):
        return None
    digits = len(re.split("[.,]", text)[0])
    day, clock_s = divmod(float(text.replace(",", ".")) / 10 ** (digits - 10), DAY_S)
    return TimeStamp(day=str(np.datetime64(int(day), "D")), clock_s=clock_s, zone="utc", end="")


def days_s(days: Iterable[str], order: str) -> Vector:
    """The seconds from 1970 to each day, or NaN for one that is no date in this order: dmy, mdy or ymd."""
    codes, distinct = pd.factorize(np.asarray(days, dtype=object))
    texts = pd.Series([_spaced(day) for day in distinct], dtype=object)
    found = np.full(len(texts), np.nan)
    for form in (*_DAY_FORMATS, *_MONTH_FORMATS, *_ORDERED_FORMATS[order]):
        if (left := np.isnan(found)).any():
            found[left] = seconds_of(pd.to_datetime(texts[left], format=form, errors="coerce"))
    by_row: Vector = found[codes]
    return by_row


def has_year(day: str) -> bool:
    return bool(re.search(r"\d{4}", day)) or len(_parts(day)) > 2


def _parts(day: str) -> list[str]:
    words = re.findall(r"\d+|[^\W\d_]+", day)
    return [_MONTHS.get(word, word) for word in words if word.isdigit() or word in _MONTHS]


def _spaced(day: str) -> str:
    return " ".join(_parts(day)) + ("" if has_year(day) else f" {NO_YEAR}")


def seconds_of(moments: "pd.Series | pd.DatetimeIndex") -> Vector:
    """The seconds from 1970, or NaN. A moment without a zone counts as if it were in UTC."""
    naive = pd.DatetimeIndex(pd.to_datetime(moments, utc=True)).tz_localize(None)
    return np.array((naive.to_numpy("datetime64[us]") - np.datetime64(0, "us")) / np.timedelta64(1, "s"))


def ahead_s(zone: str) -> float:
    """How far a zone such as `+01:00`, `CEST` or `UTC+1` is ahead of UTC. NaN for none, or for nonsense."""
    found = re.fullmatch(r"([a-z]*) ?(?:([-+])(\d\d?):?(\d\d)?)?", zone.lower())
    with suppress(KeyError):
        if zone and found and int(found[3] or 0) < 15:
            offset_s = 3600 * int(found[3] or 0) + 60 * int(found[4] or 0)
            return 3600 * _HOURS_AHEAD[found[1]] + (-offset_s if found[2] == "-" else offset_s)
    return np.nan
