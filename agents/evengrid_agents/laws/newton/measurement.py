"""Filtering of meter readings, and monitoring of the limits, which decides when to solve again."""

import math
from typing import NamedTuple

from evengrid_broker.protocol.newton import NORMAL, SEVERE, VIOLATED
from evengrid_grid.numeric import Span, clamp

NOISY_ABOVE = 0.5
CLEAN_BELOW = 0.3
"""A meter is judged by the share of its readings that reverse: 2/3 in noise, and about 0 in a ramp."""
REVERSALS_MEMORY = 12
NOISE_MEMORY = 200
SECOND_DIFFERENCE_PER_SIGMA = math.sqrt(6 * 2 / math.pi)
"""The mean size of a second difference of white noise."""
MOST_AVERAGED = 1000
WINDOWS = (1, 4, 16, 64, 256)
CHANGED_BEYOND = 5.0
"""A window's mean that is this many of its standard errors from the average starts the average anew."""
MOVE_UNCERTAINTY = 0.3
ERRORS_OF_MARGIN = 2.5
ERRORS_OF_DRIFT = 4.0
STEPS_OF_MARGIN = 1.5
"""A meter that reads in steps may drift by one before a solve, and is wrong by half of one."""
FEWEST_COUNTED = 64
"""The margin for noise is at most that of this many readings. With fewer it would throw too much away."""
MOST_WIDENING = 64.0
ANGLE_ERROR = 0.05
MOST_MOVE_ERROR = 4.0
"""The margin for the error in a move is at most this many severe violations."""
MOST_UNCHECKED = 10.0
"""The margin for the error in a worst case is at most this many severe violations."""


class MeasurementFilter:
    """Filters one metered quantity. It detects whether the meter is noisy, and only then averages."""

    def __init__(self, reading: float) -> None:
        self.value = reading
        """The best estimate of the quantity."""
        self.latest = reading
        self.noise = 0.0
        """The standard deviation of one reading; 0 for a clean meter."""
        self.count = 1.0
        """The number of readings that `value` is worth."""
        self.resolution = 0.0
        """The step in which a real meter's readings come."""
        self.is_exact = False
        """True if the readings are known to have no noise, however restless the quantity is."""
        self._step = 0.0
        self._last_move = 0.0
        self._reversals = 0.0
        self._second_difference = 0.0
        self._noise_samples = 0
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
                    self._noise_samples = min(self._noise_samples, 8)
                return

    def expect(self, move: float) -> None:
        """Shift the average by a move that is about to happen, and trust it less."""
        if self.noise:
            self.value += move
            self._means = [mean + move for mean in self._means]
            self.inflate_error(move)

    def shift(self, by: float) -> None:
        """Shift the state as if all readings had been higher by this much."""
        self.value += by
        self.latest += by
        self._means = [mean + by for mean in self._means]

    def inflate_error(self, move: float) -> None:
        if self.noise:
            self.count = max(1 / (1 / self.count + (MOVE_UNCERTAINTY * move / self.noise) ** 2), 1.0)

    def _restart(self, value: float, *, count: float) -> None:
        self.value = value
        self.count = count
        self._means = [value] * len(WINDOWS)

    def _judge_noise(self, step: float) -> None:
        difference = abs(step - self._step)
        # A meter that reads in steps repeats itself even in noise, so there a repeat proves little.
        previous = self._last_move if self.resolution else self._step
        self._reversals += ((step * previous < 0) - self._reversals) / REVERSALS_MEMORY
        if not (step or self.resolution):
            self._reversals /= 2
        self._step = step
        self._last_move = step or self._last_move
        self._noise_samples = min(self._noise_samples + 1, NOISE_MEMORY if self.noise else 8)
        # A step in the value must not pass for noise.
        clipped = min(difference, 4 * self._second_difference or difference)
        self._second_difference += (clipped - self._second_difference) / self._noise_samples
        is_noisy = self._reversals > (CLEAN_BELOW if self.noise else NOISY_ABOVE) and not self.is_exact
        self.noise = self._second_difference / SECOND_DIFFERENCE_PER_SIGMA if is_noisy else 0.0


class Tolerances(NamedTuple):
    margin: float
    """The distance inside a limit at which the law aims."""
    notable: float
    """The headroom that a binding limit must regain to be worth a solve."""
    severe: float
    """The violation from which a solve does not wait for the devices to settle."""
    unchecked: float
    """What the margin gains while the law plans for a worst case, which no reading can confirm."""
    move_error: float = 0.0
    """The share of a move by which the law's equations may miss it."""

    def without_angles(self) -> "Tolerances":
        """These for an unbalanced site, where the equations take the phases as 120 degrees apart."""
        return self._replace(move_error=ANGLE_ERROR)


class Prediction(NamedTuple):
    before: float
    after: float
    binds: bool
    margin: float
    limits: Span
    is_worst_case: bool = False
    """True if `after` is the value in a worst case, which the meter need not show."""


