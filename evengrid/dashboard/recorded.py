"""A recorded run, for the page to move through."""

import math
import secrets
from itertools import groupby
from typing import Any

from evengrid.dashboard.views import Best, FeedEntry, GridView, Sample, problem_of
from evengrid.runs.points import worst_loading
from evengrid.runs.run import Frame, Run

MOST_SAMPLES = 5000
MOST_BUS_SOLVES = 400_000
"""Buses times solves for the chart of the optimum: a few seconds' work."""


class RecordedRun:
    def __init__(self, run: Run) -> None:
        self.grid = run.grid
        self.run = run
        self.view = GridView(run.grid)
        self._instance = secrets.token_hex(6)
        self._samples = self._charted()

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
        return {"instance": self._instance, "moment": moment}

    def _charted(self) -> list[Sample]:
        """Where loads never rest, the optimum is found at fewer instants, and the chart joins those."""
        stretches = [list(same) for _, same in groupby(self._thinned(), lambda each: problem_of(each.plant))]
        every = math.ceil(len(stretches) * len(self.grid.buses) / MOST_BUS_SOLVES)
        samples: list[Sample] = []
        for count, frames in enumerate(stretches):
            wanted = count % every == 0 or len(frames) > every
            best: Best | None = self.view.optimum(frames[0].plant) if wanted else None
            samples += (self.view.sample(self.view.moment(f.plant, f.estimates, best)) for f in frames)
        return samples

    def _thinned(self) -> list[Frame]:
        """Of a long run, the worst frame of each stretch, so that no overload goes missing."""
        frames = self.run.frames
        if (step := math.ceil(len(frames) / MOST_SAMPLES)) == 1:
            return frames

        def height(frame: Frame) -> tuple[float, float]:
            other = worst_loading(self.grid, frame.plant, controllable=False)
            return max(worst := worst_loading(self.grid, frame.plant), other if other > 1 else 0), worst

        return [max(frames[start : start + step], key=height) for start in range(0, len(frames), step)]
