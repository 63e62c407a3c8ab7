"""The clock of a scenario, which may begin at a time of day and run faster than the run's seconds."""

import math
from bisect import bisect_right
from dataclasses import dataclass
from datetime import datetime, time, timedelta
from functools import cached_property
from typing import Any, NamedTuple

from evengrid_grid.errors import EvengridError
from evengrid_grid.schema.clock_time import UNDATED, is_dated, later, read_clock_time, seconds_between

MINUTE_S = 60
HOUR_S = 3600
DAY_S = 86_400
LONG_RUN_S = 2 * HOUR_S
"""A run of this length is shown in hours, even if its scenario has no clock times."""
LONGEST_S = 900 * 365 * DAY_S
"""The longest time that is shown on the clock. The calendar has room for it after any start."""
TICK_STEPS_S = (
    *(1, 2, 5, 10, 15, 30),
    *(minutes * MINUTE_S for minutes in (1, 2, 5, 10, 15, 30)),
    *(hours * HOUR_S for hours in (1, 2, 3, 6, 12)),
    *(days * DAY_S for days in (1, 2, 7, 14, 28)),
)
_MOMENT_KEYS = {"t_s": "clock_time", "from_s": "from_clock_time", "max_at_s": "max_at_clock_time"}
_SPAN_ENDINGS = ("duration_s", "overloaded_s", "violated_s", "beyond_limits_s", "dark_s", "lasted_s")


class Tick(NamedTuple):
    t_s: float
    label: str


