"""Which columns of a profile's table tell the time, found by what they hold, and what each row's say."""

import re
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from evengrid_grid.arrays import Vector
from evengrid_grid.errors import GridError
from evengrid_grid.files.profile_entry import ProfileFile
from evengrid_grid.files.profile_headings import TIME_UNIT_S, is_step_heading, is_time_heading
from evengrid_grid.files.profile_table import SAMPLE_ROWS, Cells, ProfileTable
from evengrid_grid.files.stamps import DAY_S, NO_YEAR, TimeStamp, ahead_s, seconds_of, split_stamp, with_colon
from evengrid_grid.files.tables import is_number, plain_key

_END = re.compile(
    r"(^|_)(end(e|ing|s|time|date|zeit|datum)?|to|until|till|bis"
    r"|fin|fine|fim|hasta|tot|eind\w*|slut\w*|stop|he)(_|$)"
)
_START = re.compile(r"(^|_)(start\w*|begin\w*|from|von|van|d[eé]but|desde|inicio|inizio)(_|$)")
_DATE_PARTS = (
    "year yyyy yr jahr année annee año anno ano jaar",
    "month mo monat mois mes mese mês maand",
    "day dy tag jour día dia giorno dag",
)
_INTERVALS_A_DAY = (24, 48, 96, 144, 288, 1440)
_EXCEL_1970 = 25_569
_WHOLE_DATE = re.compile(r"\d{4}-\d\d-\d\d|\d\d[-/.]\d\d[-/.]\d{4}")
_ANY_DATE = "2001-01-01"
_NO_STAMP = TimeStamp(day="", clock_s=np.nan, zone="", end="")


@dataclass
class TimeColumns:
    day: list[int] = field(default_factory=list)
    """The column of the date, which may hold the clock time too, or those of the year, month and day."""
    clock: int | None = None
    """A clock time, or a number: of the hour, of the interval, or without a date of seconds or steps."""
    minute: int | None = None
    suffix: int | None = None
    """A column of AM and PM, or of offsets from UTC."""
    end: int | None = None
    is_counted: bool = False
    """Whether `clock` holds plain numbers."""
    spare: list[int] = field(default_factory=list)
    """Further dates, times and row numbers, which say nothing new."""

    @property
    def main(self) -> list[int]:
        return [*self.day, *(each for each in (self.clock, self.minute) if each is not None)]

    @property
    def all(self) -> list[int]:
        return [*self.main, *self.spare, *(each for each in (self.suffix, self.end) if each is not None)]


