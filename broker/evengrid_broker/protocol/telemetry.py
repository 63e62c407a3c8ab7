"""The messages for operators. No agent reads any of them."""

import logging
from typing import Annotated, Literal

from msgspec import UNSET, Meta, Struct, UnsetType

from evengrid_broker.protocol.messages import AcReading, Label, Link
from evengrid_grid.numeric import Real
from evengrid_grid.phases import ByPhase, Conductor, PhaseName
from evengrid_grid.state import AcTotals, DeviceReading, Peak

Contact = Literal["up", "waiting", "silent", "deaf", "open"]
"""A neighbour is in touch, not heard from yet, no longer heard, heard but not hearing, or switched off."""
Aloneness = Literal["holding", "fallback"]
"""An agent that is cut off holds its devices, and later has them at their fallback."""
GapKind = Literal["bus", "line", "meter", "device"]
"""What can lack a reading. A line whose meter fails may still be estimated, so the two are distinct."""
ConsensusCase = Literal["6.5a", "6.5b", "6.5c"]
"""In law 6.5: no supplier is saturated; some are, and this one may move; this one is held at its limit."""
Saturation = Literal["min", "max"]
NoticeKind = Literal["scenario", "command", "fault", "recovery"]
Phase = Literal["waiting", "scenario", "running"]
OverrideKey = Literal["max_import_kw", "max_export_kw", "schedule_kw", "kwh", "stay_h"]
LONGEST_OVERRIDE_S = 86_400


class NeighbourStatus(Struct, frozen=True):
    contact: Contact
    capacity_kw: Real
    flow_kw: Real | None
    age_s: Real | None
    last_heard: Link | None


class ConsensusTerms(Struct, frozen=True, gc=False, kw_only=True):
    """The values from which the paper's law 6.5 gets a supplier's rate."""

    case: ConsensusCase
    rate_kw_per_s: Real
    """The law's rate before any ramp limit. It is 0 in case 6.5c and within the dead band."""
    estimate: Real
    mean: Real
    """The mean estimate of this supplier and all unsaturated ones. In case 6.5a, that is all suppliers."""
    saturated_max: Real | None
    """The highest estimate of the other saturated suppliers, or 0 if there are none. It is None where the
    law leaves that term out: in case 6.5a, and in a part that is cut off."""
    moves_droop: bool = False
    """The secondary law makes the move through the droop."""


class HeldBack(Struct, frozen=True, gc=False):
    """Something that has lately moved, and that the newton law keeps room for while room is short."""

    cause: Literal["load", "device", "voltage"]
    device: str
    low: Real
    high: Real
    """The range that it has covered: in kW, or for the voltage in pu."""
    phase: PhaseName | UnsetType = UNSET
    """The phase of a load that has moved on that one alone."""

    def text(self, bus: str) -> str:
        if self.cause == "voltage":
            room = f"{self.high - self.low:.4f} pu for the voltage at {bus}"
            return f"{room}, which has moved between {self.low:.4f} and {self.high:.4f} pu"
        load = f"the load at {bus} on {self.phase}" if self.phase else f"the load at {bus}"
        room = f"{self.high - self.low:.2f} kW for {self.device or load}"
        return f"{room}, which has moved between {self.low:.2f} and {self.high:.2f} kW"


class Status(Struct, frozen=True):
    """An agent's own account of itself. Its last will holds only `online`, `instance` and `connection`."""

    online: bool
    instance: Label = ""
    ready: bool = False
    law: str = ""
    estimate: Real | None = None
    average: Real | None = None
    setpoint_kw: Real | None = None
    saturation: Saturation | None = None
    neighbours: dict[str, NeighbourStatus] = {}
    sent: int = 0
    received: int = 0
    dropped: dict[str, int] = {}
    device_setpoint_kw: Real | None = None
    """The set-point that the device follows, by the meter. `setpoint_kw` is what the agent asks for."""
    device_stuck: bool = False
    """True if the bus's device does not take its set-points."""
    loop: str | None = None
    """A line of the loop that the agent holds still for."""
    ac: AcReading | UnsetType = UNSET
    """The latest reading of a site's meter. It is absent while the meter is silent."""
    why: list[str] | UnsetType = UNSET
    """The limits that bind at this bus and why its devices yield, if the law explains itself."""
    alone: Aloneness | UnsetType = UNSET
    connection: int = 0
    """A count of the instance's connections. A broker may send the will of an earlier one late."""
    estimate_via: str | UnsetType = UNSET
    """The neighbour on whose side the line lies that sets `estimate`; absent if no line does."""
    consensus: ConsensusTerms | UnsetType = UNSET
    """What moves a supplier under the consensus and secondary laws; absent while the law does not act."""
    held_back: list[HeldBack] | UnsetType = UNSET
    """What the newton law keeps room for at this bus; absent if nothing."""
    short_kwh: dict[str, Real] | UnsetType = UNSET
    """By charger, what its car will lack at its departure if the room stays as it is; absent if none will."""


class Gap(Struct, frozen=True, kw_only=True):
    """Something that has no reading."""

    kind: GapKind
    name: str
    reason: str
    is_fault: bool = True
    """False for PV that sleeps at night, and for a device that the file gives no address."""

    @property
    def title(self) -> str:
        return {"meter": "the meter of ", "device": ""}.get(self.kind, f"{self.kind} ") + self.name


