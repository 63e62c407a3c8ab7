"""What a device's meter tells of it: how it follows a set-point, and how much power PV has available."""

import math

from evengrid_agents.laws.newton.measurement import MeasurementFilter
from evengrid_agents.laws.newton.recent_range import HOLD_S, RecentMaximum
from evengrid_grid.numeric import Span, clamp

# The constants below are shares of a device's size.
FIRST_PROBE = 0.03
"""The first probing step. It is small, since other devices count on it; each further one is tripled."""
RESERVE = 5e-5
"""Reactive power leaves this much of the rating unused, so that a rise in available power shows."""
SAME = 1e-6
ARRIVED = 3e-4
FOLLOWING = 0.01
"""A settled device this near its set-point counts as at it. So its meter's noise and bias drop out."""
STUCK = 0.05
LEAST_MISS = 0.002


class AvailablePowerEstimator:
    """Estimates the power that a PV inverter could deliver, which it does not report.

    Below its ceiling, that is its output. At its ceiling, it is the value that was last seen, and once the
    ceiling has risen to that, a probing step more.
    """

    def __init__(self, output: MeasurementFilter, rated_kva: float) -> None:
        self.kw = 0.0
        self.is_known = False
        """True if the inverter has shown its available power, and has not been curtailed since."""
        self.seen_kw = 0.0
        """The highest output since the inverter last showed its available power."""
        self.presumed_kw = 0.0
        """The estimate when it last stood at its ceiling. A cloud does not disprove it."""
        self._presumed_under_kw = 0.0
        self._clock_s = 0.0
        self._presumed_until_s = math.inf
        self._shown_kw = math.inf
        self._output = output
        self._rated_kva = rated_kva
        self._probe = FIRST_PROBE

    @property
    def bounds_kw(self) -> Span:
        """What is known of the available power. At its ceiling, it counts as no less than it last showed."""
        if self.is_known:
            return Span(low=self.kw, high=self.kw)
        return Span(
            low=min(self._output.value, self.kw), high=clamp(self._shown_kw, self.kw, self._rated_kva)
        )

    @property
    def usable_kva(self) -> float:
        """The part of the inverter's rating that a solve may use."""
        rated_kva = self._rated_kva
        if self.kw >= (1 - FOLLOWING) * rated_kva:
            return rated_kva
        return rated_kva - min(RESERVE * rated_kva + 4 * self._output.error, FOLLOWING * rated_kva)

    def follow(
        self, ceiling_kw: float, recent: RecentMaximum, *, has_settled: bool, slack_kw: float = 0.0
    ) -> None:
        """Update the estimate. A real inverter's ceiling may lie `slack_kw` above the written one."""
        rated_kva = self._rated_kva
        output = self._output
        p_kw = clamp(output.value, 0.0, rated_kva)
        self.seen_kw = max(self.seen_kw, p_kw)
        is_as_shown = self.is_known or abs(p_kw - self._shown_kw) < RESERVE * rated_kva / 4
        clear_kw = RESERVE * rated_kva / 2 if is_as_shown else FOLLOWING * rated_kva + 4 * output.error
        if not has_settled or p_kw > ceiling_kw + STUCK * rated_kva:
            self.kw = max(self.kw, p_kw - 4 * output.noise)
        elif p_kw < ceiling_kw - clear_kw or ceiling_kw >= rated_kva:
            self.kw = self.seen_kw = self._shown_kw = p_kw
            self.is_known = True
            self._probe = FIRST_PROBE
            self._review_presumption(recent, ceiling_kw)
        else:
            self.is_known = False
            meant_kw = ceiling_kw + slack_kw
            if self.kw <= meant_kw + SAME * rated_kva:
                # A sun that has just come out probably goes on rising.
                self.kw = min(meant_kw + max(self._probe * rated_kva, recent.growth), rated_kva)
                self._probe = min(3 * self._probe, 1.0)
            self.presumed_kw = max(self.presumed_kw, self.kw)
            self._presumed_under_kw = p_kw

    def presume_rating(self) -> None:
        """Presume the full rating for a while, if a ceiling hides the sun."""
        if not self.is_known:
            self.presumed_kw = self._rated_kva
            self._presumed_until_s = self._clock_s + HOLD_S

    def advance(self, clock_s: float) -> None:
        """A ceiling can never disprove a presumption, so one that has stood under it for long is dropped."""
        self._clock_s = clock_s
        if self.is_known:
            self._presumed_until_s = clock_s + HOLD_S
        elif clock_s > self._presumed_until_s:
            self.presumed_kw = self.kw

    def _review_presumption(self, recent: RecentMaximum, ceiling_kw: float) -> None:
        """Drop the presumption once the output stays below a higher ceiling, or that sun is forgotten."""
        near_kw = FOLLOWING * self._rated_kva + 4 * self._output.noise
        old_kw = self._presumed_under_kw
        is_forgotten = recent.value < old_kw - near_kw
        has_passed = recent.value > old_kw + near_kw or self.kw > old_kw - near_kw
        is_raised = ceiling_kw > old_kw + FIRST_PROBE * self._rated_kva / 2
        if is_forgotten or (has_passed and is_raised and not recent.growth):
            self.presumed_kw = 0.0


class PowerTracker:
    """Tracks a device's active or reactive power on its way to the set-point."""

    def __init__(self, reading: float) -> None:
        self.measured = MeasurementFilter(reading)
        self.settled_s = -math.inf
        self.is_stuck = False
        self.resting_s = math.inf
        """The time from which the set-point has hardly changed, and the device has not closed in on it."""
        self._resting_goal = math.nan
        self.miss = 0.0
        """The offset by which a real device has been seen to miss its set-point. The filter leaves it out."""
        self._goal = math.nan

    def read(self, reading: float, *, goal: float | None, size: float, still_s: float) -> None:
        """Take a reading. A device that still moves has until `still_s`, whatever its nameplate says."""
        measured = self.measured
        if goal is None and self.miss:
            measured.shift(self.miss)
            self.miss = 0.0
        reading -= self.miss
        gain = abs(goal - measured.latest) - abs(goal - reading) if goal is not None else 0.0
        if gain > ARRIVED * size + 5 * measured.noise and abs(reading - (goal or 0.0)) > ARRIVED * size:
            self.settled_s = max(self.settled_s, still_s)
        if goal is None:
            self.resting_s = math.inf
            self._resting_goal = math.nan
        elif gain > abs(goal - reading) / 3 or not abs(goal - self._resting_goal) <= FOLLOWING * size:
            self.resting_s = still_s
            self._resting_goal = goal
        measured.read(reading)

    def allow_for_miss(self, goal: float, *, size: float) -> None:
        """Take a settled device's small miss as an offset. Solves then rely on the lines' meters for it."""
        more = self.measured.value - goal
        if not self.is_near(goal, LEAST_MISS * size) and abs(self.miss + more) <= STUCK * size:
            self.miss += more
            self.measured.shift(-more)

    def head_for(self, goal: float, *, move: float, size: float, settled_s: float) -> None:
        """Begin a move. The settling time does not restart if the last move that way is still to come."""
        owed = self._goal - (goal - move)
        is_the_same = owed * move > 0 and STUCK * size < abs(move) < abs(owed) + STUCK * size
        self._goal = goal
        if not is_the_same:
            self.settled_s = settled_s
            self.measured.expect(move)

    def is_near(self, goal: float, within: float) -> bool:
        return abs(self.measured.value - goal) <= within + 4 * self.measured.error
