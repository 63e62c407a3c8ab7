"""A bus's arithmetic where its subtree holds an external grid, which costs nothing to move.

The least redispatch is then the same for a whole interval of exports, and rises by one kW for each
kW outside it.
"""

from collections.abc import Sequence
from typing import NamedTuple

from evengrid_grid.devices.offer import Offer
from evengrid_grid.minimax.values import Leeway, Preference
from evengrid_grid.numeric import Span, clamp

NO_LEEWAY = Leeway(fall_kw=0.0, fall_kw_per_hz=0.0, rise_kw=0.0, rise_kw_per_hz=0.0)


class Clipped(NamedTuple):
    preference: Preference
    leeway: Leeway


class LeewayPart(NamedTuple):
    """A bus's supplier or one of its children, and the powers that it could be given."""

    wished_kw: float
    leeway: Leeway
    reach_kw: Span


class _Export(NamedTuple):
    kw: float
    kw_per_hz: float

    def within(self, bound_kw: float) -> "_Export":
        return self if abs(self.kw) <= bound_kw else _Export(clamp(self.kw, -bound_kw, bound_kw), 0.0)


def own_leeway(offer: Offer) -> Leeway:
    if offer.cost_per_kwh:
        return NO_LEEWAY
    return Leeway(
        fall_kw=offer.wish_kw - offer.min_kw,
        fall_kw_per_hz=0.0,
        rise_kw=offer.max_kw - offer.wish_kw,
        rise_kw_per_hz=0.0,
    )


def clipped(wished: Preference, leeways: Sequence[Leeway], bound_kw: float) -> Clipped:
    """What is left of a subtree's wish, and of its parts' leeways, beyond a line that carries `bound_kw`."""
    lowest = _Export(
        kw=wished.export_kw - sum([each.fall_kw for each in leeways]),
        kw_per_hz=wished.export_kw_per_hz - sum([each.fall_kw_per_hz for each in leeways]),
    )
    highest = _Export(
        kw=wished.export_kw + sum([each.rise_kw for each in leeways]),
        kw_per_hz=wished.export_kw_per_hz + sum([each.rise_kw_per_hz for each in leeways]),
    )
    moved_kw = wished.moved_kw
    moved_kw_per_hz = wished.moved_kw_per_hz
    if lowest.kw > bound_kw:
        moved_kw += lowest.kw - bound_kw
        moved_kw_per_hz += lowest.kw_per_hz
    elif highest.kw < -bound_kw:
        moved_kw -= highest.kw + bound_kw
        moved_kw_per_hz -= highest.kw_per_hz
    export = _Export(kw=wished.export_kw, kw_per_hz=wished.export_kw_per_hz).within(bound_kw)
    lowest = lowest.within(bound_kw)
    highest = highest.within(bound_kw)
    return Clipped(
        preference=Preference(
            export_kw=export.kw,
            export_kw_per_hz=export.kw_per_hz,
            moved_kw=moved_kw,
            moved_kw_per_hz=moved_kw_per_hz,
        ),
        leeway=Leeway(
            fall_kw=export.kw - lowest.kw,
            fall_kw_per_hz=export.kw_per_hz - lowest.kw_per_hz,
            rise_kw=highest.kw - export.kw,
            rise_kw_per_hz=highest.kw_per_hz - export.kw_per_hz,
        ),
    )


def shared_free_first(extra_kw: float, parts: Sequence[LeewayPart]) -> list[float]:
    """The power of each part. What is beyond all their leeway is shared by the room that is left."""
    rising = extra_kw > 0.0
    powers_kw = [part.wished_kw for part in parts]
    total_kw = sum(powers_kw) + extra_kw
    free_ends_kw = [
        part.wished_kw + (part.leeway.rise_kw if rising else -part.leeway.fall_kw) for part in parts
    ]
    last_ends_kw = [part.reach_kw.high if rising else part.reach_kw.low for part in parts]
    for ends_kw in (free_ends_kw, last_ends_kw):
        left_kw = total_kw - sum(powers_kw)
        room_kw = sum(ends_kw) - sum(powers_kw)
        if abs(left_kw) < abs(room_kw):
            used = max(left_kw / room_kw, 0.0)
            return [power + used * (end - power) for power, end in zip(powers_kw, ends_kw, strict=True)]
        powers_kw = ends_kw
    return powers_kw
