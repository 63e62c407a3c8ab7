"""A recorded run, for the page to move through."""

import asyncio
import math
import secrets
import time
from bisect import bisect_left, bisect_right
from collections.abc import Iterator
from itertools import groupby
from typing import Any

from msgspec.structs import replace

from evengrid.dashboard.description import clock_description, network_description
from evengrid.dashboard.optima import Optima, problem_of, solve_state
from evengrid.dashboard.payloads import FeedEntry, Moment, OptimalDispatch, Sample
from evengrid.dashboard.view import NetworkView, state_fits
from evengrid.dashboard.why import why_of
from evengrid.runs.run import Frame, Run
from evengrid_grid.assess import Assessment, assess
from evengrid_grid.limits import is_overloaded
from evengrid_grid.measures import measures_json
from evengrid_grid.totals import NEW_EXTREME

MOST_SAMPLES = 5000
MOST_SITE_VALUES = 1_000_000
"""The most values of buses and devices in all samples together: a few megabytes for the page to load."""
MOST_BUS_SOLVES = 400_000
"""The most minimax solves for the chart of the optimum, times the buses: a few seconds' work."""
SITE_SOLVING_S = 1.0
"""The time allowed for the chart of an AC optimum, whose solves differ too much to be counted."""
MOST_SOLVED_BUSES = 1000
"""A larger site's chart has no optimum, since one solve alone may outlast `SITE_SOLVING_S`."""
FRAME_WAIT_S = 0.15
"""How long a request for a frame waits for its optimum."""
_EXTREME_OF = {
    "dark buses": "dark_buses",
    "overloaded": "loading",
    "voltage out": "voltage_excess_pu",
    "mains over limit": "mains_excess_kw",
    "frequency out": "offset_hz",
}
"""The field of `Extremes` that measures how bad each verdict is."""


