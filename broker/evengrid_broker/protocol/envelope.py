"""What the newton law sends for its operating envelope. None of it grows with the grid.

A survey goes outward, each subtree's report inward, and the grant outward again. All three ride on the sweeps
of a solve. `evengrid_agents.laws.newton.envelope` has the method.
"""

from collections.abc import Sequence
from typing import Annotated, Literal, NamedTuple, TypeVar

from msgspec import Meta

from evengrid_grid.numeric import NonNegative, Real, WireArray

Direction = Literal["supply", "demand"]
"""A worst case: the most supply with the least load, or the other way round."""
DIRECTIONS: tuple[Direction, ...] = ("supply", "demand")
OPPOSITES: dict[Direction, Direction] = {"supply": "demand", "demand": "supply"}
SIGNS: dict[Direction, float] = {"supply": 1.0, "demand": -1.0}
"""The sign of each direction's change in the power into the grid."""

LEAST = 0.0
WANTED = 1.0
MOST = 2.0
Level = Annotated[float, Meta(ge=LEAST, le=MOST)]
"""How high ceilings are: at the devices' least, at what they want, at their ratings, or linearly between."""

Share = Annotated[float, Meta(ge=0, le=1)]
_Each = TypeVar("_Each")

ALL_PHASES = 0
WIRINGS = (ALL_PHASES, 1, 2, 3)
"""How a power is connected: to all three phases alike, or to L1, L2 or L3 alone."""


class CeilingGroup(NamedTuple):
    """The devices whose ceilings move together. One on two phases is half in each of two groups."""

    direction: Direction
    wiring: int


GROUPS = tuple(CeilingGroup(direction, wiring) for wiring in WIRINGS for direction in DIRECTIONS)
BALANCED_GROUPS = GROUPS[:2]
PHASE_GROUPS = GROUPS[2:]
ByGroup = tuple[_Each, ...]
"""A value for each of `GROUPS`, or on a balanced site for each of `BALANCED_GROUPS`."""


def of_groups(by_group: Sequence[_Each], direction: Direction, wirings: Sequence[int]) -> list[_Each]:
    """The values of the groups that a device is in."""
    return [by_group[2 * each + (direction == "demand")] for each in wirings]


class Survey(WireArray, frozen=True):
    """The root's request for envelope reports."""

    sampled_s: Real | None
    """The instant, on the meters' clock, whose readings all buses use. None means the latest ones."""
    is_solved: bool
    """True if changes count from the solve's outcome, and not from the readings."""
    fall_v: Real
    """How far the root's squared voltage has lately been below that. Currents are then higher."""
    r_pu_per_kva: Real = 0.0
    x_pu_per_kva: Real = 0.0
    """The impedance from the root to the sender."""


class Excursion(WireArray, frozen=True):
    """What a subtree would do in one worst case, with its ceilings at one level."""

    more_kw: Real
    more_kvar: Real
    """The change in the power that it sends its parent."""
    room_v: Real
    """How far the parent's squared voltage could then still move in that direction. On an unbalanced site
    each phase's group has its own, with all groups that move that voltage at this level."""


class Reach(WireArray, frozen=True):
    """The excursions of one group in a subtree. Between the three levels they count as linear."""

    least: Excursion
    wanted: Excursion
    most: Excursion
    sheddable_kw: Real
    """The power that its devices could give up now."""
    forming_kw: Real
    """How much of an excursion its forming devices could take up."""
    forming_now_kw: Real
    """The same from where they stand now, which a solve's outcome may be far from."""


class EnvelopeReport(WireArray, frozen=True):
    reaches: ByGroup[Reach]
    buses: Annotated[int, Meta(ge=1, le=2**31)]
    rise_v_per_kw: Real
    """The most that a squared voltage rises above the parent's for one more kW at every bus."""
    response_s: NonNegative
    """The time that its slowest device needs to make room for others."""
    sheds: bool
    """True if some device has to make room."""
    is_tight: bool
    """True if some limit has no room beyond what the devices want."""
    falls_short: bool
    """True if ceilings alone cannot keep some limit."""
    sun_breaks_out: bool
    """True if some PV's output is rising steeply beyond its recent range."""
    is_moving: bool
    """True if something in the subtree has lately moved."""
    is_off_plan: bool
    """True if the subtree plans for something other than what it does now."""


class Allowance(WireArray, frozen=True):
    """What one group in a subtree may do."""

    level: Level
    spare_kw: Real
    """How far each bus's worst case may grow before it must ask again."""
    is_tight: bool
    """True if some limit has no room beyond what the devices want."""
    falls_short: bool
    """True if ceilings alone cannot keep some limit."""

    @classmethod
    def strictest(cls, allowances: Sequence["Allowance"]) -> "Allowance":
        return cls(
            level=min(each.level for each in allowances),
            spare_kw=min(each.spare_kw for each in allowances),
            is_tight=any(each.is_tight for each in allowances),
            falls_short=any(each.falls_short for each in allowances),
        )


class Grant(WireArray, frozen=True):
    allowances: ByGroup[Allowance]
    arrives_in_s: NonNegative
    """The time that it takes to reach the furthest bus."""
    rises_after_s: NonNegative
    """Ceilings fall at once, and rise only after this time, in which the others have fallen."""
    sun_breaks_out: bool
    is_moving: bool
    is_off_plan: bool
    """These three are the whole island's, as in its report."""
    most_cut: ByGroup[Share] | None = None
    """In an island, the share of its power that a device may give up at once."""


Reflex = ByGroup[Share]
"""The share of its present power that each device behind a grave violation may keep."""
