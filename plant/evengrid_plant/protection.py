"""An inverse-time overload relay on every line. Its heat rises in overload, and at 1 it trips."""

import numpy as np

from evengrid_grid.arrays import Vector
from evengrid_grid.limits import OVERLOAD
from evengrid_grid.schema.parts import Relay

HEAT_AFTER_A_TRIP = 0.99
"""The most that the other relays keep. One in series then trips only if its overload lasts."""


class Relays:
    def __init__(self, setting: Relay, line_count: int) -> None:
        self._setting = setting
        self._heat: Vector = np.zeros(line_count)

    @property
    def are_cold(self) -> bool:
        return not self._heat.any()

    def heat(self, step_s: float, loading: Vector) -> None:
        excess = loading / self._setting.pickup - OVERLOAD
        # Even a step of no length leaves a trace, so that an overloaded grid is never at rest.
        self._heat = np.maximum(self._heat + excess * max(step_s, 1e-9) / self._setting.trip_s, 0.0)

    def trip(self) -> int | None:
        """The line to open now, if any. Only the hottest: that may relieve the others in series with it."""
        if self._heat.max(initial=0.0) < 1:
            return None
        line = int(self._heat.argmax())
        self._heat = np.minimum(self._heat, HEAT_AFTER_A_TRIP)
        self._heat[line] = 0.0
        return line
