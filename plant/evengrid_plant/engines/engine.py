"""The Engine seam: injections and breaker states in, measurements out.

Meters, relays and the totals see a `Measurement` and nothing else of an engine.
"""

from collections.abc import Iterator
from typing import Literal, Protocol

import numpy as np
from msgspec import Struct

from evengrid_grid.arrays import Flags, Vector
from evengrid_grid.conductors import PhaseFlows, Phasors
from evengrid_grid.numeric import Span
from evengrid_grid.phases import ByPhase, phase_shares
from evengrid_grid.schema.forest import Forest


class SwitchState(Struct, frozen=True, kw_only=True):
    """The breakers and the islands that they form. `closed` is by line, and the other arrays by bus."""

    closed: Flags
    forest: Forest
    energised: Flags
    droop_kw_per_hz: Vector
    inertia_kw_s_per_hz: Vector
    tap_positions: tuple[float, ...] = ()


class GridFormingSource(Struct, frozen=True, gc=False, kw_only=True):
    """A site's device that can hold an island. Its set-points are part of its bus's injection."""

    name: str
    bus: int
    voltage_pu: float
    is_mains: bool = False
    """Whether it is the mains, which has no limits, so that the fields that follow do not count."""
    setpoint_kw: float = 0.0
    setpoint_kvar: float = 0.0
    range_kw: Span = Span(low=0.0, high=0.0)
    range_kvar: Span = Span(low=0.0, high=0.0)
    rated_kva: float = 0.0
    droop_kw_per_hz: float = 0.0
    inertia_kw_s_per_hz: float = 0.0
    condition: str = ""
    """What narrows its range, in a word such as "empty", to say why an island goes dark."""
    shares: ByPhase = phase_shares(None)
    """The share of its set-points and of its rating on each phase."""


class Injections(Struct, frozen=True, kw_only=True):
    """What each bus's devices deliver at nominal frequency, less its load."""

    p_kw: Vector
    q_kvar: Vector
    sources: tuple[GridFormingSource, ...] = ()
    phase_kva: Phasors | None = None
    """On an unbalanced site, the same P + jQ by bus and phase."""


class LineEnds(Struct, frozen=True, kw_only=True):
    """One end of every line. Power is the total of all phases, and positive into the line."""

    p_kw: Vector
    q_kvar: Vector
    current_pu: Vector
    """The current of the worst phase, as a share of that end's rating."""


class Measurement(Struct, frozen=True, kw_only=True):
    """An engine's flows, voltages and frequencies. The arrays are valid until it is next called."""

    from_end: LineEnds
    to_end: LineEnds
    voltage_pu: Vector
    """Each bus's voltage, or 0 where it is dark. Of three, the nearest to an end of its band."""
    offset_hz: Vector
    """Each bus's frequency, less the nominal."""
    formed_kva: dict[str, complex] = {}
    """P + jQ of each grid-forming source that holds its island, by name."""
    slack_buses: frozenset[int] = frozenset()
    """The buses that hold the voltage, one in each live island."""
    phases: PhaseFlows | None = None
    """Only an unbalanced site has them."""
    slack_phase_kva: dict[str, Phasors] = {}
    """On an unbalanced site, the P + jQ by phase of each source that holds the voltage, by name."""

    @property
    def loading(self) -> Vector:
        """Each line's current over its rating, at its worse end and in its worst conductor."""
        if self.phases:
            worst: Vector = self.phases.loadings.max(axis=-1)
            return worst
        return np.maximum(self.from_end.current_pu, self.to_end.current_pu)

    @property
    def mean_voltage_pu(self) -> Vector:
        """Each bus's voltage as the mean of its phases, which is what a tap changer holds."""
        mean_pu: Vector = self.phases.voltage_pu.mean(axis=-1) if self.phases else self.voltage_pu
        return mean_pu

    @property
    def losses_kw(self) -> float:
        """The active power that is lost in all lines and transformers."""
        return float(self.from_end.p_kw.sum() + self.to_end.p_kw.sum())


CollapseKind = Literal["synchronism", "voltage", "limits"]


class Collapse(Exception):
    """The island of this bus has no solution, and must go dark."""

    def __init__(self, kind: CollapseKind, *, bus: int, reason: str, line: int | None = None) -> None:
        """`line` is the one across which synchronism is lost."""
        super().__init__(reason)
        self.kind = kind
        self.bus = bus
        self.reason = reason
        self.line = line


class Engine(Protocol):
    @property
    def at_rest(self) -> bool:
        """Whether the measurement stays as it is until the inputs change."""

    def measure(self) -> Measurement: ...

    def start_steady(self, island: list[int], switching: SwitchState, injections: Injections) -> None:
        """Put a dark island into its steady state, ahead of `rewire`. Raises `Collapse`."""

    def rewire(self, switching: SwitchState) -> None:
        """Take new breaker states or droops. `inject` always follows."""

    def inject(self, injections: Injections, *, jump: bool) -> None:
        """Take new injections. With `jump`, the measurement shows them at once. Raises `Collapse`."""

    def advance(self, span_s: float) -> Iterator[float]:
        """Move on by `span_s`, yielding the length of each step on the way. Raises `Collapse`."""
