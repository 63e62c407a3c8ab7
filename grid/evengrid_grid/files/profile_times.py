"""When each row of a profile's table begins and how long it lasts, with the rows put in order."""

import re
from contextlib import suppress
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from typing import NamedTuple

import numpy as np
import pandas as pd

from evengrid_grid.arrays import Flags, Vector
from evengrid_grid.errors import GridError
from evengrid_grid.files.profile_entry import ProfileFile
from evengrid_grid.files.profile_headings import is_step_heading, is_time_heading
from evengrid_grid.files.profile_rows import drop_repeats, drop_untimed, refuse_registers
from evengrid_grid.files.profile_table import ProfileTable
from evengrid_grid.files.stamps import DAY_S, NO_YEAR, ahead_s, days_s, has_year, seconds_of
from evengrid_grid.files.time_columns import (
    TimeColumns,
    interval_s,
    names_an_end,
    read_stamps,
    split_stamps,
    unit_s_in,
)
from evengrid_grid.notes import Caveat
from evengrid_grid.schema.clock_time import UNDATED, later, zone_named

MOST_DAYS = 40_000
GAP_STEPS = 1.5
"""A step of more than this many times its neighbours' holds a gap, and is no longer interval."""
_USUAL_ZONES = (
    "Europe/Berlin", "Europe/London", "Europe/Helsinki", "America/New_York", "Australia/Sydney",
    "Pacific/Auckland",
)  # fmt: skip
_ZONES_IN_HEADINGS = {"CET": "Europe/Berlin", "MEZ": "Europe/Berlin", "EET": "Europe/Helsinki"}


class RowTimes(NamedTuple):
    times_s: Vector
    """When each row's interval begins."""
    lengths_s: Vector
    """How long each row's interval lasts. NaN if a single row leaves it open."""
    start: datetime | None
    """The clock time that `times_s` count from. None if the rows are only counted."""
    shift_s: Vector | float = 0.0
    """How much later than the interval's start each row was stamped."""
    states_ends: bool = False

    def as_stamped(self) -> "RowTimes":
        """The times of a table whose rows are moments, as a counter's readings are, and no intervals."""
        times_s = self.times_s + self.shift_s
        return RowTimes(times_s - times_s[0], self.lengths_s, self.start and _moved(self.start, times_s[0]))


