"""A device's active or reactive power, on its way to what was asked of it."""

import math

from evengrid_agents.laws.newton.gauge import Gauge

# As shares of a device's size.
SAME = 1e-6
ARRIVED = 3e-4
FOLLOWING = 0.01
"""A settled device this near its set-point counts as at it. So its meter's noise and bias drop out."""
STUCK = 0.05
LEAST_MISS = 0.002


class Power:
    def __init__(self, reading: float) -> None:
        self.gauge = Gauge(reading)
        self.settled_s = -math.inf
        self.is_stuck = False
        self.resting_s = math.inf
        """From then on its set-point has hardly changed, and it has not closed in on it."""
        self._resting_goal = math.nan
        self.miss = 0.0
        """By how much a real device has been seen to miss its set-point. The gauge leaves this out."""
        self._goal = math.nan

    def read(self, reading: float, *, goal: float | None, size: float, still_s: float) -> None:
        """A device that is slower than its nameplate says has until `still_s`, as long as it moves."""
        gauge = self.gauge
        if goal is None and self.miss:
            gauge.shift(self.miss)
            self.miss = 0.0
        reading -= self.miss
        gain = abs(goal - gauge.latest) - abs(goal - reading) if goal is not None else 0.0
        if gain > ARRIVED * size + 5 * gauge.noise and abs(reading - (goal or 0.0)) > ARRIVED * size:
            self.settled_s = max(self.settled_s, still_s)
        if goal is None:
            self.resting_s = math.inf
            self._resting_goal = math.nan
        elif gain > abs(goal - reading) / 3 or not abs(goal - self._resting_goal) <= FOLLOWING * size:
            self.resting_s = still_s
            self._resting_goal = goal
        gauge.read(reading)

    def allow_for_miss(self, goal: float, *, size: float) -> None:
        """It has settled. The solves then take it to be at its goal, and steer by the lines' meters."""
        more = self.gauge.value - goal
        if not self.is_near(goal, LEAST_MISS * size) and abs(self.miss + more) <= STUCK * size:
            self.miss += more
            self.gauge.shift(-more)

    def head_for(self, goal: float, *, move: float, size: float, settled_s: float) -> None:
        """The time does not start again for a device that has yet to make its last move the same way."""
        owed = self._goal - (goal - move)
        is_the_same = owed * move > 0 and STUCK * size < abs(move) < abs(owed) + STUCK * size
        self._goal = goal
        if not is_the_same:
            self.settled_s = settled_s
            self.gauge.expect(move)

    def is_near(self, goal: float, within: float) -> bool:
        return abs(self.gauge.value - goal) <= within + 4 * self.gauge.error
