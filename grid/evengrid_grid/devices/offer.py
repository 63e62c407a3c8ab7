"""A device as a controller sees it, whatever its kind."""

from msgspec import Struct


class Offer(Struct, frozen=True, gc=False, kw_only=True):
    """What a device can do now. A bus is controllable if it has an offer, with or without a droop."""

    min_kw: float
    max_kw: float
    wish_kw: float
    """The power that it delivers unasked, which is within the range."""
    cost_per_kwh: float = 1.0
    """The cost of moving it from its wish. In the paper's model it is 1, or 0 for an external grid."""
    droop_kw_per_hz: float = 0.0
    """The power that it adds for each hertz below nominal; 0 if it does not answer the frequency."""


NO_OFFER = Offer(min_kw=0.0, max_kw=0.0, wish_kw=0.0)
"""The offer of a bus without a device, which adds nothing to a sum."""