class TimeReader:
    """Reads the times of a table, drops the rows that have none, and sorts the others."""

    def __init__(
        self,
        table: ProfileTable,
        columns: TimeColumns,
        entry: ProfileFile,
        *,
        values: list[int],
        notes: list[str],
    ) -> None:
        self._table = table
        self._columns = columns
        self._entry = entry
        self._values = values
        self._notes = notes
        self._place = table.sheet.place
        self._column = next(iter(columns.main), None)
        self._heading = " ".join(table.headings[i] for i in columns.main)
        self._stamps = pd.DataFrame()

    def read(self) -> RowTimes:
        table = self._table
        stamps = read_stamps(table, self._columns, self._entry)
        kept = drop_untimed(
            table, stamps["is_timed"].to_numpy(), self._columns, self._entry, self._values, self._notes
        )
        self._stamps = stamps[kept].reset_index(drop=True)
        if self._column is None or ("count" in stamps and not self._columns.day):
            return self._counted()
        if self._entry.step_s is not None and "count" not in stamps and len(table.rows) > 1:
            raise table.sheet.header_fault("tells the time itself; leave out step_s", column=self._column)
        return self._dated() if self._stamps["day"].iloc[0] else self._undated()

    def _keep(self, chosen: np.ndarray) -> None:
        self._table.keep(chosen)
        self._stamps = self._stamps.iloc[chosen].reset_index(drop=True)

    def _fault(self, wrong: Flags, cause: str) -> GridError:
        row = wrong.argmax()
        typed = " ".join(self._table.text(i)[row] for i in self._columns.main)
        return self._table.fault(row, self._column, f"{typed[:60]!r} {cause}")

    def _counted(self) -> RowTimes:
        """Times that are plain numbers. Without a time column, each row is a step."""
        table = self._table
        column = self._column
        step_s = self._entry.step_s
        give_step = f"say how long a step lasts: for a quarter of an hour, {self._entry.amended(step_s=900)}"
        if column is None:
            if step_s is None:
                raise table.sheet.header_fault(f"there is no time column; {give_step}")
            return RowTimes(
                step_s * np.arange(len(table.rows), dtype=np.float64),
                np.full(len(table.rows), step_s),
                start=None,
            )
        table.settle_decimal([column, *self._values], self._entry.decimal)
        counts = table.numbers(column)
        unit_s = unit_s_in(self._heading)
        by_ones = len(counts) > 1 and (np.diff(counts) == 1).all()
        if step_s is not None and unit_s is not None:
            raise table.sheet.header_fault("states its unit itself; leave out step_s", column=column)
        if step_s is None and (is_step_heading(self._heading) or (by_ones and not table.sheet.has_header)):
            raise table.sheet.header_fault(f"counts steps, not seconds; {give_step}", column=column)
        if counts.min() < 0 and not step_s:
            raise table.fault(counts.argmin(), column, "a time must not be negative")
        if not (step_s or unit_s):
            if 20_000 < counts.min() < 1e8:
                remedy = f"{self._entry.amended(time_format='excel')}, or head the column time_s"
                raise table.fault(0, column, f"this looks like a date saved as a number; {remedy}")
            if not is_time_heading(self._heading) or (
                by_ones and len(counts) in (24, 25, 48, 96, 8760, 8784)
            ):
                cause = f"column {self._heading or column + 1} is read as seconds"
                remedy = "head it time_s, time_min or time_h, or give step_s"
                self._notes.append(Caveat(f"{self._place}: {cause}; {remedy}"))
        are_hours_from_one = unit_s == 3600 and by_ones and counts[0] == 1 and len(counts) % 24 == 0
        origin = counts.min() if step_s or counts.min() >= 1e8 or are_hours_from_one else 0.0
        times_s = self._ordered((counts - origin) * (step_s or unit_s or 1))
        return self._intervals(times_s, origin_s=0.0, start=None)

    def _undated(self) -> RowTimes:
        if (dated := (self._stamps["day"] != "").to_numpy()).any():
            raise self._fault(dated, "breaks the pattern: give every row a date, or none")
        self._oldest_first(self._stamps["clock_s"].to_numpy())
        offsets_s = self._offsets_s()
        clock_s = self._stamps["clock_s"].to_numpy() - np.nan_to_num(offsets_s)
        # A clock that falls back by more than half a day has passed midnight, unless the rows are shuffled.
        passed_s = clock_s + DAY_S * np.cumsum(np.diff(clock_s, prepend=0) < -DAY_S / 2)
        is_shuffled = (np.diff(passed_s) < 0).any()
        self._question_unread_days(np.diff(passed_s - clock_s) > 1)
        times_s = self._ordered(clock_s if is_shuffled else passed_s)
        midnight = datetime.combine(UNDATED, datetime.min.time(), _fixed(offsets_s[0]))
        start = midnight + timedelta(seconds=self._stamps["clock_s"].iloc[0] % DAY_S)
        return self._intervals(times_s, origin_s=times_s[0], start=start)

    def _question_unread_days(self, is_midnight: Flags) -> None:
        """Warn of a column that changes with the day but is not read, since it may tell of missing days."""
        table = self._table
        for column in set(table.text_columns) - {*self._values} if is_midnight.any() else ():
            cells = table.text(column)
            days = cells[np.append(True, is_midnight)]
            follow = all(map(str.isdecimal, days)) and (np.diff(days.astype(float)) == 1).all()
            if ((cells[1:] != cells[:-1]) == is_midnight).all() and re.search(r"\d", days[0]) and not follow:
                cause = f"{days[0][:60]!r} is not read as a date, so the days follow each other without a gap"
                remedy = "name the date's and the time's columns with time:, and give their time_format"
                self._notes.append(
                    Caveat(f"{self._place}: column {table.headings[column]}: {cause}; {remedy}")
                )

    def _dated(self) -> RowTimes:
        zone = self._entry.zone
        self._numbered_intervals()
        day_s, is_known = self._days_s()
        self._stamps["day_s"] = day_s
        self._oldest_first(day_s + self._stamps["clock_s"].fillna(0).to_numpy())
        day_s = self._stamps["day_s"].to_numpy()
        clock_s = self._stamps["clock_s"].fillna(0).to_numpy()
        wall_s = day_s + clock_s
        # Some exports end a day with 00:00 under that same day's date.
        ends_day = (clock_s[1:] == 0) & (np.diff(day_s) == 0) & (clock_s[:-1] >= 23 * 3600)
        if (np.diff(wall_s) < 0).sum() <= ends_day.sum() + len(wall_s) // 200:
            wall_s[1:] += DAY_S * ends_day
        refuse_registers(self._table, wall_s, self._columns, self._entry, self._values)
        offsets_s = self._offsets_s()
        local = self._zone_in_heading(wall_s) or zone
        utc_s = wall_s - np.nan_to_num(offsets_s)
        if (is_local := np.isnan(offsets_s)).any():
            if local and is_known:
                utc_s = np.where(is_local, self._in_utc(wall_s, local), utc_s)
                self._keep(np.flatnonzero(~np.isnan(utc_s)))
                utc_s = utc_s[~np.isnan(utc_s)]
            else:
                self._refuse_repeated_hour(utc_s)
        times_s = self._ordered(utc_s)
        shown = zone if zone and is_known else _fixed(self._offsets_s()[0]) or (local if is_known else None)
        start = (datetime(1970, 1, 1, tzinfo=UTC) + timedelta(seconds=times_s[0])).astimezone(shown or UTC)
        start = start.replace(tzinfo=shown)
        start = start if is_known else datetime.combine(UNDATED, start.timetz())
        return self._intervals(times_s, origin_s=times_s[0], start=start)

    def _numbered_intervals(self) -> None:
        """Turn the numbers of a day's hours or intervals into clock times."""
        stamps = self._stamps
        if "count" not in stamps:
            return
        counts = stamps["count"].to_numpy()
        heading = self._table.headings[self._columns.clock or 0]
        step_s = interval_s(counts, heading, self._entry.step_s)
        if step_s is None:
            remedy = f"for half an hour, {self._entry.amended(step_s=1800)}"
            cause = f"numbers the intervals of a day; say how long one lasts: {remedy}"
            raise self._table.sheet.header_fault(cause, column=self._columns.clock)
        is_ending = self._entry.stamps == "end" or (not self._entry.stamps and names_an_end(heading))
        from_one = is_ending or (counts.min() > 0 and (counts.min() == 1 or counts.max() * step_s >= DAY_S))
        stamps["clock_s"] = (counts - from_one) * step_s
        # A day with fewer or more numbers than usual counts the time that has passed, not the clock's.
        stamps["is_elapsed"] = stamps.groupby("day")["clock_s"].transform("max") + step_s != DAY_S

    def _days_s(self) -> tuple[Vector, bool]:
        """Each row's day, and whether that is known. One day that can be read two ways is not."""
        days = self._stamps["day"].to_numpy(object)
        distinct = pd.unique(days)
        if len(distinct) > MOST_DAYS:
            raise GridError(f"more than the limit of {MOST_DAYS:,} days", file=self._place)
        if not has_year(distinct[0]) or len(self._columns.day) == 2:
            self._notes.append(
                Caveat(f"{self._place}: the dates have no year, so they are taken as of {NO_YEAR}")
            )
        stated = self._entry.date_order
        usual = ["dmy"] if "." in distinct[0] else ["dmy", "mdy"]  # dates with points put the day first
        readings = {order: days_s(days, order) for order in ([stated] if stated else [*usual, "ymd"])}
        valid = {order: each for order, each in readings.items() if not np.isnan(each).any()}
        has_clocks = len(days) > len(distinct) > 1 or len(distinct) > 12
        gapless = [each for each in valid.values() if has_clocks and np.diff(np.unique(each)).max() == DAY_S]
        valid = {order: each for order, each in valid.items() if order != "ymd" or stated}
        if not (gapless or valid):
            wrong = max(
                (np.isnan(each) for each in readings.values()), key=lambda each: (each.any(), each.argmax())
            )
            raise self._fault(
                wrong, "is not a time such as 13:45 or 2024-06-21 13:45, or not a date that exists"
            )
        likely = (
            gapless or [each for each in valid.values() if (np.diff(each) >= 0).all()] or [*valid.values()]
        )
        if (differs := likely[0] - likely[0][0] != likely[-1] - likely[-1][0]).any():
            remedy = f"{self._entry.amended(date_order='dmy')}, or with mdy if the month is first"
            raise self._fault(differs, f"can be day or month first; {remedy}")
        return likely[0], bool(likely[0][0] == likely[-1][0])

    def _offsets_s(self) -> Vector:
        codes, zones = pd.factorize(self._stamps["zone"].to_numpy(object))
        offsets_s: Vector = np.array([ahead_s(zone.strip()) for zone in zones])[codes]
        if (wrong := np.isnan(offsets_s) & (zones != "")[codes]).any():
            raise self._fault(wrong, "has an offset from UTC that no zone has")
        return offsets_s

    def _zone_in_heading(self, wall_s: Vector) -> tzinfo | None:
        table = self._table
        texts = [self._heading, *(cells[i] for cells in table.labels for i in self._columns.main)]
        texts += [" ".join(cells) for cells in table.title if re.search(r"(?i)zone|times", " ".join(cells))]
        for text in texts:
            if named := re.search(r"[A-Z][a-z]+/[A-Z][\w/-]+", text):
                with suppress(ValueError):
                    return zone_named(named[0])
            if found := re.search(r"(?i)(?<![a-z])(utc|gmt)( ?[-+]\d\d?(:?\d\d)?)?(?![a-z])|(?-i:UTC)", text):
                return _fixed(ahead_s(found[0]))
            # CET is written both for the time with its summer hour and for the one without.
            short = next(
                (zone for name, zone in _ZONES_IN_HEADINGS.items() if name in text.upper().split("/")[0]),
                None,
            )
            if (
                short
                and re.search(r"\b(CET|MEZ|EET)\b", text)
                and (self._entry.zone or pd.Index(wall_s).has_duplicates)
            ):
                return zone_named(short)
        return None

    def _in_utc(self, wall_s: Vector, zone: tzinfo) -> Vector:
        """Local times in UTC, with NaN for an empty row in the hour that the clocks skip."""
        if "is_elapsed" in self._stamps:
            day_s = self._stamps["day_s"].to_numpy()
            elapsed_s = _localised(day_s, zone) + wall_s - day_s
            return np.where(self._stamps["is_elapsed"], elapsed_s, _localised(wall_s, zone))
        # The end of the last interval before the clocks change is written in either time.
        step_s = np.median(np.diff(wall_s)) if len(wall_s) > 1 else 0.0
        utc_s = _localised(wall_s, zone)
        if _misfits(utc_s) and not _misfits(other_s := _localised(wall_s - step_s, zone) + step_s):
            return other_s
        skipped = np.isnan(utc_s)
        if skipped.any() and any(np.nan_to_num(self._table.numbers(i)[skipped]).any() for i in self._values):
            cause = f"does not exist in {zone}, whose clocks skip that hour; if the file has no summer time"
            raise self._fault(skipped, f"{cause}, leave out time_zone")
        return utc_s

    def _refuse_repeated_hour(self, wall_s: Vector) -> None:
        repeated = pd.Index(wall_s).duplicated()
        overlong = self._stamps["clock_s"].to_numpy() >= DAY_S
        if not repeated.any():
            return
        for name in _USUAL_ZONES:
            zone = zone_named(name)
            if "count" in self._stamps and overlong.any():
                ends_s = wall_s[overlong]
                fits = _localised(ends_s, zone) - _localised(ends_s - DAY_S, zone) > DAY_S
            else:
                fits = np.isnan(_localised(wall_s[repeated], zone, ambiguous="NaT"))
            if fits.any():
                remedy = f"{self._entry.amended(time_zone=name)}, or with your own zone"
                raise self._fault(
                    repeated, f"comes twice; if the clocks went back then, add time_zone: {remedy}"
                )

    def _oldest_first(self, times_s: Vector) -> None:
        steps_s = np.diff(times_s)
        is_one_day = len(steps_s) < 3 and (steps_s < -DAY_S / 2).any() and not self._columns.day
        if (steps_s < 0).sum() > (steps_s > 0).sum() and not is_one_day:
            self._keep(np.arange(len(times_s))[::-1])

    def _ordered(self, times_s: Vector) -> Vector:
        if (np.diff(times_s) > 0).all():
            return times_s
        refuse_registers(self._table, times_s, self._columns, self._entry, self._values)
        if (early := np.diff(times_s) < 0).any() and "day_s" not in self._stamps:
            line = self._table.line(early.argmax() + 1)
            self._notes.append(
                f"{self._place}: the rows are sorted by time, since line {line} is out of order"
            )
        order = times_s.argsort(kind="stable")
        self._keep(order)
        single = drop_repeats(self._table, times_s[order], self._column, self._values, self._notes)
        self._keep(np.flatnonzero(single))
        return times_s[order][single]

    def _intervals(self, times_s: Vector, *, origin_s: float, start: datetime | None) -> RowTimes:
        times_s = (times_s - origin_s).round(6)
        steps_s = np.diff(times_s)
        if start and (stated_s := self._stated_lengths_s(steps_s)) is not None:
            return RowTimes(times_s, stated_s, start, states_ends=True)
        if len(steps_s):
            around_s = np.fmax(_median_before(steps_s), _median_before(steps_s[::-1])[::-1])
            usual_s = np.where(steps_s > GAP_STEPS * around_s, around_s, steps_s)
        else:
            is_day = start and self._stamps["clock_s"].isna().all()
            usual_s = np.array([self._entry.step_s or (DAY_S if is_day else np.nan)])
        if usual_s[0] > 0 and self._is_stamped_at_end(times_s, start):
            lengths_s = np.append(usual_s[0], usual_s)[: len(times_s)]
            begins_s = times_s - lengths_s + lengths_s[0]
            if start is None:
                return RowTimes(begins_s - min(begins_s[0], lengths_s[0]), lengths_s, None, shift_s=lengths_s)
            return RowTimes(begins_s, lengths_s, _moved(start, -lengths_s[0]), shift_s=lengths_s)
        last_s = usual_s[-1]
        if start and 27 * DAY_S < last_s < 32 * DAY_S:
            last_s = DAY_S * pd.Timestamp(self._stamps["day_s"].iloc[-1], unit="s").days_in_month
        return RowTimes(times_s, np.append(usual_s, last_s)[: len(times_s)], start)

    def _stated_lengths_s(self, steps_s: Vector) -> Vector | None:
        """The intervals' lengths, if each row states its end as well as its start."""
        stamps = self._stamps
        if (stamps["end"] == "").any():
            return None
        ends = split_stamps(stamps["end"].to_numpy(object))
        if ends["clock_s"].isna().any() and ((ends["day"] == "").any() or self._columns.clock is not None):
            return None
        lengths_s = (ends["clock_s"].fillna(0) - stamps["clock_s"].fillna(0)).to_numpy()
        if (ends["day"] != "").all() and "day_s" in stamps and self._columns.clock is None:
            orders = (
                order
                for order in ("dmy", "mdy", "ymd")
                if (days_s(stamps["day"], order) == stamps["day_s"]).all()
            )
            lengths_s = lengths_s + days_s(ends["day"], next(orders, "dmy")) - stamps["day_s"].to_numpy()
        else:
            lengths_s = lengths_s % DAY_S
        # An end may be the interval's last second, minute or day.
        slack_s = np.median(steps_s - lengths_s[:-1]) if len(steps_s) else -lengths_s[0] % 300
        lengths_s = lengths_s + (slack_s if slack_s in (1, 60, DAY_S) else 0)
        room_s = np.append(steps_s, np.inf)
        is_an_end = self._columns.end is None or names_an_end(self._table.headings[self._columns.end])
        if not (lengths_s > 0).mean() > 0.5 or not (is_an_end or (lengths_s[:-1] == steps_s).mean() > 0.9):
            return None
        # Where the clocks change, the times as written are an hour off.
        lengths_s = np.where(lengths_s > 0, lengths_s, np.nanmedian(lengths_s))
        is_long_day = (lengths_s >= DAY_S) & (room_s - lengths_s == 3600)
        return np.where(is_long_day, room_s, np.minimum(lengths_s, room_s))

    def _is_stamped_at_end(self, times_s: Vector, start: datetime | None) -> bool:
        if "count" in self._stamps and self._columns.day:
            return False
        if self._entry.stamps:
            return self._entry.stamps == "end"
        clock_s = self._stamps["clock_s"].to_numpy()
        are_whole_days = len(times_s) > 3 and clock_s[0] == times_s[1] and clock_s[-1] % DAY_S == 0
        if start and are_whole_days and not names_an_end(self._heading):
            cause = (
                "the times run from a step after midnight to midnight, so each is taken as its interval's end"
            )
            self._notes.append(f"{self._place}: {cause}; if it is the start, add stamps: start")
        return bool(start and are_whole_days) or names_an_end(self._heading)


