"""What the newton law adds to orders, reports and dispatches. None of it grows with the grid."""

from typing import Annotated, Literal

from msgspec import Meta, Struct

from evengrid_grid.minimax.values import WireArray
from evengrid_grid.newton.course import Progress, Turn
from evengrid_grid.newton.elimination import SchurComplement, Shared
from evengrid_grid.newton.reasons import MOST_CAUSES, Cause, Pressure
from evengrid_grid.newton.weights import Scale
from evengrid_grid.numeric import Real

Alarm = Annotated[int, Meta(ge=0, le=3)]
CALM = 0
"""Every device is at its wish, and every limit is kept."""
STEERING = 1
BROKEN = 2
GRAVE = 3
"""A limit is broken by enough that a safe iterate should not wait for the optimum."""


class Ways(WireArray, frozen=True):
    """A number for each way in which power can move."""

    more_kw: Real = 0.0
    less_kw: Real = 0.0
    more_kvar: Real = 0.0
    less_kvar: Real = 0.0

    @classmethod
    def alike(cls, value: float) -> "Ways":
        return cls(more_kw=value, less_kw=value, more_kvar=value, less_kvar=value)

    def plus(self, other: "Ways") -> "Ways":
        return Ways(
            more_kw=self.more_kw + other.more_kw,
            less_kw=self.less_kw + other.less_kw,
            more_kvar=self.more_kvar + other.more_kvar,
            less_kvar=self.less_kvar + other.less_kvar,
        )


class Stock(WireArray, frozen=True):
    """In the first sweep: what a subtree has."""

    scale: Scale
    alarm: Alarm
    room: Ways
    """How far its forming devices can move."""
    misses_former: bool = False
    """One is behind a neighbour that is out of touch."""


class Outlook(WireArray, frozen=True):
    """In the last sweeps: what dispatching the iterate would mean for a subtree."""

    moves: Ways
    """Of the devices that do not form an island."""
    swing_kva: Real
    """All devices' moves together, whichever way."""
    strain: Real
    """The most that such a sum is of the rating of the line above it."""
    settles_in_s: Real
    bindings: Annotated[int, Meta(ge=0, le=2**31)]
    pressure: Pressure | None
    changes: bool
    """A set-point would."""


class NewtonOrder(Struct, frozen=True, gc=False, omit_defaults=True):
    on_mains: bool = False
    """Like `warm`, in the first sweep alone."""
    warm: Annotated[str, Meta(max_length=128)] | None = None
    """The solve whose kept iterate to start from."""
    turn: Turn | None = None
    scale: Scale | None = None
    """The island's, for a cold start."""
    steps: Shared | None = None
    apply: bool = False
    """Give the devices the present iterate, ahead of the dispatch."""


class NewtonReport(Struct, frozen=True, gc=False, omit_defaults=True):
    stock: Stock | None = None
    answer: SchurComplement | None = None
    """Like `progress`, None if a bus has no iterate, or its arithmetic has broken down."""
    progress: Progress | None = None
    outlook: Outlook | None = None


class NewtonDispatch(Struct, frozen=True, gc=False, omit_defaults=True):
    verdict: Literal["wishes", "iterate", "fallback", "failed"]
    """What the devices get. At "fallback" every bus acts alone. After a failure they keep what they have."""
    binds: bool = False
    """Something holds devices from their wishes, so a change in what any of them offers matters."""
    changes: bool = False
    """If not, every device keeps its set-point."""
    arrives_in_s: Real = 0.0
    """At the furthest bus."""
    settles_in_s: Real = 0.0
    """The slowest device, from then on."""
    shares: Ways | None = None
    """How much of each move to make now, if an island could not ride out all of them."""
    forming_share: Real = 1.0
    """The same for its forming devices."""
    causes: Annotated[list[Cause], Meta(max_length=MOST_CAUSES)] = []
