"""What a gateway to real devices adds to a meter message."""

from typing import Annotated

from msgspec import Meta, Struct

from evengrid_grid.sweeps.values import Real

NonNegative = Annotated[float, Meta(ge=0, le=1e30)]


class Abilities(Struct, frozen=True, gc=False, kw_only=True):
    """What a real device can be set to, which may be less than its site's file says."""

    min_kvar: Real
    max_kvar: Real
    step_kw: NonNegative = 0.0
    """The limit of PV or a load is rounded down to a multiple of this."""


class Provenance(Struct, frozen=True, gc=False, kw_only=True):
    """What a gateway to real devices says of its reading."""

    writes: bool
    """If not, set-points are only shown, and no device follows them."""
    step_pu: NonNegative = 0.0
    step_a: NonNegative = 0.0
    """The resolution of the voltage, and of the current towards the supply."""
    unread_lines: tuple[str, ...] = ()
    """By neighbour; never the line towards the supply. Their numbers, and the load's, mean nothing."""
    unread_devices: tuple[str, ...] = ()
    """Likewise."""
