"""What a gateway to real devices adds to a meter message."""

from msgspec import Struct

from evengrid_grid.numeric import NonNegative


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
