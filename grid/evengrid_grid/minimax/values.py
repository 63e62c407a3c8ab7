"""What a subtree tells its parent in a sweep of the exact law.

On the wire each is an array in the order of its fields, so that order is fixed. They are structs
because a large solve builds hundreds of thousands, and named tuples cost several times as much.
"""

from typing import Literal

from msgspec import Struct

from evengrid_grid.numeric import Real

Mark = Literal["", "cut", "low", "high"]
"""Leads outward to the deciding cut: it lies further on ("cut"), or the receiver's subtree is held
at its lowest or highest export."""


class WireArray(Struct, frozen=True, gc=False, array_like=True, forbid_unknown_fields=True):
    """Named in the code, and an array of exactly its fields on the wire."""


class Reach(WireArray, frozen=True):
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