class Override(Struct, frozen=True, kw_only=True):
    """A value that an outside program has set for a real device, in place of the one in the site's file."""

    device: Label
    key: OverrideKey
    value: Real | None
    """None leaves a battery without a schedule."""
    left_s: Annotated[float, Meta(ge=0, le=LONGEST_OVERRIDE_S)]

    @property
    def title(self) -> str:
        return f"{self.device} " + (
            "without a schedule" if self.value is None else f"{self.key}={self.value:g}"
        )


class GatewayState(Struct, frozen=True, kw_only=True):
    """What real devices add to the summary."""

    read_only: bool
    """True if some gateway only shows what it would write."""
    missing: list[Gap]
    troubles: list[str]
    """Descriptions of writes without effect, and of readings that do not add up."""
    estimated: list[str]
    """The lines whose flow is worked out from their neighbours."""
    cautions: list[str]
    """The warnings that the gateways gave at their start."""
    overrides: list[Override] = []
    """The outside commands that the gateways hold."""


class AcSummary(Struct, frozen=True, kw_only=True):
    """What a site adds to the plant's summary."""

    voltages_pu: dict[str, float]
    """The voltage of each live bus."""
    out_of_band: list[str]
    """The buses outside their voltage band, the furthest first."""
    beyond_limits: list[str]
    """The mains connections that import or export more than they may."""
    dark_reasons: list[str]
    devices: dict[str, DeviceReading]
    losses_kw: float
    curtailed_kw: float
    dimmed_kw: float
    totals: AcTotals
    agents_alone: list[str] = []
    """The buses whose agents report that they are cut off."""
    nominal_frequency_hz: float
    """The nominal frequency, so that an operator without the site's file can judge `frequency_hz`."""
    gateways: GatewayState | UnsetType = UNSET
    """Present with real devices. `voltages_pu` and `devices` then leave out what has no reading."""
    phase_voltages_pu: dict[str, ByPhase] | UnsetType = UNSET
    """On an unbalanced site, each live bus's voltages on L1, L2 and L3."""
    worst_phases: dict[str, PhaseName] | UnsetType = UNSET
    """The phase that a bus's entry in `voltages_pu` is that of, where its phases differ."""
    balanced_loads_kw: dict[str, float] | UnsetType = UNSET
    balanced_loads_kvar: dict[str, float] | UnsetType = UNSET
    """On a simulated unbalanced site, each bus's `load_kw` and `load_kvar`, without its loads by phase."""


class ScenarioClock(Struct, frozen=True, kw_only=True):
    """The clock shows `start` plus (`t_s` - `since_s`) times `speed_up` seconds."""

    start: str | None
    speed_up: float
    since_s: float
    """The value of `t_s` at which the scenario last began."""


class Summary(Struct, frozen=True):
    """The plant's summary. Loadings and frequency are None while no bus is energised."""

    t_s: float
    worst_loading: float | None
    worst_line: str | None
    frequency_hz: float | None
    worst_uncontrollable_loading: float | None
    worst_uncontrollable_line: str | None
    peak_loading: float
    overloaded_s: float
    setpoints_kw: dict[str, float]
    dark: list[str]
    lost_synchronism: list[str]
    """The lines across which synchronism is lost."""
    phase: Phase
    agents: int
    agents_offline: list[str] = []
    lag_s: float = 0.0
    dropped: dict[str, int] = {}
    run: int = 0
    peak_uncontrollable_loading: float = 0.0
    uncontrollable_overloaded_s: float = 0.0
    devices_stuck: list[str] = []
    """The buses whose agents report that their device does not take its set-points."""
    loops: list[str] = []
    """Lines that, by the agents' reports, lie on a loop."""
    max_loading: float | None = None
    """The highest present loading of any line, controllable or not."""
    max_line: str | None = None
    peak: Peak | None = None
    ac: AcSummary | UnsetType = UNSET
    clock: ScenarioClock | None = None
    """The scenario's clock, or None until the scenario is played."""
    nominal_frequency_hz: float | None = None
    unrated_lines: int = 0
    buses_left_out: int = 0
    outputs_kw: dict[str, float] = {}
    """What each supplier delivers after droop. This and the next three keys are for the paper's model."""
    beyond_limits_kw: dict[str, float] = {}
    """How far an output is above its maximum; negative below its minimum. The furthest first."""
    lacking_kw: float = 0.0
    surplus_kw: float = 0.0
    measures: dict[str, float] | UnsetType = UNSET
    """The measures that have no key of their own here, if there are any. See `evengrid_grid.measures`."""
    max_conductor: Conductor | UnsetType = UNSET
    """The conductor of `max_line` that has `max_loading`, unless its phases are alike."""
    peak_since_replay: Peak | UnsetType = UNSET
    """Present once the scenario has been replayed. `peak` goes on counting from the plant's start."""


class Notice(Struct, frozen=True):
    """Something that happened in the plant."""

    t_s: float
    kind: NoticeKind
    text: str

    def log_to(self, log: logging.Logger) -> None:
        level = logging.WARNING if self.kind == "fault" else logging.INFO
        log.log(level, self.text, extra={"event": self.kind})


class Reply(Struct, frozen=True):
    accepted: bool
    topic: str
    reason: str
    """What the plant did for the command, or why it did nothing."""
    t_s: float
    id: str | None = None
    done: dict[str, float | bool] | None = None
    """An accepted command's payload, so that a recording can play it again."""
