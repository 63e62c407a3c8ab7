"""The messages that control rests on: meter, link and set-point. docs/mqtt.md explains each field.

Each carries its sender's whole state, its `run` (an incarnation, higher after every restart) and a
`seq`, so a lost, repeated or late message heals by itself. None can be part of a reference cycle,
so the garbage collector need not track them.
"""

from typing import Annotated, Literal

from msgspec import UNSET, Meta, Struct, UnsetType

from evengrid_broker.protocol.envelope import Reflex
from evengrid_broker.protocol.exact import ExactDispatch, ExactOrder, ExactReport
from evengrid_broker.protocol.newton import NewtonDispatch, NewtonOrder, NewtonReport
from evengrid_broker.protocol.queue import QueueGrant, QueueReport
from evengrid_broker.protocol.wire import Count
from evengrid_grid.numeric import NonNegative, Positive, Real, Span, clamp
from evengrid_grid.phases import ByPhase
from evengrid_grid.state import DeviceReading, DeviceSetPoint, TapBlock


class Provenance(Struct, frozen=True, gc=False, kw_only=True):
    """What a gateway to real devices adds to a meter message about the quality of its reading."""

    writes: bool
    """False if set-points are only shown, and no device follows them."""
    step_pu: NonNegative = 0.0
    step_a: NonNegative = 0.0
    """The resolution of the voltage, and of the current towards the supply."""
    unread_lines: tuple[str, ...] = ()
    """The neighbours whose lines have no reading, so that their flows and the bus's load mean nothing."""
    unread_devices: tuple[str, ...] = ()
    """The devices that have no reading, so that their numbers mean nothing."""


DROOP_RANGE = Span(low=0.1, high=10.0)
"""How far a set-point message may scale an inverter's rated droop."""

Version = Literal[1]
Droop = Annotated[float, Meta(ge=1e-12, le=1e30)]
Label = Annotated[str, Meta(max_length=128)]
Notes = Annotated[dict[Label, Real], Meta(max_length=64)]


class Stamp(Struct, frozen=True, gc=False, order=True):
    """A message's place among all of its sender's. A later one compares greater."""

    run: Count
    seq: Count


class Inverter(Struct, frozen=True, gc=False, omit_defaults=True):
    """A supplier as it stands now; on a site, all of a bus's devices as one. A cloud may move its limits."""

    setpoint_kw: Real
    min_kw: Real
    max_kw: Real
    droop_kw_per_hz: NonNegative
    """The droop, or 0 if the supplier does not answer the frequency."""
    wish_kw: Real | None = None
    """What a site's devices would do unasked. A supplier's schedule is in the agent's configuration."""
    balancing: bool = False
    """True if the mains is among the devices. It delivers whatever the rest of the island leaves."""

    def within_limits(self, power_kw: float) -> float:
        return clamp(power_kw, self.min_kw, self.max_kw)


class LinePhases(Struct, frozen=True, gc=False, kw_only=True):
    """A bus's end of one line, on L1, L2 and L3. Power is positive into the line."""

    p_kw: ByPhase
    q_kvar: ByPhase
    currents_a: ByPhase
    neutral_a: Real | None = None
    """None if no meter reads it."""


class PhaseReading(Struct, frozen=True, gc=False, kw_only=True):
    """What a meter adds on an unbalanced site, on L1, L2 and L3. It has no angles."""

    voltages_pu: ByPhase
    loads_kw: ByPhase
    loads_kvar: ByPhase
    lines: dict[str, LinePhases]
    """The line to each neighbour."""


class AcReading(Struct, frozen=True, gc=False, kw_only=True):
    """The voltage, reactive powers, currents and devices that a meter adds on a site."""

    voltage_pu: Real
    load_kvar: Real
    flows_kvar: dict[str, Real]
    """The reactive power into the line to each neighbour."""
    currents_a: dict[str, Real]
    """The current in the line to each neighbour, at this bus's end."""
    devices: dict[str, DeviceReading]
    holds_voltage: bool = False
    """True if the mains is at this bus, or without mains, the island's largest forming device."""
    gateway: Provenance | UnsetType = UNSET
    tap_ratios: dict[str, Positive] | UnsetType = UNSET
    """For each transformer with a tap changer, the factor that its steps have put on its `ratio` here."""
    phases: PhaseReading | UnsetType = UNSET
    """Present on an unbalanced site. `voltage_pu` is then that of the phase nearest to an end of the band,
    `currents_a` has the highest phase, and powers are sums."""