class LimitMonitor:
    """Compares a loading, a voltage or the mains' power with its limits and the last solve's prediction."""

    def __init__(self, measured: MeasurementFilter, limits: Span, tolerances: Tolerances) -> None:
        self.measured = measured
        self.limits = limits
        self.tolerances = tolerances
        self._prediction: Prediction | None = None
        self._is_settling = False
        self._has_moved = True
        self._widening = 1.0
        self._unchecked = 0.0
        """The margin for the error in a worst case. It grows by each violation that outlasts a dispatch."""
        self._was_violated = False

    @property
    def margin(self) -> float:
        measured = self.measured
        error = measured.noise / math.sqrt(max(measured.count, FEWEST_COUNTED))
        return (
            self._widening * self.tolerances.margin
            + ERRORS_OF_MARGIN * error
            + STEPS_OF_MARGIN * measured.resolution
            + self._unchecked
            + self._move_error
        )

    @property
    def _move_error(self) -> float:
        """What a move to the limit may miss it by. With this margin, solves close in from the safe side."""
        tolerances = self.tolerances
        if not tolerances.move_error:
            return 0.0
        distance = abs(_beyond(self.measured.value, self.limits))
        return min(tolerances.move_error * distance, MOST_MOVE_ERROR * tolerances.severe)

    @property
    def aim(self) -> Span:
        """The limits, less the margin."""
        limits = self.limits
        margin = min(self.margin, max(limits.high - limits.low, 0.0) / 4)
        return Span(low=limits.low + margin, high=limits.high - margin)

    def tolerated(self, value: float, sign: float, *, is_solved: bool, aim: float | None = None) -> float:
        """The upper or, for a negative `sign`, lower bound for an envelope that starts from `value`.

        That is the aim, or the value if it is beyond that by a reading's error or by a solve's choice.
        """
        if aim is None:
            aim = self.aim.high if sign > 0 else self.aim.low
        leeway = math.inf if is_solved else self.margin + self._notable + 3 * self.measured.error
        return aim + sign * clamp(sign * (value - aim), 0.0, leeway)

    @property
    def _scatter(self) -> float:
        """Solves whose errors make them overshoot each other come to rest once the margin has widened."""
        tolerances = self.tolerances
        return tolerances.notable + (2 * self._widening * tolerances.margin if tolerances.move_error else 0.0)

    @property
    def _notable(self) -> float:
        return self._scatter + self.measured.resolution

    @property
    def excess(self) -> float:
        """How far the quantity is beyond its limits, less the uncertainty of a short average."""
        measured = self.measured
        unsure = 3 * max(measured.error - measured.noise / 10, 0.0)
        return _beyond(measured.value, self.limits) - unsure

    @property
    def alarm(self) -> int:
        excess = self.excess
        if excess > self.tolerances.severe:
            return SEVERE
        return VIOLATED if excess > self.tolerances.margin / 20 else NORMAL

    @property
    def is_stale(self) -> bool:
        """Whether a dispatch should have moved the quantity, and the meter has yet to show any of that."""
        if self._prediction and not self._has_moved:
            move = abs(self.measured.latest - self._prediction.before)
            self._has_moved = move > 3 * self.measured.noise + 1e-9
        return not self._has_moved

    def freeze(self, value: float) -> Prediction:
        """The prediction of no change from the value that a solve takes."""
        last = self._prediction
        # Rounding, or a device's coarse set-points, can leave it a hair beyond its limit time after time.
        if last and last.binds and self.alarm == VIOLATED and self.excess < self._scatter:
            self._widening = 1.0 if self._is_infeasible(last) else min(2 * self._widening, MOST_WIDENING)
        is_violated = self.alarm != NORMAL
        if is_violated and self._was_violated and last and last.is_worst_case and not self._is_settling:
            is_helpable = not self._is_infeasible(last)
            most = MOST_UNCHECKED * self.tolerances.severe
            self._unchecked = min(self._unchecked + is_helpable * self.excess, most)
        self._was_violated = is_violated
        return Prediction(before=value, after=value, binds=False, margin=self.margin, limits=self.limits)

    def expect(self, prediction: Prediction) -> None:
        move = prediction.after - prediction.before
        self._prediction = prediction
        self._is_settling = True
        self._has_moved = prediction.is_worst_case or abs(move) < 8 * self.measured.noise + self._notable
        if prediction.is_worst_case:
            self._unchecked = max(self._unchecked, self.tolerances.unchecked)
        else:
            self._unchecked = 0.0
            self.measured.expect(move)
        if not prediction.binds:
            self._widening = 1.0

    def is_outdated(self, *, has_settled: bool) -> bool:
        prediction = self._prediction
        measured = self.measured
        if not prediction:
            return self.alarm != NORMAL
        if prediction.limits != self.limits:
            return True
        if not has_settled:
            ends = [*self.limits, prediction.before, prediction.after]
            on_the_way = Span(low=min(ends), high=max(ends))
            return _beyond(measured.value, on_the_way) > self.tolerances.severe + 5 * measured.error
        if self._is_settling:
            self._is_settling = False
            measured.inflate_error(prediction.after - prediction.before)
        if not self._is_infeasible(prediction) and self.alarm != NORMAL:
            return True
        notable = self._notable
        has_drifted = abs(measured.value - prediction.after) > notable + ERRORS_OF_DRIFT * measured.error
        has_drifted &= not prediction.is_worst_case
        is_surer = prediction.margin > 1.4 * self.margin + notable and not self._is_infeasible(prediction)
        return (prediction.binds or self._is_infeasible(prediction)) and (has_drifted or is_surer)

    def _is_infeasible(self, prediction: Prediction) -> bool:
        """Whether the last solve could not keep the limit, or not even half of the margin."""
        return _beyond(prediction.after, self.limits) > (-prediction.margin / 2 if prediction.binds else 0.0)


def _beyond(value: float, limits: Span) -> float:
    return max(value - limits.high, limits.low - value)
