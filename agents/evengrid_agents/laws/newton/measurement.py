"""One metered quantity. It finds out for itself whether its meter is noisy, and only then averages."""

import math
from typing import NamedTuple

from evengrid_broker.protocol.newton import BROKEN, CALM, GRAVE
from evengrid_grid.numeric import Span, clamp

NOISY_ABOVE = 0.5
CLEAN_BELOW = 0.3
"""Shares of the readings that turn back. In noise two in three do, and in a step or a ramp next to none."""
TURNS_MEMORY = 12
NOISE_MEMORY = 200
BEND_PER_NOISE = math.sqrt(6 * 2 / math.pi)
"""The mean size of a second difference of white noise."""
MOST_AVERAGED = 1000
WINDOWS = (1, 4, 16, 64, 256)
CHANGED_BEYOND = 5.0
"""A window's mean that is this many of its standard errors from the average starts the average anew."""
DOUBT_IN_A_MOVE = 0.3


class Gauge:
    def __init__(self, reading: float) -> None:
        self.value = reading
        """The best estimate."""
        self.latest = reading
        self.noise = 0.0
        """The standard deviation of one reading; 0 for a clean meter."""
        self.count = 1.0
        """How many readings `value` is worth."""
        self.resolution = 0.0
        """Of a real meter, whose readings come in steps."""
        self._step = 0.0
        self._last_move = 0.0
        self._turns = 0.0
        self._bend = 0.0
        self._bends = 0
        self._means = [reading] * len(WINDOWS)

    @property
    def error(self) -> float:
        """The standard error of `value`."""
        return self.noise / math.sqrt(self.count)

    def read(self, reading: float) -> None:
        self._judge_noise(reading - self.latest)
        self.latest = reading
        if not self.noise:
            self._restart(reading, count=1)
            return
        self.count = min(self.count + 1, MOST_AVERAGED)
        self.value += (reading - self.value) / self.count
        for index, window in enumerate(WINDOWS):
            self._means[index] += (reading - self._means[index]) / min(window, self.count)
            mean = self._means[index]
            if abs(mean - self.value) > CHANGED_BEYOND * self.noise / math.sqrt(2 * window - 1):
                self._restart(mean, count=window / 2 + 0.5)
                if window == 1:  # the noise may have changed with the value
                    self._bends = min(self._bends, 8)
                return

    def expect(self, move: float) -> None:
        """The quantity is about to move by this much. The average goes with it, and is trusted less."""
        if self.noise:
            self.value += move
            self._means = [mean + move for mean in self._means]
            self.doubt(move)

    def shift(self, by: float) -> None:
        """As if all its readings had been this much higher."""
        self.value += by
        self.latest += by
        self._means = [mean + by for mean in self._means]

    def doubt(self, move: float) -> None:
        if self.noise:
            self.count = max(1 / (1 / self.count + (DOUBT_IN_A_MOVE * move / self.noise) ** 2), 1.0)

    def _restart(self, value: float, *, count: float) -> None:
        self.value = value
        self.count = count
        self._means = [value] * len(WINDOWS)

    def _judge_noise(self, step: float) -> None:
        bend = abs(step - self._step)
        # A meter that reads in steps repeats itself even in noise, so there a repeat proves little.
        previous = self._last_move if self.resolution else self._step
        self._turns += ((step * previous < 0) - self._turns) / TURNS_MEMORY
        if not (step or self.resolution):
            self._turns /= 2
        self._step = step
        self._last_move = step or self._last_move
        self._bends = min(self._bends + 1, NOISE_MEMORY if self.noise else 8)
        # A step in the value must not pass for noise.
        self._bend += (clamp(bend, 0.0, 4 * self._bend or bend) - self._bend) / self._bends
        is_noisy = self._turns > (CLEAN_BELOW if self.noise else NOISY_ABOVE)
        self.noise = self._bend / BEND_PER_NOISE if is_noisy else 0.0


ERRORS_OF_MARGIN = 2.5
ERRORS_OF_DRIFT = 4.0
STEPS_OF_MARGIN = 1.5
"""A meter that reads in steps may drift by one before a solve, and is wrong by half of one."""
FEWEST_COUNTED = 64
"""The margin for noise is at most that of this many readings. With fewer it would throw too much away."""
MOST_WIDENING = 64.0