class Meter(Struct, frozen=True, gc=False):
    v: Version
    run: Count
    seq: Count
    t_s: Real
    energised: bool
    frequency_hz: Real
    load_kw: Real
    output_kw: Real
    flows_kw: dict[str, Real]
    """The active power into the line to each neighbour."""
    closed: dict[str, bool]
    inverter: Inverter | None = None
    holder: Label | None = None
    """The agent instance that the plant takes to be this bus's."""
    newest_setpoint: Stamp | UnsetType = UNSET
    """The newest set-point that the plant has. It is sent only while later ones are dropped as older."""
    ac: AcReading | UnsetType = UNSET
    between_samples: bool | UnsetType = UNSET
    """True for a site's reading that is taken out of turn. All others of one `t_s` fit together."""
    speed_up: Positive | UnsetType = UNSET
    """The speed of a site's own clock, while a scenario makes that other than 1."""


class FallbackOrder(Struct, frozen=True, gc=False):
    """What the devices do by themselves if no further set-point comes within `after_s`."""

    after_s: Annotated[float, Meta(gt=0, le=1e30)]
    limits_kw: dict[Label, NonNegative]
    """The most that each device may deliver or draw. One that is left out goes by its wish."""


class SetPoint(Struct, frozen=True, gc=False, omit_defaults=True):
    v: Version
    run: Count
    seq: Count
    setpoint_kw: Real | None = None
    """The set-point of the bus's supplier, or of all of its devices together."""
    droop_kw_per_hz: Droop | None = None
    devices: dict[Label, DeviceSetPoint] | None = None
    """Set-points for a site's devices, in place of `setpoint_kw`. A device left out goes by its wish."""
    fallback: FallbackOrder | None = None
    tap_block: TapBlock | None = None
    """Blocks the tap changer that holds this bus's voltage. A set-point without it ends the block."""

    def __post_init__(self) -> None:
        if (self.setpoint_kw is None) == (self.devices is None):
            raise ValueError("a set-point has either `setpoint_kw` or `devices`")


class Sums(Struct, frozen=True, gc=False):
    """Sums over the estimates of the suppliers on the sender's side, from which law 6.5 gets its inputs."""

    total: Real = 0.0
    count: Count = 0
    unsaturated_total: Real = 0.0
    unsaturated_count: Count = 0
    saturated_max: Real = 0.0


class Order(ExactOrder, frozen=True, gc=False, omit_defaults=True):
    """Sent outward to begin a sweep. The newton law uses `level` too, and leaves `offset_hz` at 0."""

    solve: Label
    sweep: Count
    level: Real
    offset_hz: Real
    newton: NewtonOrder | None = None


class Report(ExactReport, frozen=True, gc=False, omit_defaults=True):
    """Sent inward: the subtree's answer to a sweep, or with `redo` its request for a new solve."""

    solve: Label
    sweep: Count = 0
    redo: bool = False
    newton: NewtonReport | None = None


class Dispatch(ExactDispatch, frozen=True, gc=False, omit_defaults=True):
    """Sent outward to end a solve. `export_kw` is the subtree's export, which the newton law leaves at 0."""

    solve: Label
    export_kw: Real
    newton: NewtonDispatch | None = None


class Sweeps(Struct, frozen=True, gc=False, omit_defaults=True):
    """The part of a link message that carries solves."""

    height: Count
    order: Order | None = None
    report: Report | None = None
    dispatch: Dispatch | None = None
    rooted: bool = False
    """Under the newton law: the bus that holds the voltage is in touch, on the sender's side."""
    reflex: Reflex | None = None
    """Under the newton law, outward: a limit on the sender's side is gravely violated."""
    queue_report: QueueReport | None = None
    queue_grant: QueueGrant | None = None
    """Under the newton law, on a site with loads that pause: the report goes inward, the grant outward."""


class Probe(Struct, frozen=True, gc=False, omit_defaults=True):
    """A message that floods the grid, to find out whether its lines form a loop."""

    serial: Count
    origin: Label
    loop_to: Label | None = None
    """The origin has found that its line to this neighbour lies on a loop."""

    @property
    def rank(self) -> tuple[int, str]:
        """The probe's precedence: of two probes that meet, the one of higher rank goes on."""
        return self.serial, self.origin


class Link(Struct, frozen=True, gc=False, omit_defaults=True):
    v: Version
    run: Count
    seq: Count
    heard: Count
    """The receiver's latest run that the sender knows of."""
    hearing: bool
    """The sender has a live meter and hears the receiver."""
    beta: bool
    """The paper's supplier indicator: true if a supplier is on the sender's side."""
    phi: Real
    """The sender's estimate, if power flows from the receiver to it; else 0."""
    waiting: bool = False
    """True if a bus on the sender's side is not heard from yet, or its data is late."""
    cut_off: bool = False
    """True if a bus on the sender's side has a closed line to a neighbour that is out of touch."""
    lossy: bool = False
    """The sender has missed messages lately and asks for repeats."""
    sums: Sums | None = None
    sweeps: Sweeps | None = None
    notes: Notes | None = None
    probe: Probe | None = None
