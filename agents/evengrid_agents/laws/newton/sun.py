"""What the sun would allow a PV inverter, which does not say.

Below its ceiling, that is what it delivers. At its ceiling, it is what was last seen, and once the ceiling
has risen to that, a step more.
"""

from evengrid_agents.laws.newton.gauge import Gauge
from evengrid_agents.laws.newton.power import FOLLOWING, SAME, STUCK
from evengrid_grid.numeric import clamp

# As shares of the rating.
FIRST_PROBE = 0.03
"""Each further step is three times the last. The other devices count on a step, so the first is small."""
PEEP = 5e-5
"""Reactive power leaves the inverter this much, so that a rising sun can be seen."""


class Sun:
    def __init__(self, output: Gauge, rated_kva: float) -> None:
        self.kw = 0.0
        self.is_known = False
        """The inverter has shown it, and has not been held back since."""
        self.seen_kw = 0.0
        """The most that it has delivered since it last showed the sun."""
        self._output = output
        self._rated_kva = rated_kva
        self._probe = FIRST_PROBE

    @property
    def usable_kva(self) -> float:
        """Of the rating, by the solve."""
        rated_kva = self._rated_kva
        if self.kw >= (1 - FOLLOWING) * rated_kva:
            return rated_kva
        return rated_kva - min(PEEP * rated_kva + 4 * self._output.error, FOLLOWING * rated_kva)

    def follow(self, ceiling_kw: float, *, has_settled: bool, slack_kw: float = 0.0) -> None:
        """A real inverter's ceiling was meant, or is filled, `slack_kw` higher than it was written."""
        rated_kva = self._rated_kva
        output = self._output
        p_kw = clamp(output.value, 0.0, rated_kva)
        self.seen_kw = max(self.seen_kw, p_kw)
        clear_kw = PEEP * rated_kva / 2 if self.is_known else FOLLOWING * rated_kva + 4 * output.error
        if not has_settled or p_kw > ceiling_kw + STUCK * rated_kva:
            self.kw = max(self.kw, p_kw - 4 * output.noise)
        elif p_kw < ceiling_kw - clear_kw or ceiling_kw >= rated_kva:
            self.kw = self.seen_kw = p_kw
            self.is_known = True
            self._probe = FIRST_PROBE
        else:
            self.is_known = False
            meant_kw = ceiling_kw + slack_kw
            if self.kw <= meant_kw + SAME * rated_kva:
                self.kw = min(meant_kw + self._probe * rated_kva, rated_kva)
                self._probe = min(3 * self._probe, 1.0)
