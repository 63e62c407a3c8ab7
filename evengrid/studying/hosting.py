"""How much PV or flexible load a site can take under a controller, found by trying sizes over the period."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from evengrid.studying.account import Account
from evengrid.studying.growth import Growth
from evengrid.studying.ledger import ledger_of
from evengrid.studying.period import clock_of
from evengrid.studying.steady_states import SteadyStates
from evengrid.studying.stepping import Stepper
from evengrid.studying.timetable import Timetable
from evengrid_plant.arrays import Vector

PRECISION = 0.01
"""The size that fails is at most this share above the one that is reported."""
LEAST = 1e-3
"""As a share of the first size that is tried: less than this counts as none."""
MOST = 256
"""As a multiple of that size. The search gives up there."""
USUAL_TRIALS = 8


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


class HostingSearch:
    """It takes for granted that more never helps."""

    def __init__(
        self,
        growth: Growth,
        timetable: Timetable,
        edges_s: Vector,
        *,
        max_share: float,
        on_progress: Callable[[float], None],
    ) -> None:
        """`on_progress` gets a guess at the share of one search that is done."""
        self._growth = growth
        self._timetable = timetable
        self._edges_s = edges_s
        self._max_share = max_share
        self._on_progress = on_progress
        self._first_kw = growth.present_kw or growth.line_kva / 2

    def capacity(self, controller: str) -> Capacity:
        passed = failed = None
        size_kw: float | None = self._first_kw
        count = 0
        while size_kw:
            trial = self._trial(controller, size_kw, count=count)
            if trial.fault:
                failed = trial
            else:
                passed = trial
            count += 1
            size_kw = self._next_kw(passed, failed, count=count)
        return Capacity(
            total_kw=passed.size_kw if passed else None,
            added_kw=max(passed.size_kw - self._growth.present_kw, 0.0) if passed else 0.0,
            withheld_share=passed.share if passed else None,
            limited_by=failed.fault if failed else None,
        )

    def _next_kw(self, passed: _Trial | None, failed: _Trial | None, *, count: int) -> float | None:
        if not failed:
            assert passed
            return 2 * passed.size_kw if passed.size_kw < MOST * self._first_kw else None
        if not passed:
            least_kw = LEAST * self._first_kw
            return None if failed.size_kw <= least_kw else failed.size_kw / 2 if count < 3 else least_kw
        low_kw = passed.size_kw
        high_kw = failed.size_kw
        if high_kw <= (1 + PRECISION) * low_kw:
            return None
        if failed.share is None or not passed.share or count > USUAL_TRIALS:
            return math.sqrt(low_kw * high_kw)
        # What is withheld grows about as the square of the excess, so its root is nearly straight.
        low, high, goal = np.sqrt([passed.share, failed.share, self._max_share]).tolist()
        guess_kw = low_kw + (high_kw - low_kw) * (goal - low) / (high - low)
        margin = 1 + 0.9 * PRECISION
        return float(min(max(guess_kw, low_kw * margin), high_kw / margin))

    def _trial(self, controller: str, size_kw: float, *, count: int) -> _Trial:
        growth = self._growth
        site = growth.site(size_kw)
        clock = clock_of(site)
        states = SteadyStates(site)
        stepper = Stepper(controller, states)
        sums = None
        done = 0
        for window in self._timetable.windows(self._edges_s):
            ledger = ledger_of(stepper.through(growth.window(window, size_kw)), site, states.fleet)
            edges_s = self._edges_s[done : done + len(window.hours) + 1]
            if fault := Account(ledger, site=site, edges_s=edges_s, clock=clock).first_violation:
                return _Trial(size_kw, share=None, fault=fault)
            sums = sums.plus(ledger.sums) if sums else ledger.sums
            done += len(window.hours)
            self._on_progress((count + done / len(self._edges_s)) / max(USUAL_TRIALS, count + 2))
        assert sums
        # A small new system must not lose most of its energy unseen among the large old ones.
        groups = (states.fleet.are(growth.kind), growth.growing)
        share = max(float(sums.withheld_kwh @ each / (sums.wished_kwh @ each or 1.0)) for each in groups)
        verb = "curtailed" if growth.kind == "pv" else "deferred"
        fault = f"more than {100 * self._max_share:g}% is {verb}" if share > self._max_share else None
        return _Trial(size_kw, share=share, fault=fault)
