"""A grid as another tool's file has it: before buses are fused, and with gaps where the file has them."""

from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from evengrid_grid.importing.element import Element
from evengrid_grid.importing.net_tables import NetTables


@dataclass(slots=True)
class Node:
    element: Element
    load_kw: float = 0.0
    load_profile_kw: list[float] | None = None


@dataclass(slots=True, kw_only=True)
class Branch:
    """`start` and `end` are positions in `Network.nodes`."""

    element: Element
    start: int
    end: int
    capacity_kw: float | None
    coupling_kw: float | None
    """V^2 / X, with the sign of X. Infinite without impedance, None if the file does not say."""
    closed: bool = True
    shift_rad: float = 0.0
    switches: tuple[Element, ...] = ()
    winding: str = ""
    """Of a three-winding transformer."""


@dataclass(slots=True, kw_only=True)
class Joint:
    """A closed switch between two nodes, which makes them one bus."""

    element: Element
    start: int
    end: int
    closed: bool = True


class Limits(NamedTuple):
    """Of a unit's power. None where the file sets no limit."""

    min_kw: float | None
    max_kw: float | None


@dataclass(slots=True, kw_only=True)
class Unit:
    """Something that can feed a bus. Positive power is delivered to the grid."""

    element: Element
    node: int
    kind: Literal["external", "generator", "storage", "added"]
    p_kw: float | None
    """None if it takes whatever balances its island."""
    min_kw: float | None = None
    max_kw: float | None = None
    rated_kw: float = 0.0
    angle_rad: float = 0.0
    max_profile_kw: list[float] | None = None
    settings: dict[str, float] = field(default_factory=dict)
    """Keys of a grid file's supplier that the source states, such as the droop."""


@dataclass
class Network:
    name: str = ""
    frequency_hz: float = 50.0
    nodes: list[Node] = field(default_factory=list)
    branches: list[Branch] = field(default_factory=list)
    joints: list[Joint] = field(default_factory=list)
    units: list[Unit] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    times_s: list[float] = field(default_factory=list)
    """Of the profiles, and one more for the end of the last step."""
    as_typed: bool = False
    """Written for evengrid: schedules are kept, and a bus without supply is a fault."""
    electrical: NetTables | None = None
    """What an AC power flow needs, if the source has it."""
