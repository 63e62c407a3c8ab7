"""A recorded run, for the page to move through."""

import asyncio
import math
import secrets
import time
from itertools import groupby
from typing import Any

from evengrid.dashboard.darkness import dark_reasons_of
from evengrid.dashboard.optima import Optima, attempt_optimum
from evengrid.dashboard.view_choice import view_of
from evengrid.dashboard.views import AnySample, Best, FeedEntry, clock_description
from evengrid.dashboard.why import why_of
from evengrid.runs.run import Frame, Run
from evengrid.views.series import time_series
from evengrid.views.verdicts import violations_of
from evengrid_grid.schema.site import Site

MOST_SAMPLES = 5000
MOST_SITE_VALUES = 1_000_000
"""Of its buses and devices, in all samples together: a few megabytes for the page to load."""
MOST_BUS_SOLVES = 400_000
"""Buses times solves for the chart of the optimum: a few seconds' work."""
SITE_SOLVING_S = 1.0
"""For a site's chart of the optimum, since its solves differ too much to be counted."""
MOST_SOLVED_BUSES = 1000
"""On a larger site, one solve alone may outlast that time."""
FRAME_PATIENCE_S = 0.15


class RecordedRun:
    def __init__(self, run: Run) -> None:
        self.grid = run.grid
        self.run = run
        self.view = view_of(run.grid)
        self._instance = secrets.token_hex(6)
        self.optima = Optima(self.view)
        self._samples = self._charted()
        strain = run.supply_strain
        beyond = ["suppliers beyond limits"] if strain and not strain.is_spike else []
        self._violations = [*violations_of(run, time_series(run)), *beyond]
        self._dark_reasons = dark_reasons_of(run)

    def description(self) -> dict[str, Any]:
        run = self.run
        return self.view.description() | {
            "instance": self._instance,
            "law": run.facts.controller,
            "clock": clock_description(run.clock),
            "recording": {
                "facts": run.facts,
                "peak": run.highest,
                "overloaded_s": run.any_line_overloaded_s,
                "longest_overload": run.longest_overload,
                "violations": self._violations,
                "times_s": [frame.plant.t_s for frame in run.frames],
                "samples": self._samples,
                "entries": [FeedEntry(each.t_s, each.kind, each.text) for each in run.notices],
            },
        }

    async def solve(self, index: int) -> None:
        """Begin on a frame's optimum, and wait for it as long as a person would not notice."""
        if self.optima.ask(self.run.frames[index].plant) and self.view.is_slow_to_solve:
            await asyncio.to_thread(self.optima.wait, FRAME_PATIENCE_S)

    def frame(self, index: int) -> dict[str, Any]:
        """With its optimum once `solve` has found that. Until then, the page asks again."""
        frame = self.run.frames[index]
        solved = self.optima.of(frame.plant)
        return {
            "instance": self._instance,
            "moment": self.view.moment(frame.plant, frame.estimates, solved.best if solved else None),
            "findings": self.view.findings(frame.plant, self._dark_reasons[index]),
            "why": why_of(self.grid, frame.plant, self.optima, may_lag=False),
        }

    def _charted(self) -> list[AnySample]:
        by_problem = groupby(self._thinned(), lambda each: self.view.problem_of(each.plant))
        stretches = [list(same) for _, same in by_problem]
        optima = self._of_longest(stretches) if self.view.is_slow_to_solve else self._of_some(stretches)
        return [
            self.view.sample(self.view.moment(frame.plant, frame.estimates, optima.get(count)))
            for count, frames in enumerate(stretches)
            for frame in frames
        ]

    def _of_some(self, stretches: list[list[Frame]]) -> dict[int, Best | None]:
        """Where loads never rest, the optimum is found at fewer instants, and the chart joins those."""
        every = math.ceil(len(stretches) * len(self.grid.buses) / MOST_BUS_SOLVES)
        return {
            count: self.view.optimum(frames[0].plant)
            for count, frames in enumerate(stretches)
            if count % every == 0 or len(frames) > every
        }

    def _of_longest(self, stretches: list[list[Frame]]) -> dict[int, Best | None]:
        """The optima of as many as there is time for. The chart leaves gaps for the others."""
        optima: dict[int, Best | None] = {}
        if len(self.grid.buses) > MOST_SOLVED_BUSES:
            return optima
        end_s = time.process_time() + SITE_SOLVING_S
        for count in sorted(range(len(stretches)), key=lambda count: -len(stretches[count])):
            if time.process_time() >= end_s:
                break
            optima[count] = attempt_optimum(self.view, stretches[count][0].plant)
        return optima

    def _thinned(self) -> list[Frame]:
        """Of a long run, the worst frames of each stretch, so that no violation goes missing."""
        frames = self.run.frames
        severities = self.view.severities
        most = MOST_SAMPLES
        if isinstance(self.grid, Site):
            most = min(most, MOST_SITE_VALUES // (len(self.grid.buses) + 3 * len(self.grid.devices)))
        if len(frames) <= most:
            return frames
        step = math.ceil(len(frames) / max(most // len(severities), 1))
        kept = set()
        for severity in severities:
            heights = [severity(frame.plant) for frame in frames]
            for start in range(0, len(frames), step):
                kept.add(max(range(start, min(start + step, len(frames))), key=heights.__getitem__))
        return [frames[index] for index in sorted(kept)]
