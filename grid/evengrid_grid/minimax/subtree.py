"""What a subtree tells its parent in a sweep of the exact law.

On the wire each is an array in the order of its fields, so that order is fixed. They are structs
because a large solve builds hundreds of thousands, and named tuples cost several times as much.
"""

from collections.abc import Iterable
from typing import Literal, NamedTuple

from evengrid_grid.numeric import Real, Span, WireArray, clamp

TOLERANCE = 1e-9
Area = Literal["low", "high"]
"""A set of buses whose suppliers are all at their minimum ("low"), or all at their maximum ("high")."""
CutMark = Literal["", "cut", "low", "high"]
"""An outward pointer to the deciding cut. With "cut" it lies further on, and with "low" or "high" the
receiver's subtree is held at its lowest or highest export."""


class ExportRange(WireArray, frozen=True):
    """The exports that a subtree can manage at one trial, and how they move with its level and offset."""

    low_kw: Real
    low_kw_per_level: Real
    low_kw_per_hz: Real
    high_kw: Real
    high_kw_per_level: Real
    high_kw_per_hz: Real
    need: Real
    """The level that the most demanding cut needs at this offset; 0 if none needs any."""
    need_per_hz: Real


class Preference(WireArray, frozen=True):
    """The export that needs the least redispatch, and that redispatch."""

    export_kw: Real
    export_kw_per_hz: Real
    moved_kw: Real
    moved_kw_per_hz: Real


class Leeway(WireArray, frozen=True):
    """How far external grids can take a subtree's export from the preferred one, with no more redispatch."""

    fall_kw: Real
    fall_kw_per_hz: Real
    rise_kw: Real
    rise_kw_per_hz: Real


class ForcedFlow(NamedTuple):
    """The least that a line can carry, because of the area on one side of it."""

    flow_kw: float
    area: Area
    below: bool
    """Whether the area is the subtree, and not the rest of the island."""


class Balance(WireArray, frozen=True):
    """A subtree's surplus of set-points over loads: at the suppliers' minima, maxima, schedules, and now."""

    least_kw: Real
    most_kw: Real
    scheduled_kw: Real
    present_kw: Real
    droop_kw_per_hz: Real

    @property
    def holds_frequency(self) -> bool:
        """Whether any droop is among the buses. If not, no offset balances them."""
        return self.droop_kw_per_hz > 0

    def plus(self, others: Iterable["Balance"]) -> "Balance":
        parts = [self, *others]
        return Balance(
            least_kw=sum([part.least_kw for part in parts]),
            most_kw=sum([part.most_kw for part in parts]),
            scheduled_kw=sum([part.scheduled_kw for part in parts]),
            present_kw=sum([part.present_kw for part in parts]),
            droop_kw_per_hz=sum([part.droop_kw_per_hz for part in parts]),
        )

    def offsets_hz(self, band_hz: float) -> Span:
        """The offsets in the band at which the island can balance; if none, the nearest one outside."""
        lowest = self.least_kw / self.droop_kw_per_hz
        highest = self.most_kw / self.droop_kw_per_hz
        return Span(low=clamp(-band_hz, lowest, highest) + 0.0, high=clamp(band_hz, lowest, highest))

    def shortfall_kw(self, band_hz: float) -> float:
        """The supply that is lacking to keep the band; negative if there is too much."""
        slack_kw = band_hz * self.droop_kw_per_hz
        lacking_kw = max(0.0, -self.most_kw - slack_kw) - max(0.0, self.least_kw - slack_kw)
        return lacking_kw if abs(lacking_kw) > TOLERANCE * self.droop_kw_per_hz else 0.0

    def forced(self, island: "Balance", offset_hz: float) -> ForcedFlow:
        """The least flow between this subtree and the rest of `island`. It is negative if none is forced."""
        own_kw = offset_hz * self.droop_kw_per_hz
        rest_kw = offset_hz * island.droop_kw_per_hz - own_kw
        below = max(
            ForcedFlow(self.least_kw - own_kw, "low", below=True),
            ForcedFlow(own_kw - self.most_kw, "high", below=True),
        )
        above = max(
            ForcedFlow(island.least_kw - self.least_kw - rest_kw, "low", below=False),
            ForcedFlow(rest_kw - (island.most_kw - self.most_kw), "high", below=False),
        )
        # Where both sides force the same flow, the subtree is the more local explanation.
        return above if above.flow_kw > below.flow_kw * (1 + 1e-13) else below
