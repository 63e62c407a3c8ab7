"""How much PV or flexible load a site can take under a controller, found by trying sizes over the period."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from evengrid.runs.clock import DAY_S
from evengrid.studying.account import ControllerResult
from evengrid.studying.growth import Growth
from evengrid.studying.ledger import ledger_of
from evengrid.studying.period import clock_of
from evengrid.studying.steady_states import SteadyStates
from evengrid.studying.stepping import Stepper
from evengrid.studying.timetable import Timetable
from evengrid_grid.arrays import Vector

PRECISION = 0.01
"""The size that fails is at most this share above the one that is reported."""
LEAST = 1e-3
"""As a share of the first size that is tried: less than this counts as none."""
MOST = 256
"""As a multiple of that size. The search gives up there."""
USUAL_TRIALS = 8
SAMPLE_EVERY = 11
"""Days. Where a trial is slow, a search on such a sample finds where to begin, so that few need be whole."""
SAMPLE_FROM_DAYS = 60


@dataclass(frozen=True, kw_only=True)
class Capacity:
    total_kw: float | None
    """The largest size that passed. None if the site fails even with next to none."""
    added_kw: float
    """Beyond the present size; 0 if that fails already."""
    withheld_share: float | None
    """Of the energy, at that size."""
    limited_by: str | None
    """What goes wrong at a size 1% larger. None if no limit was found."""

    def as_json(self) -> dict[str, Any]:
        return dict(vars(self))


class _Trial(NamedTuple):
    size_kw: float
    share: float | None
    """Withheld; None if a violation cut the trial short."""
    fault: str | None


class _Bracket(NamedTuple):
    passed: _Trial | None = None
    failed: _Trial | None = None

    @property
    def slope(self) -> float | None:
        """What is withheld grows about as the square of the excess, so its root is nearly straight."""
        passed, failed = self
        if not (passed and failed and passed.share and failed.share):
            return None
        return (math.sqrt(failed.share) - math.sqrt(passed.share)) / (failed.size_kw - passed.size_kw)


class HostingSearch:
    """It takes for granted that more never helps."""

    def __init__(
        self,
        growth: Growth,
        timetable: Timetable,
        edges_s: Vector,
        *,
        max_share: float,
        on_progress: Callable[[str, float], None],
    ) -> None:
        self._growth = growth
        self._timetable = timetable
        self._edges_s = edges_s
        self._max_share = max_share
        self._on_progress = on_progress
        self._first_kw = growth.present_kw or growth.line_kva / 2

    def capacity(self, controller: str) -> Capacity:
        guide = _Bracket()
        if controller == "newton" and np.ptp(self._edges_s) >= SAMPLE_FROM_DAYS * DAY_S:
            guide = self._search(controller, guide, every=SAMPLE_EVERY)
        passed, failed = self._search(controller, guide, every=1)
        return Capacity(
            total_kw=passed.size_kw if passed else None,
            added_kw=max(passed.size_kw - self._growth.present_kw, 0.0) if passed else 0.0,
            withheld_share=passed.share if passed else None,
            limited_by=failed.fault if failed else None,
        )

    def _search(self, controller: str, guide: _Bracket, *, every: int) -> _Bracket:
        found = _Bracket()
        size_kw: float | None = guide.passed.size_kw if guide.passed else self._first_kw
        count = 0
        while size_kw:
            stage = (
                f"hosting, {controller}, {'sample' if every > 1 else 'trial'} {count + 1}: {size_kw:,.1f} kW"
            )
            trial = self._trial(controller, size_kw, every=every, stage=stage)
            found = found._replace(failed=trial) if trial.fault else found._replace(passed=trial)
            count += 1
            size_kw = self._next_kw(found, trial, count=count, slope=found.slope or guide.slope)
        return found

    def _next_kw(self, found: _Bracket, last: _Trial, *, count: int, slope: float | None) -> float | None:
        passed, failed = found
        low_kw = passed.size_kw if passed else LEAST * self._first_kw
        high_kw = failed.size_kw if failed else MOST * self._first_kw
        if high_kw <= (1 + PRECISION) * low_kw:
            return None
        if slope and last.share and count < USUAL_TRIALS:
            guess_kw = last.size_kw + (math.sqrt(self._max_share) - math.sqrt(last.share)) / slope
            margin = 1 + 0.9 * PRECISION
            return min(max(guess_kw, low_kw * margin), high_kw / margin)
        if not failed:
            return min(2 * low_kw, high_kw)
        if not passed:
            return high_kw / 2 if count < 3 else low_kw
        return math.sqrt(low_kw * high_kw)

    def _trial(self, controller: str, size_kw: float, *, every: int, stage: str) -> _Trial:
        growth = self._growth
        site = growth.site(size_kw)
        clock = clock_of(site)
        states = SteadyStates(site)
        stepper = Stepper(controller, states)
        sums = None
        done = 0
        for whole in self._timetable.windows(self._edges_s):
            window = whole.only((whole.starts_s - self._edges_s[0]) // DAY_S % every == 0)
            done += len(whole.hours)
            if not len(window.hours):
                continue
            ledger = ledger_of(stepper.through(growth.window(window, size_kw)), site, states.fleet)
            edges_s = np.append(window.starts_s, self._edges_s[done])
            if fault := ControllerResult(ledger, site=site, edges_s=edges_s, clock=clock).first_violation:
                return _Trial(size_kw, share=None, fault=fault)
            sums = sums.plus(ledger.sums) if sums else ledger.sums
            self._on_progress(stage, done / len(self._edges_s))
        assert sums
        # A small new system must not lose most of its energy unseen among the large old ones.
        groups = (states.fleet.are(growth.kind), growth.growing)
        share = max(float(sums.withheld_kwh @ each / (sums.wished_kwh @ each or 1.0)) for each in groups)
        verb = "curtailed" if growth.kind == "pv" else "deferred"
        fault = f"more than {100 * self._max_share:g}% is {verb}" if share > self._max_share else None
        return _Trial(size_kw, share=share, fault=fault)
