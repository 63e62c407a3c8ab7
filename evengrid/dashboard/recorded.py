"""A recorded run, for the page to move through."""

import math
import secrets
from itertools import groupby
from typing import Any

from evengrid.dashboard.darkness import dark_reasons_of
from evengrid.dashboard.view_choice import view_of
from evengrid.dashboard.views import AnySample, Best, FeedEntry
from evengrid.runs.run import Frame, Run
from evengrid_grid.model.site.site import Site

MOST_SAMPLES = 5000
MOST_SITE_VALUES = 1_000_000
"""Of its buses and devices, in all samples together: a few megabytes for the page to load."""
MOST_BUS_SOLVES = 400_000
"""Buses times solves for the chart of the optimum: a few seconds' work."""


class RecordedRun:
    def __init__(self, run: Run) -> None:
        self.grid = run.grid
        self.run = run
        self.view = view_of(run.grid)
        self._instance = secrets.token_hex(6)
        self._samples = self._charted()
        self._dark_reasons = dark_reasons_of(run)

    def description(self) -> dict[str, Any]:
        run = self.run
        return self.view.description() | {
            "instance": self._instance,
            "law": run.facts.controller,
            "recording": {
                "facts": run.facts,
                "times_s": [frame.plant.t_s for frame in run.frames],
                "samples": self._samples,
                "entries": [FeedEntry(each.t_s, each.kind, each.text) for each in run.notices],
            },
        }

    def frame(self, index: int) -> dict[str, Any]:
        frame = self.run.frames[index]
        moment = self.view.moment(frame.plant, frame.estimates, self.view.optimum(frame.plant))
        findings = self.view.findings(frame.plant, self._dark_reasons[index])
        return {"instance": self._instance, "moment": moment, "findings": findings}

    def _charted(self) -> list[AnySample]:
        """Where loads never rest, the optimum is found at fewer instants, and the chart joins those."""
        by_problem = groupby(self._thinned(), lambda each: self.view.problem_of(each.plant))
        stretches = [list(same) for _, same in by_problem]
        every = math.ceil(len(stretches) * len(self.grid.buses) / MOST_BUS_SOLVES)
        samples: list[AnySample] = []
        for count, frames in enumerate(stretches):
            wanted = count % every == 0 or len(frames) > every
            best: Best | None = self.view.optimum(frames[0].plant) if wanted else None
            samples += (self.view.sample(self.view.moment(f.plant, f.estimates, best)) for f in frames)
        return samples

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
