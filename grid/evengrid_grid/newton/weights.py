"""What each aim is worth. All of it follows from the island's own size and costs, so users tune nothing.

Power counts as a share of all the devices' sizes together, and cost as a multiple of the cheapest device's.
So a house and a feeder give the same numbers, and moving every device all the way costs about `spread`.
"""

from evengrid_grid.minimax.values import WireArray
from evengrid_grid.numeric import Num, Real, clamp

LIMIT_OVER_COST = 500.0
"""All the devices would move all the way to take 0.002 off one line's loading above the limit."""
VOLTAGE_OVER_LIMIT = 1000.0
"""A per unit of voltage against a unit of loading."""
OVERLOAD_OVER_VOLTAGE = 20.0
VOLTAGE_OVER_RELIEF = 5.0
"""A higher voltage lowers the current of an overloaded line a little. That alone ranks below the band, so
that a hopeless line does not drive buses out of it."""
LINES_AT_FACE_VALUE = 20
"""One move can change every line and bus. So on a larger island each aim stands further above the next."""
MOST_CROWDED = 10.0
"""Further apart than this, they cost more iterations than they are worth."""
LINE_WEIGHT = 0.3
FAIRNESS = 0.03
"""A kilowatt costs this much more once a device has moved by its whole size. So equals share by size,
unless the physics favours one by more than this. That adds at most a quarter of it to the cost."""
KVAR_COST = 1e-3
"""Of the first kvar. It is enough to leave an inverter alone that would hardly help."""
KVAR_FAIRNESS = 1e-2
WIDEST_SPREAD = 1e3
"""A cheaper device counts as costing this much less than the dearest, so that it still seeks its wish."""


class Scale(WireArray, frozen=True):
    """The island as a whole, or the subtree of a bus."""

    size_kva: Real = 0.0
    lines: int = 0
    cheapest: Real = 1e30
    dearest: Real = 0.0

    def plus(self, other: "Scale") -> "Scale":
        return Scale(
            size_kva=self.size_kva + other.size_kva,
            lines=self.lines + other.lines,
            cheapest=min(self.cheapest, other.cheapest),
            dearest=max(self.dearest, other.dearest),
        )

    def is_like(self, other: "Scale") -> bool:
        """The weights of one will do for the other."""
        has_same_costs = self.cheapest == other.cheapest and self.dearest == other.dearest
        return (
            has_same_costs
            and self.lines == other.lines
            and self.size_kva / 2 <= other.size_kva <= 2 * self.size_kva
        )


class Weights:
    def __init__(self, scale: Scale, *, limit: float, fairness: float = FAIRNESS) -> None:
        """A `limit` of 0 is minimax."""
        dearest = scale.dearest or 1.0
        crowd = clamp(scale.lines / LINES_AT_FACE_VALUE, 1.0, MOST_CROWDED)
        self.scale = scale
        self.base_kva = scale.size_kva or 1.0
        self.base_cost = max(min(scale.cheapest, dearest), dearest / WIDEST_SPREAD)
        self.fairness = fairness
        self.limit = min(limit, 1.0)
        self.spread = dearest / self.base_cost
        self.above_limit = LIMIT_OVER_COST * self.spread
        self.outside_band = self.above_limit * VOLTAGE_OVER_LIMIT * crowd
        self.relief = self.outside_band / VOLTAGE_OVER_RELIEF
        self.overload = self.outside_band * OVERLOAD_OVER_VOLTAGE
        self.strongest_mu = self.overload * max(scale.lines, 1)
        """A barrier of this strength is a match for a hopeless line."""

    def of_line(self, capacity_kva: Num) -> Num:
        """A barrier's weight goes by size, like a device's, so that all keep alike far from their bounds."""
        return LINE_WEIGHT * capacity_kva / (capacity_kva + self.base_kva)
