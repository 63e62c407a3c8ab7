"""How much PV or flexible load a site can take under a controller, found by trying sizes over the period."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from evengrid.runs.clock import DAY_S
from evengrid.studying.grown_site import GrownSite
from evengrid.studying.period import clock_of
from evengrid.studying.result import ControllerResult
from evengrid.studying.steady_states import SteadyStates
from evengrid.studying.stepping import Stepper, StudyController
from evengrid.studying.timetable import Timetable
from evengrid.studying.totals import window_totals
from evengrid.studying.workers import Job, OnProgress
from evengrid_grid.arrays import Flags, Vector

PRECISION = 0.01
"""The size that fails is at most this share above the one that is reported."""
LEAST = 1e-3
"""Less than this share of the first size that is tried counts as none."""
MOST = 256
"""The search gives up at this multiple of the first size that is tried."""
USUAL_TRIALS = 8
SAMPLE_FROM_DAYS = 60
"""In a longer period, a search on a few of its days finds the size at which whole trials begin."""
APART = 1 + 0.9 * PRECISION
"""The factor between two sizes that are to end the search."""


@dataclass(frozen=True, kw_only=True)
class Capacity:
    """The hosting capacity under one controller."""

    total_kw: float | None
    """The largest size that passed. None if the site fails even with next to none."""
    added_kw: float
    """How far that is beyond the present size; 0 if the present size fails."""
    withheld_share: float | None
    """The share of the energy that is curtailed or deferred at that size."""
    limited_by: str | None
    """What goes wrong at a size 1% larger. None if no limit was found."""

    def as_json(self) -> dict[str, Any]:
        return dict(vars(self))


class _Trial(NamedTuple):
    size_kw: float
    share: float | None
    """The share of the energy that was withheld; None if a violation cut the trial short."""
    fault: str | None


class _Bracket(NamedTuple):
    """The largest trial that has passed, and the smallest that has failed."""

    passed: _Trial | None = None
    failed: _Trial | None = None

    @property
    def slope(self) -> float | None:
        """The slope of the withheld share's square root, which is nearly linear in the size."""
        passed, failed = self
        if not (passed and failed and passed.share and failed.share):
            return None
        return (math.sqrt(failed.share) - math.sqrt(passed.share)) / (failed.size_kw - passed.size_kw)


def _bracket_of(trials: list[_Trial]) -> _Bracket:
    by_size = sorted(trials, key=lambda each: each.size_kw)
    failed = next((each for each in by_size if each.fault), None)
    below = by_size[: by_size.index(failed)] if failed else by_size
    return _Bracket(passed=below[-1] if below else None, failed=failed)


