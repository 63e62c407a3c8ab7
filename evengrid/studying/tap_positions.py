"""The positions of the tap changers through a window of steps, each of which follows from the step before.

Like the devices' energy, they are guessed, and then the steps that they leave in doubt are solved again.
"""

import copy

import numpy as np

from evengrid.studying.time_steps import TimeSteps, Window
from evengrid_grid.arrays import Flags, Indices, Vector
from evengrid_grid.network import Network
from evengrid_plant.tap_control import Positions, TapControl


class TapPositions:
    def __init__(self, network: Network) -> None:
        self._changers = list(network.tap_changers.values())
        self._at_end = TapControl(self._changers)

    def begin(self, window: Window, steps: TimeSteps) -> None:
        """Go on to the next window, and guess that no tap moves in it."""
        self._at_start = self._at_end
        self._spans_s = (3600 * window.hours[:, 0]).tolist()
        self._known: list[dict[Positions, list[float]]] = [{} for _ in self._spans_s]
        """For each step, the regulated voltages at the positions that it has been solved at."""
        self._latest: dict[int, tuple[Positions, list[float]]] = {}
        self.operations: Indices = np.zeros_like(steps.taps)
        """How often each tap changer moves in each step."""
        steps.taps[:] = self._at_start.positions

    def learn(self, rows: Indices, *, taps: Indices, regulated_pu: Vector) -> None:
        for row, positions, voltages_pu in zip(
            rows.tolist(), taps.tolist(), regulated_pu.tolist(), strict=True
        ):
            self._known[row][tuple(positions)] = voltages_pu
            self._latest[row] = (tuple(positions), voltages_pu)

    def carry(self, steps: TimeSteps, *, is_outdated: Flags) -> Flags:
        """Write the positions into `steps`. Returns the steps that must be solved at them.

        A step that passes a position at which it has not been solved gets that one. `is_outdated` marks
        those whose offers have changed, so that what is known of them is only a guess from now on.
        """
        is_due = np.zeros(len(steps), dtype=bool)
        if not self._changers:
            return is_due
        control = self._at_end = copy.deepcopy(self._at_start)
        counts = [list(control.operations)]
        taps = []
        for row, span_s in enumerate(self._spans_s):
            if is_outdated[row]:
                self._known[row] = {}
            guessed: list[Positions] = []
            control.run(lambda positions: self._voltages_pu(row, positions, guessed), span_s)  # noqa: B023
            taps.append(guessed[0] if guessed else control.positions)
            counts.append(list(control.operations))
            is_due[row] = bool(guessed) or taps[-1] != self._latest[row][0]
        steps.taps[:] = taps
        self.operations = np.diff(counts, axis=0)
        return is_due

    def _voltages_pu(self, row: int, positions: Positions, guessed: list[Positions]) -> list[float]:
        """The step's voltages at these positions, which are added to `guessed` if they are not known."""
        if known_pu := self._known[row].get(positions):
            return known_pu
        guessed.append(positions)
        solved_at, solved_pu = self._latest[row]
        return [
            voltage_pu * changer.ratio(before) / changer.ratio(after)
            for changer, voltage_pu, before, after in zip(
                self._changers, solved_pu, solved_at, positions, strict=True
            )
        ]
