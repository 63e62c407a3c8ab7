"""What a site's owner asks of the newton law beyond its limits: fixed margins, and the way to share."""

from typing import Literal

from msgspec import Struct

from evengrid_grid.numeric import NonNegative, Num, Span, larger, smaller

Sharing = Literal["efficient", "equal"]


class Policy(Struct, frozen=True, forbid_unknown_fields=True, omit_defaults=True, kw_only=True):
    """The keys of these names in a site's `control`, and the price of losses. Each bus has a copy."""

    voltage_margin_pu: NonNegative = 0.0
    mains_margin_kw: NonNegative = 0.0
    reserve_kw: NonNegative = 0.0
    sharing: Sharing = "efficient"
    loss_cost_per_kwh: NonNegative = 1.0
    """The `cost` of the site's cheapest PV."""

    def voltage_aim_pu(self, band_pu: Span) -> Span:
        """The part of a bus's band that the law keeps its voltage in."""
        return narrowed(band_pu, self.voltage_margin_pu)

    def mains_aim_kw(self, limits_kw: Span) -> Span:
        """The part of the mains' range that the law keeps its power in."""
        return narrowed(limits_kw, self.mains_margin_kw)


def narrowed(span: Span, by: Num) -> Span:
    """A range less a margin at each end. One that is too narrow for that leaves its middle."""
    by = smaller((span.high - span.low) / 2, by)
    return Span(low=span.low + by, high=larger(span.high - by, span.low + by))