@dataclass(frozen=True, kw_only=True)
class Clock:
    """Turns the run's seconds into clock times and spans. Without a clock to show, texts stay in seconds."""

    start: str | None = None
    """The value of `scenario.start`. Without it, a moment is the time since the scenario began."""
    speed_up: float = 1.0
    starts_s: tuple[float, ...] = (0.0,)
    """When the scenario began, and began again. Before the first of them no clock runs."""
    is_long: bool = False

    @property
    def is_shown(self) -> bool:
        return bool(self.starts_s) and bool(self.start or self.speed_up != 1 or self.is_long)

    @cached_property
    def origin(self) -> datetime | None:
        return read_clock_time(self.start) if self.start else None

    @property
    def pace(self) -> float:
        """The clock's seconds in one of the run."""
        return self.speed_up if self.starts_s else 1.0

    def hours(self, span_s: float) -> float:
        return span_s * self.pace / HOUR_S

    def span(self, span_s: float) -> str:
        if not self.is_shown:
            return "an instant" if 0 < span_s < 0.005 else f"{span_s:,.2f} s"
        return span_text(span_s * self.pace)

    def moment(self, t_s: float, form: str = ".2f") -> str:
        """A moment in words. `form` formats the run's seconds where no clock runs."""
        elapsed_s = self._elapsed_s(t_s)
        if elapsed_s is None:
            return f"{t_s:{form}} s"
        if not self.origin:
            return span_text(elapsed_s) if elapsed_s else "0 s"
        moment = later(self.origin, round(elapsed_s))
        # Where a minute passes within a second of the run, seconds would only flicker.
        of_day = f"{moment:%H:%M:%S}" if moment.second and self.speed_up < MINUTE_S else f"{moment:%H:%M}"
        if is_dated(self.origin):
            return f"{moment.date()} {of_day}"
        return of_day if moment.date() == UNDATED else f"day {_day_number(moment)} {of_day}"

    def local(self, t_s: float) -> datetime:
        """The date and time of a moment. The clock must have a start."""
        assert self.origin
        return later(self.origin, round(self._elapsed_s(t_s) or 0.0, 3))

    @property
    def zone(self) -> str | None:
        """The time zone's name, such as Europe/Berlin or UTC+01:00."""
        return str(self.origin.tzinfo) if self.origin and self.origin.tzinfo else None

    def stamp(self, t_s: float) -> str | None:
        """A moment for programs: ISO 8601 if there is a date, and else a time whose hours go on past 24."""
        elapsed_s = self._elapsed_s(t_s)
        if elapsed_s is None or not self.origin:
            return None
        moment = later(self.origin, round(elapsed_s, 3))
        digits = "milliseconds" if moment.microsecond else "seconds"
        if is_dated(self.origin):
            return moment.isoformat(timespec=digits)
        hours = 24 * (_day_number(moment) - 1) + moment.hour
        return f"{hours:02}{moment.timetz().isoformat(digits)[2:]}"

    def course(self, end_s: float) -> str:
        """How long a run lasted and from when, in words."""
        if not self.is_shown:
            return f"{end_s:g} s"
        text = self.span(end_s)
        if self.origin:
            zone = f" {self.zone}" if self.zone else ""
            text += f" from {self.moment(0)}{zone}"
        return text + (f", played in {end_s:g} s" if self.speed_up != 1 else "")

    def t_s_at(self, text: str) -> float:
        """When the clock first shows this time of day, or this date and time."""
        if not (self.origin and self.starts_s):
            raise EvengridError(f"this scenario has no clock times, so give seconds in place of {text}")
        wanted = read_clock_time(text)
        if is_dated(wanted):
            if not is_dated(self.origin):
                raise EvengridError(f"this scenario has no dates, so give a time of day in place of {text}")
            elapsed_s = seconds_between(self.origin, wanted)
        else:
            today = datetime.combine(self.origin, wanted.timetz())
            spans_s = (seconds_between(self.origin, today + timedelta(days=days)) for days in (-1, 0, 1, 2))
            elapsed_s = next(each for each in spans_s if each >= 0)
        if elapsed_s < 0:
            raise EvengridError(f"{text} is before the scenario's start, {self.start}")
        return self.starts_s[0] + elapsed_s / self.speed_up

    def ticks(self, end_s: float, most: int) -> list[Tick]:
        """Up to about `most` ticks for a time axis, at round times of the clock."""
        least_s = end_s * self.speed_up / most
        coarsest_s = TICK_STEPS_S[-1] * math.ceil(least_s / TICK_STEPS_S[-1])
        step_s = next((each for each in TICK_STEPS_S if each >= least_s), coarsest_s)
        origin = self.origin
        since_midnight_s = (
            (origin - datetime.combine(origin, time(), origin.tzinfo)).total_seconds() if origin else 0.0
        )
        ticks = []
        # The last tick of one playing would run into the first of the next.
        stops_s = [each - 0.8 * step_s / self.speed_up for each in self.starts_s[1:]]
        for began_s, stop_s in zip(self.starts_s, [*stops_s, end_s], strict=True):
            elapsed_s = -since_midnight_s % min(step_s, DAY_S)
            while (t_s := began_s + elapsed_s / self.speed_up) <= min(stop_s, end_s) + 1e-6:
                ticks.append(Tick(t_s=t_s, label=self._tick_label(elapsed_s, step_s=step_s)))
                elapsed_s += step_s
        return ticks

    def as_json(self) -> dict[str, Any] | None:
        return {"start": self.start, "speed_up": self.speed_up} if self.is_shown else None

    def added_to(self, data: Any) -> Any:
        """JSON data with the clock's time beside each moment, and its hours beside each span."""
        if not self.is_shown or not isinstance(data, dict | list):
            return data
        if isinstance(data, list):
            return [self.added_to(each) for each in data]
        result = {}
        for key, value in data.items():
            result[key] = self.added_to(value)
            if key in _MOMENT_KEYS:
                result[_MOMENT_KEYS[key]] = None if value is None else self.stamp(value)
            elif key.endswith(_SPAN_ENDINGS):
                result[f"{key.removesuffix('_s')}_h"] = None if value is None else self.hours(value)
        return result

    def _elapsed_s(self, t_s: float) -> float | None:
        """The clock's seconds since the scenario last began, or None where no clock runs."""
        playing = bisect_right(self.starts_s, t_s + 1e-6)
        if not (self.is_shown and playing):
            return None
        elapsed_s = max(t_s - self.starts_s[playing - 1], 0.0) * self.speed_up
        return elapsed_s if elapsed_s <= LONGEST_S else None

    def _tick_label(self, elapsed_s: float, *, step_s: int) -> str:
        if not self.origin or elapsed_s > LONGEST_S:
            return span_text(elapsed_s) if elapsed_s else "0"
        moment = later(self.origin, round(elapsed_s))
        day = f"{moment.day} {moment:%b}" if is_dated(self.origin) else f"day {_day_number(moment)}"
        if step_s >= DAY_S:
            return day
        of_day = f"{moment:%H:%M:%S}" if step_s < MINUTE_S else f"{moment:%H:%M}"
        is_new_day = moment.time() == time() and moment.date() != UNDATED
        return f"{of_day}\n{day}" if is_new_day else of_day


def span_text(span_s: float) -> str:
    """A duration in the units that a person would use. One above 0 never reads as 0."""
    if span_s < 0.005:
        return "an instant" if span_s else "0 s"
    if round(span_s, 2) < MINUTE_S:
        return f"{round(span_s, 2):g} s"
    if round(span_s) < 10 * MINUTE_S:
        minutes, seconds = divmod(round(span_s), MINUTE_S)
        return f"{minutes} min" + (f" {seconds} s" if seconds else "")
    hours, minutes = divmod(round(span_s / MINUTE_S), 60)
    return " ".join(f"{count:,} {unit}" for count, unit in ((hours, "h"), (minutes, "min")) if count)


def _day_number(moment: datetime) -> int:
    return (moment.date() - UNDATED).days + 1
