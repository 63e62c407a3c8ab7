"""The timers of a site's tap changers, which the plant, `solve` and studies all run."""

import math
from collections.abc import Callable, Sequence

from evengrid_grid.schema.tap_changer import TapChanger

Positions = tuple[int, ...]
"""The position of each tap changer, in the order of the lines."""
ROUNDING_S = 1e-6


class TapControl:
    """Each tap changer steps once its voltage has been on one side of its band for its delay.

    Times are seconds of the scenario's clock.
    """

    def __init__(self, changers: Sequence[TapChanger]) -> None:
        self._changers = changers
        self.positions: Positions = tuple(each.position for each in changers)
        self.operations = [0] * len(changers)
        self._moves = [0] * len(changers)
        self._left_s = [math.inf] * len(changers)

    @property
    def due_in_s(self) -> float:
        """The time until the next step, if the voltages stay as they are."""
        return max(min(self._left_s, default=math.inf), 0.0)

    def watch(self, voltages_pu: Sequence[float]) -> None:
        """Take each changer's voltage, which is 0 for one that cannot regulate now."""
        for i, changer in enumerate(self._changers):
            move = changer.move(self.positions[i], voltages_pu[i])
            if move != self._moves[i]:
                self._moves[i] = move
                self._left_s[i] = changer.delay_s if move else math.inf

    def wait(self, span_s: float) -> Positions:
        """Let time pass, and take the steps that are due by then. Returns the new positions."""
        positions = list(self.positions)
        for i, move in enumerate(self._moves):
            self._left_s[i] -= span_s
            if self._left_s[i] <= ROUNDING_S:
                positions[i] += move
                self.operations[i] += 1
                self._moves[i] = 0
                self._left_s[i] = math.inf
        self.positions = tuple(positions)
        return self.positions

    def run(self, voltages_at: Callable[[Positions], Sequence[float]], span_s: float = math.inf) -> None:
        """Go through a time in which only the taps change. The last call of `voltages_at` is at its end."""
        visited = set()
        while True:
            self.watch(voltages_at(self.positions))
            due_in_s = self.due_in_s
            if due_in_s == math.inf or self.positions in visited:  # to go on would be to go round for ever
                return
            if due_in_s >= span_s:
                self._left_s = [each - span_s for each in self._left_s]
                return
            visited.add(self.positions)
            self.wait(due_in_s)
            span_s -= due_in_s
