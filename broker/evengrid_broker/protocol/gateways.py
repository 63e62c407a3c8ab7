"""What a gateway to real devices tells the monitor, and the gateway that is next towards the supply."""

from msgspec import UNSET, Struct, UnsetType

from evengrid_broker.protocol.messages import LinePhases, Version
from evengrid_broker.protocol.telemetry import Gap, Notice, Override
from evengrid_broker.protocol.wire import Count
from evengrid_grid.numeric import NonNegative, Real
from evengrid_grid.phases import ByPhase
from evengrid_grid.state import DeviceReading


class Voltage(Struct, frozen=True, kw_only=True):
    """The voltages of a bus's lowest and highest phase."""

    low_pu: Real
    high_pu: Real
    step_pu: NonNegative = 0.0
    phases_pu: ByPhase | UnsetType = UNSET
    """Present on an unbalanced site, as each `phases` below is."""

    @property
    def mean_pu(self) -> float:
        return (self.low_pu + self.high_pu) / 2


class EndFlow(Struct, frozen=True, kw_only=True):
    """One end of a line. Power is positive into the line."""

    p_kw: Real
    q_kvar: Real
    current_a: NonNegative | None = None
    """The current of the most loaded phase, if that is metered."""
    step_a: NonNegative = 0.0
    phases: LinePhases | UnsetType = UNSET

    @property
    def kva(self) -> complex:
        return complex(self.p_kw, self.q_kvar)


class Border(Struct, frozen=True, kw_only=True):
    """The sender's end of a line to another gateway's bus. It spares that gateway polling the same meter."""

    v: Version
    flow: EndFlow
    voltage: Voltage


class EndsByPhase(Struct, frozen=True, kw_only=True):
    from_end: LinePhases
    to_end: LinePhases


class BusPhases(Struct, frozen=True, kw_only=True):
    voltages_pu: ByPhase | None
    loads_kw: ByPhase | None
    loads_kvar: ByPhase | None


class LineReport(Struct, frozen=True, kw_only=True):
    flow_kw: Real
    flow_kvar: Real
    current_a: Real
    """The current at the from end, where `flow_kw` and `flow_kvar` are taken too."""
    loading: Real
    losses_kw: Real
    is_estimated: bool
    phases: EndsByPhase | UnsetType = UNSET


class BusReport(Struct, frozen=True, kw_only=True):
    """One bus's readings. A value that has no reading is None."""

    voltage_pu: Real | None
    frequency_hz: Real | None
    load_kw: Real | None
    load_kvar: Real | None
    uplink: LineReport | None
    phases: BusPhases | UnsetType = UNSET


class GatewayReport(Struct, frozen=True, kw_only=True):
    v: Version
    run: Count
    writes: bool
    buses: dict[str, BusReport]
    devices: dict[str, DeviceReading]
    """The devices that have a reading, by id."""
    missing: list[Gap]
    troubles: list[str]
    cautions: list[str]
    notices: list[Notice]
    """The notices that have arisen since the last report."""
    overrides: list[Override] = []
