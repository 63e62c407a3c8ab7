"""What a bus draws, as steady as its meter allows, so that noise starts no solve.

Output, load and line flows should add up. What they fail to add up by is an imbalance. Its steady part
is load that has no meter of its own. How it jitters from one reading to the next is the meter's noise.
"""

import math
from bisect import bisect_right
from collections import deque
from collections.abc import Collection
from typing import NamedTuple

from evengrid_broker.protocol.messages import Meter

MEMORY = 50
"""The number of readings that an average spans."""
JUMP_SIGMAS = 6.0
CHANGE_SIGMAS = 3.0
STEP_MEDIANS = 10.0
"""A change from one reading to the next of this many times their median is a step, not noise."""


class DemandEstimate(NamedTuple):
    metered_kw: float
    """The load, plus whatever leaves through lines to neighbours that are out of touch."""
    unmetered_kw: float

    @property
    def total_kw(self) -> float:
        return self.metered_kw + self.unmetered_kw


class DemandFilter:
    def __init__(self, resolution_kw: float) -> None:
        """An imbalance below `resolution_kw` counts as rounding."""
        self._resolution_kw = resolution_kw
        self._meter: Meter | None = None
        self._boundary: Collection[str] = ()
        self._metered = _RunningMean()
        self._imbalance = _RunningMean()

    @property
    def drawn(self) -> DemandEstimate:
        imbalance = self._imbalance
        stands_out = abs(imbalance.mean_kw) > imbalance.uncertainty_kw
        return DemandEstimate(
            metered_kw=self._metered.mean_kw, unmetered_kw=imbalance.mean_kw if stands_out else 0.0
        )

    def differs_from(self, earlier: DemandEstimate, *, slack_kw: float) -> bool:
        """Whether either part has changed beyond its own noise, so that neither hides the other's step."""
        return self._metered.differs_from(earlier.metered_kw, slack_kw) or self._imbalance.differs_from(
            earlier.unmetered_kw, slack_kw
        )

    def read(self, meter: Meter, boundary: Collection[str]) -> None:
        if meter is self._meter and boundary == self._boundary:
            return
        if meter is not self._meter:
            imbalance_kw = meter.output_kw - meter.load_kw - sum(meter.flows_kw.values())
            self._imbalance.add(imbalance_kw if abs(imbalance_kw) > self._resolution_kw else 0.0)
        if boundary != self._boundary:
            self._metered.start_over()
        self._meter = meter
        self._boundary = boundary
        # A load may really be restless, so its noise is taken from the imbalance, of which it is one term.
        share = (1 + len(boundary)) / (2 + len(meter.flows_kw))
        self._metered.add(
            meter.load_kw + sum(meter.flows_kw[name] for name in boundary),
            sigma_kw=self._imbalance.sigma_kw * math.sqrt(share),
        )


class _RunningMean:
    """The mean of the readings since the last jump, and their noise."""

    def __init__(self) -> None:
        self.mean_kw = 0.0
        self.sigma_kw = 0.0
        self._count = 0
        self._last_kw: float | None = None
        self._changes_kw: deque[float] = deque(maxlen=MEMORY)

    @property
    def uncertainty_kw(self) -> float:
        """The distance by which noise may have moved the mean."""
        return JUMP_SIGMAS * self.sigma_kw / math.sqrt(self._count or 1)

    def differs_from(self, earlier_kw: float, slack_kw: float) -> bool:
        return (
            abs(self.mean_kw - earlier_kw)
            > max(self.uncertainty_kw, CHANGE_SIGMAS * self.sigma_kw) + slack_kw
        )

    def start_over(self) -> None:
        self._count = 0

    def add(self, reading_kw: float, sigma_kw: float | None = None) -> None:
        """Add a reading. `sigma_kw` is the noise by other evidence, unless the readings are much calmer."""
        if self._last_kw is not None:
            self._changes_kw.append(abs(reading_kw - self._last_kw))
        self._last_kw = reading_kw
        if sigma_kw is None:
            self.sigma_kw = self._jitter_kw()
        else:
            self.sigma_kw = sigma_kw and min(sigma_kw, 2 * self._jitter_kw())
        if abs(reading_kw - self.mean_kw) > JUMP_SIGMAS * self.sigma_kw:
            self._count = 0
        self._count = min(self._count + 1, MEMORY)
        self.mean_kw = reading_kw + (self.mean_kw - reading_kw) * (1 - 1 / self._count)

    def _jitter_kw(self) -> float:
        """The standard deviation of a reading, from the changes between readings less the steps."""
        if not any(self._changes_kw):
            return 0.0
        changes_kw = sorted(self._changes_kw)
        median_kw = changes_kw[(len(changes_kw) - 1) // 2]
        jitters_kw = changes_kw[: bisect_right(changes_kw, STEP_MEDIANS * median_kw)]
        return math.hypot(*jitters_kw) / math.sqrt(2 * len(jitters_kw))
