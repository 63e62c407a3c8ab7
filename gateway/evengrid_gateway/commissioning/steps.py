"""The readings around a step that is taken and taken back several times, and what they show in common."""

import math
import statistics
from collections.abc import Sequence
from typing import Literal, NamedTuple

from evengrid_gateway.commissioning.bench import Averaged, Readings

Quantity = Literal["p_kw", "q_kvar", "voltage_pu"]
SURE_ERRORS = 3.0
"""A result counts as sure at this many standard errors."""
STEADY = 0.25
"""A meter's answer is clear if it is sure to within this share of the step."""


class StepEdge(NamedTuple):
    """The readings on both sides of one change, whichever of them came first."""

    without_step: Readings
    with_step: Readings

    def change(self, name: str, quantity: Quantity) -> Averaged | None:
        start, end = (getattr(each.get(name), quantity, None) for each in self)
        return Averaged(end.mean - start.mean, math.hypot(start.error, end.error)) if start and end else None


def consensus(values: Sequence[Averaged]) -> Averaged | None:
    """The median and its error. A load that switches during one edge leaves both as they are."""
    if len(values) < 2:
        return None
    median = statistics.median(each.mean for each in values)
    # Of three values, one is the median itself, so the upper of the middle deviations is taken.
    deviation = statistics.median_high(sorted(abs(each.mean - median) for each in values)[len(values) % 2 :])
    noise = statistics.median(each.error for each in values)
    return Averaged(median, error=max(1.5 * deviation, noise) / math.sqrt(len(values)))


class Step(NamedTuple):
    quantity: Quantity
    asked: float
    """The kW or kvar more that the device was asked to deliver."""
    edges: list[StepEdge]

    def change(self, name: str, quantity: Quantity | None = None) -> Averaged | None:
        return consensus(
            [each for edge in self.edges if (each := edge.change(name, quantity or self.quantity))]
        )

    def unclear(self, meters: Sequence[str]) -> list[str]:
        """Those of the meters at which other changes hide whether they answer."""
        changes = {name: self.change(name) for name in meters}
        return [
            name
            for name, each in changes.items()
            if each and SURE_ERRORS * each.error > STEADY * abs(self.asked)
        ]

    @property
    def unit(self) -> str:
        return "kW" if self.quantity == "p_kw" else "kvar"