class RecordedRun:
    """Answers the page's requests from a finished or interrupted run."""

    def __init__(self, run: Run) -> None:
        self.run = run
        self.grid = run.grid
        self.network = run.network
        self.optima = Optima(self.network)
        self._view = NetworkView(self.network)
        self._instance = secrets.token_hex(6)
        self.frames, self._assessments = _with_worst_states(run)
        self._samples = self._charted()
        violation = run.supply_strain
        beyond = ["suppliers beyond limits"] if violation and not violation.is_spike else []
        self._violations = [*run.violations, *beyond, *["readings missing"] * run.lacks_readings]
        self._dark_reasons = _dark_reasons_of(run, self._assessments)

    def description(self) -> dict[str, Any]:
        run = self.run
        peak = run.highest
        return network_description(self.network) | {
            "instance": self._instance,
            "law": run.facts.controller,
            "clock": clock_description(run.clock),
            "recording": {
                "facts": replace(run.facts, worst_states=[]),
                "peak": peak,
                "peak_overloaded": bool(peak and is_overloaded(peak.loading)),
                "overloaded_s": run.any_line_overloaded_s,
                "longest_overload": run.longest_overload,
                "furthest_offset_hz": run.furthest_offset_hz,
                "missed_kwh": measures_json(self._assessments[-1]).get("missed_kwh"),
                "violations": self._violations,
                "worst_at_s": self._worst_moments(),
                "times_s": [frame.plant.t_s for frame in self.frames],
                "samples": self._samples,
                "entries": [FeedEntry(each.t_s, each.kind, each.text) for each in run.notices],
            },
        }

    async def solve(self, index: int) -> None:
        """Start to solve a frame's optimum, and wait for it as long as a person would not notice."""
        state = self.frames[index].plant
        if not state.gaps.hides_the_optimum and self.optima.ask(state) and self.optima.is_slow:
            await asyncio.to_thread(self.optima.wait, FRAME_WAIT_S)

    def frame(self, index: int) -> dict[str, Any]:
        """What the page shows of one frame. Until `solve` has found its optimum, the page asks again."""
        found = self._assessments[index]
        is_all_read = not found.state.gaps.hides_the_optimum
        solved = self.optima.of(found.state) if is_all_read else None
        moment = self._moment(index, solved.dispatch if solved else None)
        # Only the AC plant gives reasons for darkness while live, and a recording says no more than that.
        dark_reasons = self._dark_reasons[index] if self.network.has_voltages else []
        return {
            "instance": self._instance,
            "moment": moment,
            "findings": self._view.findings(found, moment, dark_reasons, {}),
            "measures": measures_json(found),
            "why": why_of(self.network, found.state, self.optima, may_lag=False) if is_all_read else None,
        }

    def _worst_moments(self) -> dict[str, float]:
        """When each verdict was at its worst. For one that has no measure, that is when it first applied."""
        sizes: dict[str, float] = {}
        times_s: dict[str, float] = {}
        for found in self._assessments:
            unread = ["readings missing"] if found.state.gaps.hides_the_optimum else []
            for verdict in (*found.verdicts, *unread):
                size = abs(getattr(found.extremes, _EXTREME_OF[verdict])) if verdict in _EXTREME_OF else 0.0
                if size > sizes.get(verdict, -1.0) + NEW_EXTREME:
                    sizes[verdict] = size
                    times_s[verdict] = found.state.t_s
        return times_s

    def _moment(self, index: int, optimum: OptimalDispatch | None) -> Moment:
        return self._view.moment(self._assessments[index], self.frames[index].estimates, optimum)

    def _charted(self) -> list[Sample]:
        """The samples of the charts. The frames of an interval share one problem, and so one solve."""
        frames = self.frames
        by_problem = groupby(self._thinned(), lambda index: problem_of(self.network, frames[index].plant))
        intervals = [list(same) for _, same in by_problem]
        optima = {
            interval[0]: solve_state(self.network, frames[interval[0]].plant).dispatch
            for interval in self._worth_solving(intervals)
            if not frames[interval[0]].plant.gaps.hides_the_optimum
        }
        return [
            self._view.sample(self._assessments[index], self._moment(index, optima.get(interval[0])))
            for interval in intervals
            for index in interval
        ]

    def _worth_solving(self, intervals: list[list[int]]) -> Iterator[list[int]]:
        """Evenly spread intervals if solves are quick; else the longest, for as long as there is time."""
        buses = len(self.network.buses)
        if not self.optima.is_slow:
            every = math.ceil(len(intervals) * buses / MOST_BUS_SOLVES)
            yield from (each for n, each in enumerate(intervals) if n % every == 0 or len(each) > every)
        elif buses <= MOST_SOLVED_BUSES:
            end_s = time.process_time() + SITE_SOLVING_S
            for interval in sorted(intervals, key=len, reverse=True):
                if time.process_time() >= end_s:
                    break
                yield interval

    def _thinned(self) -> list[int]:
        """The indices of the frames to chart. A long run keeps its worst, so no violation goes missing."""
        network = self.network
        count = len(self.frames)
        most = MOST_SAMPLES
        if network.has_voltages:
            most = min(
                most,
                MOST_SITE_VALUES
                // (len(network.buses) * (4 if network.is_unbalanced else 1) + 3 * len(network.devices)),
            )
        if count <= most:
            return list(range(count))
        rankings = list(zip(*map(_severities, self._assessments), strict=True))
        step = math.ceil(count / max(most // len(rankings), 1))
        groups = [range(start, min(start + step, count)) for start in range(0, count, step)]
        return sorted({max(group, key=ranking.__getitem__) for ranking in rankings for group in groups})


def _with_worst_states(run: Run) -> tuple[list[Frame], list[Assessment]]:
    """The run's frames and their assessments, with the states of its records put in at their times."""
    frames = list(run.frames)
    assessments = list(run.assessments)
    for state in run.facts.worst_states:
        if state_fits(run.network, state):
            index = bisect_left(frames, state.t_s, key=lambda frame: frame.plant.t_s)
            replaced = slice(index, index + (index < len(frames) and frames[index].plant.t_s == state.t_s))
            frames[replaced] = [Frame(state, frames[max(replaced.stop - 1, 0)].estimates)]
            assessments[replaced] = [assess(run.network, state)]
    return frames, assessments


def _severities(found: Assessment) -> list[Any]:
    """A sort key for each charted way in which a state can violate a limit. The greater is the worse."""
    extremes = found.extremes
    if not found.network.has_voltages:
        worst = found.worst.loading if found.worst else 0.0
        return [(extremes.loading if found.overloaded else worst, worst)]
    buses = zip(found.state.voltages_by_phase_pu, found.network.bands_pu, strict=True)
    live = [(voltage_pu, band) for row, band in buses for voltage_pu in row if voltage_pu]
    return [
        extremes.loading,
        extremes.dark_buses,
        max((voltage_pu - band.high for voltage_pu, band in live), default=-1.0),
        max((band.low - voltage_pu for voltage_pu, band in live), default=-1.0),
        abs(extremes.offset_hz),
        extremes.mains_excess_kw,
    ]


def _dark_reasons_of(run: Run, assessments: list[Assessment]) -> list[list[str]]:
    """For each frame, the faults that the plant reported when the frame's dark buses went dark."""
    # "dark: ..." only names the buses.
    faults = [each for each in run.notices if each.kind == "fault" and not each.text.startswith("dark: ")]
    faults.sort(key=lambda each: each.t_s)
    times_s = [each.t_s for each in faults]
    reported = 0
    texts_by_bus: dict[int, list[str]] = {}
    current: list[str] = []
    reasons: list[list[str]] = []
    for found in assessments:
        first = reported
        reported = bisect_right(times_s, found.state.t_s)
        if found.dark != list(texts_by_bus):
            fresh = [each.text for each in faults[first:reported]]
            texts_by_bus = {bus: texts_by_bus.get(bus, fresh) for bus in found.dark}
            current = list(dict.fromkeys(text for texts in texts_by_bus.values() for text in texts))
        reasons.append(current)
    return reasons
