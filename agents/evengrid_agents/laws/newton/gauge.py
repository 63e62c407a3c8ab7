"""One metered quantity. It finds out for itself whether its meter is noisy, and only then averages."""

import math

from evengrid_grid.numeric import clamp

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
