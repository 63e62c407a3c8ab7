"""A device as a controller sees it, whatever its kind."""

from msgspec import Struct


class Offer(Struct, frozen=True, gc=False, kw_only=True):
    """What a device can do now. A bus is controllable if it has an offer, with or without a droop."""

    min_kw: float
    max_kw: float
    wish_kw: float
    """What it does if nobody asks for anything else; within the range."""
    cost_per_kwh: float = 1.0
    """Of moving it from its wish. In the paper's model it is 1, or 0 for an external grid."""
    droop_kw_per_hz: float = 0.0
    """0 for a device that does not answer the frequency."""


NO_OFFER = Offer(min_kw=0.0, max_kw=0.0, wish_kw=0.0)
"""Stands in, in sums, for a bus without a device."""
