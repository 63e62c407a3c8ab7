"""What the newton law adds to orders, reports and dispatches. None of it grows with the grid."""

from typing import Annotated, Literal

from msgspec import Meta, Struct, field

from evengrid_broker.protocol.envelope import EnvelopeReport, Grant, Survey
from evengrid_grid.newton.barrier import Iteration, Progress
from evengrid_grid.newton.multipliers import MOST_SHADOW_PRICES, LimitMultiplier, ShadowPrice
from evengrid_grid.newton.problem import OneOrByPhase, Scale
from evengrid_grid.newton.schur import CouplingValues, SchurComplement
from evengrid_grid.newton.sharing import Behind, Impedance
from evengrid_grid.numeric import Real, WireArray

Alarm = Annotated[int, Meta(ge=0, le=3)]
NORMAL = 0
"""The alarm level at which every device is at its wish, and every limit is kept."""
CONTROLLING = 1
VIOLATED = 2
SEVERE = 3
"""The alarm level at which a limit is violated so far that a safe iterate is applied before the optimum."""


class PerDirection(WireArray, frozen=True):
    """A number for each direction in which power can move: a headroom, a move or a share of one."""

    more_kw: Real = 0.0
    less_kw: Real = 0.0
    more_kvar: Real = 0.0
    less_kvar: Real = 0.0

    @classmethod
    def alike(cls, value: float) -> "PerDirection":
        return cls(more_kw=value, less_kw=value, more_kvar=value, less_kvar=value)

    def plus(self, other: "PerDirection") -> "PerDirection":
        return PerDirection(
            more_kw=self.more_kw + other.more_kw,
            less_kw=self.less_kw + other.less_kw,
            more_kvar=self.more_kvar + other.more_kvar,
            less_kvar=self.less_kvar + other.less_kvar,
        )


class SubtreeSummary(WireArray, frozen=True):
    """A subtree's size and alarm level, which it reports in the first sweep."""

    scale: Scale
    alarm: Alarm
    misses_forming_device: bool = False
    """True if a forming device lies behind a neighbour that is out of touch."""
    behind: Behind = Behind()

    def plus(self, other: "SubtreeSummary") -> "SubtreeSummary":
        return SubtreeSummary(
            scale=self.scale.plus(other.scale),
            alarm=max(self.alarm, other.alarm),
            misses_forming_device=self.misses_forming_device or other.misses_forming_device,
            behind=self.behind.plus(other.behind),
        )


class DispatchPreview(WireArray, frozen=True):
    """What dispatching the iterate would mean for a subtree, which it reports in the last sweeps."""

    moves: PerDirection
    """The sum of the moves of the devices that do not form an island."""
    headroom: PerDirection
    """How far the subtree's forming devices can move."""
    swing_kva: Real
    """The sum of the sizes of all devices' moves, whatever their direction, as if each were on all phases."""
    swing_loading: Real
    """The highest ratio, over the subtree's lines, of the swing below a line to its rating."""
    settles_in_s: Real
    bindings: Annotated[int, Meta(ge=0, le=2**31)]
    largest_multiplier: LimitMultiplier | None
    changes: bool
    """True if dispatching the iterate would change some device's set-point."""
    beyond_plan_kw: Real = 0.0
    """How much more the subtree would put into the grid now than in the worst case that was solved."""


class NewtonOrder(Struct, frozen=True, gc=False, omit_defaults=True):
    on_mains: bool = False
    """True if the mains holds the voltage. Only the first sweep's order sets this and `warm`."""
    warm: Annotated[str, Meta(max_length=128)] | None = None
    """The solve whose kept iterate to start from."""
    iteration: Iteration | None = field(default=None, name="turn")
    scale: Scale | None = None
    """The island's scale, which a cold start needs."""
    steps: CouplingValues | None = None
    apply: bool = False
    """If true, the devices get the present iterate ahead of the dispatch."""
    survey: Survey | None = None
    grant: Grant | None = None
    """The answer to the last sweep's survey, if the solve is too slow to wait for."""
    first_v: OneOrByPhase | None = None
    """In the first step of a warm start, the sender's change in its squared voltage before that step."""
    zero_path: Impedance | None = None
    """With a survey of an unbalanced site, the zero-sequence impedance from the star point to the sender."""


class NewtonReport(Struct, frozen=True, gc=False, omit_defaults=True):
    summary: SubtreeSummary | None = field(default=None, name="stock")
    complement: SchurComplement | None = field(default=None, name="answer")
    """The subtree's Schur complement. It and `progress` are None if a bus has no usable iterate."""
    progress: Progress | None = None
    preview: DispatchPreview | None = field(default=None, name="outlook")
    envelope: EnvelopeReport | None = None


class NewtonDispatch(Struct, frozen=True, gc=False, omit_defaults=True):
    verdict: Literal["wishes", "iterate", "fallback", "failed"]
    """What the devices get. At "fallback" every bus acts alone. After a failure they keep what they have."""
    binds: bool = False
    """True if a limit holds devices from their wishes, so that any change in their constraints matters."""
    changes: bool = False
    """False if every device keeps its set-point."""
    arrives_in_s: Real = 0.0
    """The time that the dispatch takes to reach the furthest bus."""
    settles_in_s: Real = 0.0
    """The time that the slowest device takes to settle once it has the dispatch."""
    shares: PerDirection | None = None
    """How much of each move to make now, if an island could not ride out all of them."""
    forming_share: Real = 1.0
    """The share of their moves that the island's forming devices make now."""
    causes: Annotated[list[ShadowPrice], Meta(max_length=MOST_SHADOW_PRICES)] = []
    grant: Grant | None = None
