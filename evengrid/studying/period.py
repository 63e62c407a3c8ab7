"""Clock times as users give them: the steps of a study, and the one moment of `solve --at`."""

import math
import re
from datetime import date, datetime, time, timedelta
from typing import NamedTuple

import numpy as np

from evengrid.runs.clock import DAY_S, Clock, span_text
from evengrid.studying.sessions import StayArrays
from evengrid.studying.timetable import Timetable
from evengrid_grid.arrays import Vector
from evengrid_grid.errors import EvengridError
from evengrid_grid.notes import listed
from evengrid_grid.schema.grid import AnyGrid
from evengrid_grid.schema.site import Site

When = str | date | time | timedelta
"""A clock time, or the time since the scenario's start."""
HowLong = str | timedelta

USUAL_STEP_S = 900.0
RAMP_STEPS = 96
"""A short period with ramps has at least this many steps."""
SHORTEST_STEP_S = 1e-3
LONGEST_S = 36_525 * DAY_S
MOST_STEPS = 2_500_000
"""A study may have this many steps, at which the series of four controllers take 2 GB."""
MOST_ENTRIES = 5e9
"""The most steps times buses and devices. That is hours of work, even with no control."""
_UNITS = {
    0.001: "ms",
    1: "s sec second seconds",
    60: "m min mins minute minutes",
    3600: "h hr hour hours",
    DAY_S: "d day days",
    7 * DAY_S: "w week weeks",
}
_UNIT_S = {word: unit_s for unit_s, words in _UNITS.items() for word in words.split()}


def clock_of(grid: AnyGrid) -> Clock:
    """The scenario's clock, not sped up. A scenario that names no start begins at midnight."""
    return Clock(start=grid.scenario.start or "00:00")


def seconds_in(span: HowLong) -> float | None:
    """The length of a span such as 15min or 1.5 h, or None for any other text."""
    if isinstance(span, timedelta):
        return span.total_seconds()
    found = re.fullmatch(r"(?P<count>[\d.]+(e[-+]?\d+)?)\s*(?P<unit>[a-z]+)", str(span).strip().lower())
    try:
        return float(found["count"]) * _UNIT_S[found["unit"]] if found else None
    except (KeyError, ValueError):
        return None


def elapsed_s(when: When, clock: Clock, *, flag: str, after_s: float | None = None) -> float:
    """The clock's seconds from the scenario's start to a time.

    With `after_s` the time is an end: a date then includes its day, and a time of day is the next such.
    """
    if isinstance(when, str | timedelta) and (span_s := seconds_in(when)) is not None:
        return span_s
    text = when.isoformat() if isinstance(when, date | time) else str(when).strip()
    days = 0
    if numbered := re.fullmatch(r"(?i)day (?P<day>[1-9]\d{0,5})\s*(?P<rest>.*)", text):
        days = int(numbered["day"]) - 1
        text = numbered["rest"] or ("00:00" if after_s is None else "24:00")
    try:
        if after_s is not None and re.fullmatch(r"\d{4}-\d\d-\d\d", text):
            text = str(datetime.fromisoformat(text) + timedelta(days=1))
        if text == "24:00":
            text = "00:00"
            days += 1
        t_s = clock.t_s_at(text)
    except (ValueError, OverflowError):
        examples = "06:00, 2016-06-21, '2016-06-21 06:00', or 36h from the start"
        raise EvengridError(f"{flag} must be a time such as {examples}, not {str(when)[:60]!r}") from None
    except EvengridError as error:
        raise EvengridError(f"{flag}: {error}") from None
    if numbered:
        return t_s + DAY_S * (days - (clock.local(t_s).date() - clock.local(0).date()).days)
    if after_s is not None and not re.match(r"\d{4}-", text):
        return t_s + DAY_S * (math.floor((after_s - t_s) / DAY_S) + 1)
    return t_s