def names_an_end(heading: str) -> bool:
    key = plain_key(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", heading))
    return bool(_END.search(key)) and not _START.search(key)


def unit_s_in(heading: str) -> float | None:
    """The seconds in the unit that a heading such as `Time (min)` ends in."""
    key = re.sub(r"_(of_day|end\w*|begin\w*|start\w*|no|nr|number)$", "", plain_key(heading))
    return TIME_UNIT_S.get(key.rpartition("_")[2])


def find_time_columns(table: ProfileTable, entry: ProfileFile) -> TimeColumns:
    headings = table.headings
    stated = [table.column(heading) for heading in entry.time or ()]
    free = stated or [i for i in table.text_columns if i not in table.named]
    samples = {i: [cell for cell in table.text(i, SAMPLE_ROWS) if re.search(r"\d", cell)] for i in free}
    if entry.time_format:
        return TimeColumns(day=stated or [i for i in free if samples[i]][:1])
    forms = {i: _form(cells) for i, cells in samples.items()}
    # A meter's number can look like Unix time, and the date of the export is the same in every row.
    ranked = sorted(free, key=lambda i: (all(map(is_number, samples[i])), names_an_end(headings[i])))
    moments, days, clocks, numbers = (
        [i for i in ranked if forms[i] == form] for form in ("moment", "day", "clock", "number")
    )
    named = [i for i in numbers if stated or unit_s_in(headings[i]) or is_step_heading(headings[i])]
    named += [i for i in numbers if is_time_heading(headings[i])]
    found = TimeColumns(spare=[*moments, *days, *clocks, *named])
    found.spare += [i for i in numbers[:1] if i == 0 and re.fullmatch(r"(Unnamed: 0|#)?", headings[0])]
    found.suffix = next((i for i in free if _is_suffix(table.text(i, SAMPLE_ROWS))), None)
    most = max((len(set(samples[i])) for i in moments), default=0)
    clocks.sort(key=lambda i: len(set(samples[i])) == 1)
    is_apart = days and clocks and len(set(samples[clocks[0]])) > most
    if (most > 1 and not is_apart) or (moments and not days and not clocks):
        alike = [i for i in moments if 2 * len(set(samples[i])) > most]
        found.day = alike[:1]
    else:
        alike = clocks or days
        varied = [i for i in days if len(set(samples[i])) > 1 and not names_an_end(headings[i])]
        found.day = (varied or days)[:1] or _date_parts(headings, numbers)
        found.clock = next(iter(clocks), None)
    found.end = next(iter(alike[1:]), None)
    numbers = [i for i in numbers if i not in found.day]
    if found.clock is None and found.day and found.day[0] not in moments:
        hours = [i for i in numbers if _is_within_day(table, found.day[-1], i, is_named=i in named)]
        found.clock = next(iter(hours), None)
        found.minute = next(
            (i for i in numbers if hours and i != hours[0] and unit_s_in(headings[i]) == 60), None
        )
    elif not found.main:
        found.clock = _counting_column(table, entry, named=named, free=free, samples=samples)
    found.is_counted = found.clock is not None and forms[found.clock] == "number"
    return found


def _form(cells: list[str]) -> str:
    """What most of the cells are: a moment, a day, a clock time, a number, or else text."""
    stamps = [split_stamp(cell) for cell in cells]
    has_clocks = any(stamp.clock_s > 0 or stamp.zone for stamp in stamps if stamp)

    def form(cell: str, stamp: TimeStamp | None) -> str:
        if not stamp:
            return "number" if is_number(cell) else "text"
        if stamp.day in ("", "1899-12-30", "1899-12-31", "1900-01-01"):  # a workbook's day 0
            return "clock"
        return "moment" if has_clocks else "day"

    counts = Counter(map(form, cells, stamps))
    return max(counts, key=lambda each: (counts[each], each != "text"), default="text")


def _is_suffix(cells: Cells) -> bool:
    distinct = {cell.lower() for cell in cells} - {""}
    are_zones = all(
        re.search("[a-z:]", each) and len(each) > 2 and not np.isnan(ahead_s(each)) for each in distinct
    )
    return bool(distinct) and (are_zones or distinct <= {"am", "pm"}) and distinct != {"est"}


def _date_parts(headings: list[str], numbers: list[int]) -> list[int]:
    year, month, day = (
        [i for i in numbers if plain_key(headings[i]) in words.split()][:1] for words in _DATE_PARTS
    )
    return year + month + day if month and day else []


def _is_within_day(table: ProfileTable, day: int, column: int, *, is_named: bool) -> bool:
    """Whether a column of numbers tells apart the rows of a day, as hours or clock times like 0615 do."""
    rows = pd.DataFrame(
        {"day": table.text(day, SAMPLE_ROWS), "count": _floats(table.text(column, SAMPLE_ROWS))}
    )
    rows = rows.dropna()
    rows = rows[(rows["count"].diff() != 0) | (rows["day"] != rows["day"].shift())]
    steps = rows["count"].diff()[rows["day"] == rows["day"].shift()]
    is_steady = len(steps) > 0 and max((steps > 0).mean(), (steps < 0).mean()) > 0.9
    if is_named:
        return (
            bool(is_steady or (not len(steps) and unit_s_in(table.headings[column])))
            and not rows["count"].max() > 2400
        )
    are_hours = is_steady and (steps.abs() == 1).mean() > 0.9 and rows["count"].max() <= 100 + 24 * 60
    return bool(are_hours or (is_steady and clock_s_of(table.text(column, SAMPLE_ROWS)) is not None))


def _counting_column(
    table: ProfileTable,
    entry: ProfileFile,
    *,
    named: list[int],
    free: list[int],
    samples: dict[int, list[str]],
) -> int | None:
    """In a table without dates and clock times, the column of seconds or steps, or of unreadable times."""
    headings = table.headings
    named = named + [i for i in free if entry.time or is_time_heading(headings[i])]
    used = [
        i for i, each in enumerate(headings) if (each and table.sheet.has_header) or table.is_filled(i).any()
    ]
    if named or len(used) == 1 or used[0] not in free:
        return min(named, key=lambda i: is_step_heading(headings[i]), default=None)
    if table.sheet.has_header:
        return used[0] if samples[used[0]] else None
    steps = np.diff(_floats(np.array(samples[used[0]], dtype=object)))
    return used[0] if ((steps == 1) if entry.step_s else (steps > 0)).all() else None


def _floats(cells: Cells) -> Vector:
    texts = pd.Series(cells, dtype=object).str.replace(",", ".")
    return np.array(pd.to_numeric(texts, errors="coerce"), dtype=float)


def clock_s_of(cells: Cells, *, is_dated: bool = False) -> Vector | None:
    """Numbers such as 0615 or 06.15 as clock times, or None if they are more likely plain numbers."""
    numbers = _floats(cells)
    known = ~np.isnan(numbers)
    sample = cells[known][:SAMPLE_ROWS]
    is_dotted = any(re.search("[.,]", cell) for cell in sample)
    hours, minutes = np.divmod((numbers * (100 if is_dotted else 1)).round(6), 100)
    if not known.any() or ((minutes > 59) | (minutes % 1 > 0) | (hours > 24) | (hours < 0)).any():
        return None
    clock_s: Vector = 3600 * hours + 60 * minutes
    distinct_s = np.unique(clock_s[known])
    steps_s = set(np.diff(distinct_s))
    steps = set(np.diff(np.unique(numbers[known])).round(6))
    is_padded = any(re.fullmatch(r"0\d[.,]?\d\d", cell) for cell in sample)
    if is_padded or is_dated:
        is_clock = len(steps_s) <= len(steps) and (is_padded or distinct_s[-1] >= 3600)
    elif all(re.fullmatch(r"\d\d[.,]?\d\d", cell) for cell in sample):
        is_clock = len(steps_s) == 1 and steps_s < {300, 600, 900, 1800}
    else:  # seconds are likelier, unless the rows are even only by the clock, or are the hours of a day
        is_clock = (
            len(steps_s) == 1 and len(distinct_s) >= (5 if len(steps) > 1 else 24) and distinct_s[-1] >= 3600
        )
    return clock_s if is_clock else None


def read_stamps(table: ProfileTable, columns: TimeColumns, entry: ProfileFile) -> pd.DataFrame:
    """Each row's `day`, `clock_s` and `zone`, and whether it `is_timed`. A plain number is a `count`."""
    if entry.time_format:
        return _formatted(table, columns, entry.time_format)
    stamps = pd.DataFrame([_NO_STAMP]).iloc[np.zeros(len(table.rows), dtype=int)].reset_index(drop=True)
    is_timed = np.ones(len(stamps), dtype=bool)
    if columns.day:
        cells = table.text(columns.day[0])
        if len(columns.day) > 1:
            year = cells if len(columns.day) == 3 else str(NO_YEAR)
            cells = year + "-" + table.text(columns.day[-2]) + "-" + table.text(columns.day[-1])
        if columns.clock is not None:  # a date may stand only in the first row of its day
            cells = cells[np.maximum.accumulate(np.where(cells != "", np.arange(len(cells)), 0))]
        stamps = split_stamps(cells)
        is_timed = (stamps["day"] != "").to_numpy()
    if columns.clock is not None:
        cells = table.text(columns.clock)
        heading = table.headings[columns.clock]
        if not columns.is_counted:
            stamps = split_stamps(cells).assign(day=stamps["day"])
            is_timed = is_timed & stamps["clock_s"].notna().to_numpy()
        else:
            is_plain = is_step_heading(heading) or entry.step_s or (unit_s_in(heading) or 3600) < 3600
            clock_s = None if is_plain else clock_s_of(cells, is_dated=bool(columns.day))
            is_timed = is_timed & np.array([is_number(cell) for cell in cells])
            stamps = stamps.assign(
                zone="", **({"count": _floats(cells)} if clock_s is None else {"clock_s": clock_s})
            )
    if columns.minute is not None:
        stamps["clock_s"] = 3600 * stamps.pop("count") + 60 * _floats(table.text(columns.minute))
    if columns.suffix is not None:
        suffixes = pd.Series(table.text(columns.suffix), dtype=object).str.lower()
        if suffixes.isin(["am", "pm"]).any():
            stamps["clock_s"] = stamps["clock_s"] % (DAY_S / 2) + DAY_S / 2 * (suffixes == "pm")
        else:
            stamps["zone"] = stamps["zone"].where(stamps["zone"] != "", suffixes)
    if columns.end is not None:
        stamps["end"] = table.text(columns.end)
    return stamps.assign(is_timed=is_timed)


def split_stamps(cells: Cells) -> pd.DataFrame:
    # Years of rows have few clock times. With one date in place of theirs, few stamps are left to split.
    heads = np.array([cell[:10] for cell in cells], dtype=object)
    days = {head for head in set(heads) if _WHOLE_DATE.fullmatch(head)}
    is_dated = np.array([head in days for head in heads])
    alike = [_ANY_DATE + cell[10:] if dated else cell for cell, dated in zip(cells, is_dated, strict=True)]
    codes, distinct = pd.factorize(np.array(alike, dtype=object))
    stamps = pd.DataFrame([split_stamp(cell) or _NO_STAMP for cell in distinct], dtype=object)
    stamps = stamps.astype({"clock_s": float})
    # 10:00-11:00 has the form of an offset from UTC, but an offset does not move on with the clock.
    behind = stamps[[zone[:1] == "-" or zone[:2] == " -" for zone in stamps["zone"]]]
    ends = behind["zone"].str.strip(" -")
    lengths_s = {(split_stamp(f"{_ANY_DATE} {end}") or _NO_STAMP).clock_s for end in set(ends)}
    if len(lengths_s) > 2 or (len(lengths_s) == 2 and behind["clock_s"].nunique() == 2 and _abut(behind)):
        stamps.loc[behind.index, "end"] = [with_colon(end) for end in ends]
        stamps.loc[behind.index, "zone"] = ""
    stamps = stamps.iloc[codes].reset_index(drop=True)
    return stamps.assign(day=stamps["day"].mask(is_dated & (stamps["day"] != ""), heads))


def _abut(two: pd.DataFrame) -> bool:
    return bool(
        two["clock_s"].max() in {-ahead_s(zone.strip()) for zone in two["zone"]} or not any(two["day"])
    )


def _formatted(table: ProfileTable, columns: TimeColumns, form: str) -> pd.DataFrame:
    if not columns.day:
        raise table.sheet.header_fault("has no column of times for time_format; name it with time:")
    cells = table.text(columns.day[0])
    for column in columns.day[1:]:
        cells = cells + " " + table.text(column)
    if form.lower() == "excel":
        seconds = ((_floats(cells) - _EXCEL_1970) * DAY_S).round()
    else:
        try:
            seconds = seconds_of(pd.to_datetime(pd.Series(cells), format=form, errors="coerce", utc=True))
        except (ValueError, re.error) as error:
            raise GridError(f"is no format of times: {error}", ("time_format",)) from None
    is_timed = np.abs(seconds) < 9e9
    days, clock_s = np.divmod(np.where(is_timed, seconds, 0), DAY_S)
    is_dated = form.lower() == "excel" or bool(re.search("%[dejyYmbBcx]", form))
    stamps = {
        "day": days.astype("datetime64[D]").astype(str).astype(object) if is_dated else "",
        "clock_s": clock_s,
    }
    return pd.DataFrame(stamps).assign(zone="utc" if "%z" in form.lower() else "", end="", is_timed=is_timed)


def interval_s(counts: Vector, heading: str, step_s: float | None) -> float | None:
    """How long each of the numbered intervals of a day lasts, or None if nothing tells."""
    most = counts.max()
    # The day on which the clocks go back has an hour more.
    whole_days = (DAY_S / each for each in _INTERVALS_A_DAY if each * 22 / 24 <= most <= each * 25 / 24)
    with suppress(StopIteration):
        return step_s or (unit_s_in(heading) if most <= 25 else None) or next(whole_days)
    return unit_s_in(heading)
