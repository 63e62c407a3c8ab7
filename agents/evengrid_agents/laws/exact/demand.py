"""What a bus draws, as steady as its meter allows, so that noise starts no solve."""

import math
from collections.abc import Collection

from evengrid_broker.protocol.messages import Meter

MEMORY = 50
"""Readings that an average spans."""
JUMP_SIGMAS = 6.0
CHANGE_SIGMAS = 3.0


class Demand:
    """The load, plus whatever leaves through lines to neighbours that are out of touch.

    The noise is measured, not configured: output, load and line flows must add up, and the amount by
    which they fail to is the meter's error.
    """

    def __init__(self) -> None:
        self.value_kw = 0.0
        self._meter: Meter | None = None
        self._boundary: Collection[str] = ()
        self._variance = 0.0
        self._readings = 0
        self._averaged = 0

    @property
    def tolerance_kw(self) -> float:
        """A change of no more than this may be noise."""
        sigmas = max(JUMP_SIGMAS / math.sqrt(self._averaged or 1), CHANGE_SIGMAS)
        return sigmas * self._sigma_kw

    @property
    def _sigma_kw(self) -> float:
        return math.sqrt(self._variance * (1 + len(self._boundary)))

    def read(self, meter: Meter, boundary: Collection[str]) -> None:
        if meter is self._meter and boundary == self._boundary:
            return
        if meter is not self._meter:
            unbalanced_kw = meter.output_kw - meter.load_kw - sum(meter.flows_kw.values())
            self._readings = min(self._readings + 1, MEMORY)
            self._variance += (unbalanced_kw**2 / (2 + len(meter.flows_kw)) - self._variance) / self._readings
        drawn_kw = meter.load_kw + sum(meter.flows_kw[name] for name in boundary)
        if boundary != self._boundary or abs(drawn_kw - self.value_kw) > JUMP_SIGMAS * self._sigma_kw:
            self._averaged = 0
        self._meter = meter
        self._boundary = boundary
        self._averaged = min(self._averaged + 1, MEMORY)
        self.value_kw = drawn_kw + (self.value_kw - drawn_kw) * (1 - 1 / self._averaged)