def step_edges_s(
    timetable: Timetable, *, start: When | None, end: When | None, step: HowLong | None, notes: list[str]
) -> Vector:
    """When each step begins, and when the last one ends."""
    site = timetable.site
    clock = clock_of(site)
    if site.scenario.is_empty and not timetable.year:
        raise EvengridError(
            f"{site.name} has no profiles to step through; name a CSV file under scenario.profiles, "
            "list its cars under scenario.sessions, or look at its one moment with `solve`"
        )
    from_s = 0.0 if start is None else elapsed_s(start, clock, flag="--from")
    to_s = timetable.end_s if end is None else elapsed_s(end, clock, flag="--to", after_s=from_s)
    span = f"the profiles run from {clock.moment(0)} to {clock.moment(timetable.end_s)}"
    if not 0 <= from_s < timetable.end_s:
        raise EvengridError(f"--from {start} is outside the scenario: {span}")
    if to_s <= from_s:
        raise EvengridError(f"--to {end} is not after the start, {clock.moment(from_s)}")
    if to_s > timetable.end_s:
        notes.append(f"the study ends before --to {end}, since {span}")
        to_s = timetable.end_s
    if to_s - from_s > LONGEST_S:
        raise EvengridError(f"{span}, which is more than a hundred years; choose a part with --from and --to")
    if early := timetable.ended_before(to_s):
        notes.append(f"these profiles end early, and their last row holds from then on: {listed(early, 4)}")
    changes_s = timetable.changes_s
    changes_s = np.concatenate([[from_s], changes_s[(changes_s > from_s) & (changes_s < to_s)], [to_s]])
    _note_gaps(changes_s, clock, notes)
    stays = StayArrays(site, from_s)
    if step is None:
        if (
            site.scenario.stays and len(changes_s) == 2
        ):  # nothing else sets the steps, so they keep to the clock
            start = clock.local(0)
            first_s = from_s - (60 * start.minute + start.second + from_s) % USUAL_STEP_S + USUAL_STEP_S
            changes_s = np.concatenate([[from_s], np.arange(first_s, to_s, USUAL_STEP_S), [to_s]])
        edges_s = _divided(changes_s, longest_s=_longest_step_s(site, to_s - from_s), site=site)
        return stays.with_edges(edges_s)
    step_s = seconds_in(step)
    if step_s is None or not 0 < step_s < math.inf:
        raise EvengridError(f"--step must be a length such as 15min, 1h or 30s, not {str(step)[:60]!r}")
    count = math.ceil(min((to_s - from_s) / step_s, 1e30) - 1e-9)
    _check_size(count, site, shortest_s=step_s)
    edges_s = np.append(from_s + step_s * np.arange(max(count, 1)), to_s)
    if (np.diff(np.searchsorted(edges_s, changes_s[:-1] - SHORTEST_STEP_S / 10)) == 0).any() or (
        changes_s[-2] > edges_s[-2] + SHORTEST_STEP_S / 10
    ):
        notes.insert(
            0, f"steps of {span_text(step_s)} pass over rows of the profiles, and so may miss a peak"
        )
    return stays.with_edges(edges_s)


def _note_gaps(changes_s: Vector, clock: Clock, notes: list[str]) -> None:
    """Warn of a long gap, since a logger that was off for a week counts as a week of its last reading."""
    spans_s = np.diff(changes_s)
    longest = int(spans_s.argmax())
    if len(spans_s) > 20 and spans_s[longest] > max(3 * np.quantile(spans_s, 0.95), 3600):
        held = f"{span_text(spans_s.item(longest))}, from {clock.moment(changes_s.item(longest))}"
        notes.insert(0, f"the profiles have gaps, through which the last row holds; the longest is {held}")


def _longest_step_s(site: Site, period_s: float) -> float:
    """The longest default step. Between two rows, only a ramp or the devices' energy changes anything."""
    scenario = site.scenario
    if any(each.between == "linear" for each in scenario.profiles) or any(
        each.ramp_s for each in scenario.events
    ):
        return max(min(USUAL_STEP_S, period_s / RAMP_STEPS), SHORTEST_STEP_S)
    return USUAL_STEP_S if any(part.role in ("battery", "load") for part in site.devices) else period_s


def _divided(changes_s: Vector, *, longest_s: float, site: Site) -> Vector:
    """Step edges that divide each span between two changes into equal steps of at most this length."""
    counts = np.ceil(np.diff(changes_s) / longest_s - 1e-6).clip(1)
    _check_size(counts.sum(), site)
    firsts = np.concatenate([[0], counts.cumsum()])
    return np.interp(np.arange(firsts[-1] + 1), firsts, changes_s)


def _check_size(steps: float, site: Site, *, shortest_s: float = SHORTEST_STEP_S) -> None:
    most = min(MOST_STEPS, int(MOST_ENTRIES / (len(site.buses) + len(site.devices))))
    if steps > most:
        raise EvengridError(
            f"that is {steps:,.0f} steps, and a study of this site can take {most:,}; "
            "give a longer --step, or less time with --from and --to"
        )
    if shortest_s < SHORTEST_STEP_S:
        raise EvengridError("--step must be at least 1ms; a study is of steady states, and `simulate` is not")


class ScenarioTime(NamedTuple):
    t_s: float
    """The time in the scenario's own seconds, like an event's."""
    text: str
    stamp: str | None


def moment_of(grid: AnyGrid, when: When | float) -> ScenarioTime:
    """The moment that `--at` names. A bare number counts the scenario's own seconds."""
    scenario = grid.scenario
    clock = clock_of(grid)
    if scenario.is_empty:
        raise EvengridError(
            f"--at needs profiles or events, and {grid.name} has none; SimBench's come with --day"
        )
    is_counted = isinstance(when, int | float)
    clock_s = (
        when * scenario.speed_up if isinstance(when, int | float) else elapsed_s(when, clock, flag="--at")
    )
    has_clock = bool(scenario.start) or not is_counted
    if not 0 <= clock_s <= scenario.clock_end_s:
        span = (
            f"{clock.moment(0)} to {clock.moment(scenario.clock_end_s)}"
            if has_clock
            else f"0 to {scenario.end_s:g} s"
        )
        raise EvengridError(f"--at {when} is outside the scenario, which runs from {span}")
    t_s = clock_s / scenario.speed_up
    if not has_clock:
        return ScenarioTime(t_s=t_s, text=f"{t_s:g} s", stamp=None)
    return ScenarioTime(t_s=t_s, text=clock.moment(clock_s), stamp=clock.stamp(clock_s))