class Tolerances(NamedTuple):
    margin: float
    """The law aims this far inside a limit."""
    notable: float
    """A limit that binds and has this much room again is worth a solve."""
    grave: float
    """This far beyond a limit, a solve does not wait for the devices to settle."""


class Plan(NamedTuple):
    before: float
    planned: float
    binds: bool
    margin: float
    limits: Span


class Watch:
    def __init__(self, gauge: Gauge, limits: Span, tolerances: Tolerances) -> None:
        self.gauge = gauge
        self.limits = limits
        self.tolerances = tolerances
        self._plan: Plan | None = None
        self._is_settling = False
        self._has_moved = True
        self._widening = 1.0

    @property
    def margin(self) -> float:
        gauge = self.gauge
        error = gauge.noise / math.sqrt(max(gauge.count, FEWEST_COUNTED))
        return (
            self._widening * self.tolerances.margin
            + ERRORS_OF_MARGIN * error
            + STEPS_OF_MARGIN * gauge.resolution
        )

    @property
    def _notable(self) -> float:
        return self.tolerances.notable + self.gauge.resolution

    @property
    def excess(self) -> float:
        """How far it is beyond its limits, less what a short average cannot be sure of."""
        gauge = self.gauge
        unsure = 3 * max(gauge.error - gauge.noise / 10, 0.0)
        return _beyond(gauge.value, self.limits) - unsure

    @property
    def alarm(self) -> int:
        excess = self.excess
        if excess > self.tolerances.grave:
            return GRAVE
        return BROKEN if excess > self.tolerances.margin / 20 else CALM

    @property
    def is_stale(self) -> bool:
        """A dispatch should have moved it, and its meter has yet to show any of that."""
        if self._plan and not self._has_moved:
            self._has_moved = abs(self.gauge.latest - self._plan.before) > 3 * self.gauge.noise + 1e-9
        return not self._has_moved

    def freeze(self) -> Plan:
        """As a solve takes it."""
        plan = self._plan
        # Rounding, or a device's coarse set-points, can leave it a hair beyond its limit time after time.
        if plan and plan.binds and self.alarm == BROKEN and self.excess < self.tolerances.notable:
            self._widening = min(2 * self._widening, MOST_WIDENING) if not self._is_hopeless(plan) else 1.0
        return Plan(
            before=self.gauge.value,
            planned=self.gauge.value,
            binds=False,
            margin=self.margin,
            limits=self.limits,
        )

    def expect(self, plan: Plan) -> None:
        move = plan.planned - plan.before
        self._plan = plan
        self._is_settling = True
        self._has_moved = abs(move) < 8 * self.gauge.noise + self._notable
        self.gauge.expect(move)
        if not plan.binds:
            self._widening = 1.0

    def is_outdated(self, *, has_settled: bool) -> bool:
        plan = self._plan
        gauge = self.gauge
        if not plan:
            return self.alarm != CALM
        if plan.binds and plan.limits != self.limits:
            return True
        if not has_settled:
            ends = [*self.limits, plan.before, plan.planned]
            on_the_way = Span(low=min(ends), high=max(ends))
            return _beyond(gauge.value, on_the_way) > self.tolerances.grave + 5 * gauge.error
        if self._is_settling:
            self._is_settling = False
            gauge.doubt(plan.planned - plan.before)
        if not self._is_hopeless(plan) and self.alarm != CALM:
            return True
        notable = self._notable
        has_drifted = abs(gauge.value - plan.planned) > notable + ERRORS_OF_DRIFT * gauge.error
        is_surer = plan.margin > 1.4 * self.margin + notable and not self._is_hopeless(plan)
        return (plan.binds or self._is_hopeless(plan)) and (has_drifted or is_surer)

    def _is_hopeless(self, plan: Plan) -> bool:
        """It cannot have its margin, at least."""
        return _beyond(plan.planned, self.limits) > (-plan.margin / 2 if plan.binds else 0.0)


def _beyond(value: float, limits: Span) -> float:
    return max(value - limits.high, limits.low - value)