def _fixed(offset_s: float) -> timezone | None:
    return None if np.isnan(offset_s) else timezone(timedelta(seconds=float(offset_s)))


def _moved(start: datetime, seconds: float) -> datetime:
    moved = later(start, seconds)
    return datetime.combine(UNDATED, moved.timetz()) if start.date() == UNDATED else moved


def _median_before(steps_s: Vector) -> Vector:
    return np.array(pd.Series(steps_s).rolling(3, min_periods=1).quantile(0.5, "lower").shift())


def _misfits(utc_s: Vector) -> bool:
    return bool(np.isnan(utc_s).any() or pd.Index(utc_s).has_duplicates)


def _localised(wall_s: Vector, zone: tzinfo, ambiguous: str | None = None) -> Vector:
    """Local times in UTC. In the hour that comes twice, a time's first row is of the first.

    That holds whether the two hours follow each other or their rows come in pairs.
    """
    index = pd.DatetimeIndex((wall_s * 1e6).round().astype("datetime64[us]"))
    is_single = ~index.duplicated(keep=False)
    is_second = index.duplicated() | (is_single & (wall_s < np.maximum.accumulate(wall_s)))
    return seconds_of(index.tz_localize(zone, ambiguous=ambiguous or ~is_second, nonexistent="NaT"))