class HostingSearch:
    """Brackets one controller's hosting capacity. It assumes that no size passes if a smaller one fails."""

    def __init__(
        self,
        growth: GrownSite,
        timetable: Timetable,
        edges_s: Vector,
        *,
        name: str,
        controller: StudyController,
        max_share: float,
        work: float,
    ) -> None:
        """`work` is the size of one whole trial as a job."""
        self._growth = growth
        self._timetable = timetable
        self._edges_s = edges_s
        self._name = name
        self._controller = controller
        self._max_share = max_share
        self._work = work
        self._first_kw = growth.present_kw or growth.line_kva / 2
        self._guide: _Bracket | None = None
        """What the search on a few days has found."""
        self._trials: list[_Trial] = []
        self.capacity: Capacity | None = None

    def first_job(self) -> Job:
        if np.ptp(self._edges_s) < SAMPLE_FROM_DAYS * DAY_S:
            return Job(partial(self._search, self._trial), self._conclude, size=USUAL_TRIALS * self._work)
        return Job(partial(self._search, self._sample), self._confirm, size=self._work)

    def _confirm(self, guide: _Bracket) -> list[Job]:
        """Try the whole period on both sides of the size that the sample has found, at the same time."""
        self._guide = guide
        sizes_kw = [each.size_kw for each in guide if each]
        if guide.passed and guide.slope:
            guess_kw = self._guess_kw(guide.passed, guide.slope)
            sizes_kw = [guess_kw / math.sqrt(APART), guess_kw * math.sqrt(APART)]

        def keep(trial: _Trial) -> list[Job]:
            self._trials.append(trial)
            if len(self._trials) < len(sizes_kw):
                return []
            self._trials.sort(key=lambda each: each.size_kw)
            return [Job(partial(self._search, self._trial), self._conclude, size=self._work)]

        return [Job(partial(self._trial, size_kw), keep, size=self._work) for size_kw in sizes_kw]

    def _conclude(self, found: _Bracket) -> None:
        passed, failed = found
        self.capacity = Capacity(
            total_kw=passed.size_kw if passed else None,
            added_kw=max(passed.size_kw - self._growth.present_kw, 0.0) if passed else 0.0,
            withheld_share=passed.share if passed else None,
            limited_by=failed.fault if failed else None,
        )

    def _search(self, attempt: Callable[[float, OnProgress], _Trial], on_progress: OnProgress) -> _Bracket:
        """Go on from the trials so far, until the bracket is narrow enough."""
        trials = list(self._trials) or [attempt(self._first_kw, on_progress)]
        while size_kw := self._next_kw(trials):
            trials.append(attempt(size_kw, on_progress))
        return _bracket_of(trials)

    def _next_kw(self, trials: list[_Trial]) -> float | None:
        passed, failed = found = _bracket_of(trials)
        low_kw = passed.size_kw if passed else LEAST * self._first_kw
        high_kw = failed.size_kw if failed else MOST * self._first_kw
        if high_kw <= (1 + PRECISION) * low_kw:
            return None
        slope = found.slope or (self._guide and self._guide.slope)
        if slope and trials[-1].share and len(trials) < USUAL_TRIALS:
            return min(max(self._guess_kw(trials[-1], slope), low_kw * APART), high_kw / APART)
        # A sample is seldom far off, so after one the steps start small.
        factor = min(APART ** (3 ** max(len(trials) - 2, 0)), 2.0) if self._guide else 2.0
        if not failed:
            return min(factor * low_kw, high_kw)
        if not passed:
            return max(high_kw / factor, low_kw) if factor < 2 or len(trials) < 3 else low_kw
        return math.sqrt(low_kw * high_kw)

    def _guess_kw(self, near: _Trial, slope: float) -> float:
        return near.size_kw + (math.sqrt(self._max_share) - math.sqrt(near.share or 0.0)) / slope

    def _sample(self, size_kw: float, on_progress: OnProgress) -> _Trial:
        """A trial that takes its violations from the hardest days, and its share from typical ones."""
        days = self._growth.telling_days(size_kw)
        typical = self._trial(size_kw, on_progress, days.typical)
        if typical.fault:
            return typical
        hardest = self._trial(size_kw, on_progress, days.hardest)
        return hardest if hardest.share is None else typical

    def _trial(self, size_kw: float, on_progress: OnProgress, chosen: Flags | None = None) -> _Trial:
        growth = self._growth
        site = growth.site(size_kw)
        clock = clock_of(site)
        states = SteadyStates(site)
        stepper = Stepper(self._controller, states)
        stage = f"hosting, {self._name}, {'trial' if chosen is None else 'sample'} of {size_kw:,.1f} kW"
        sums = None
        for window in self._timetable.windows(self._edges_s, chosen=chosen, are_slow=stepper.is_simulated):
            totals = window_totals(stepper.through(growth.window(window, size_kw)), states)
            edges_s = np.append(window.starts_s, window.starts_s[-1] + 3600 * window.hours[-1])
            if fault := ControllerResult(totals, site=site, edges_s=edges_s, clock=clock).first_violation:
                return _Trial(size_kw, share=None, fault=fault)
            sums = sums.plus(totals.sums) if sums else totals.sums
            on_progress(stage, (edges_s[-1] - self._edges_s[0]) / np.ptp(self._edges_s))
        assert sums
        # A small new system must not lose most of its energy unseen among the large old ones.
        groups = (states.devices.have_role(growth.role) & ~states.devices.is_charger, growth.growing)
        share = max(float(sums.withheld_kwh @ each / (sums.wished_kwh @ each or 1.0)) for each in groups)
        verb = "curtailed" if growth.role == "pv" else "deferred"
        fault = f"more than {100 * self._max_share:g}% is {verb}" if share > self._max_share else None
        return _Trial(size_kw, share=share, fault=fault)
