"""One bus behind a gateway: its agent's meter message, its set-points, and its fallback."""

import math
from collections.abc import Collection, Iterator, Sequence

from msgspec import UNSET
from msgspec.structs import replace

from evengrid_broker.protocol.gateways import BusPhases, BusReport, Voltage
from evengrid_broker.protocol.messages import (
    AcReading,
    Inverter,
    Meter,
    PhaseReading,
    Provenance,
    SetPoint,
    Stamp,
)
from evengrid_broker.protocol.telemetry import Gap
from evengrid_gateway.by_phase import kva_by_phase
from evengrid_gateway.config import GatewayBus, GatewayConfig
from evengrid_gateway.device import RealDevice, blank_reading
from evengrid_gateway.estimation import BusSample, Samples, StateEstimate, StateEstimator
from evengrid_gateway.pi_model import ThreePhasePiModel, flow_of, phase_kva_of
from evengrid_gateway.readings import NO_KVA, PhaseKva
from evengrid_grid.devices.kind import DevicePart
from evengrid_grid.devices.mains import unlimited_kw
from evengrid_grid.limits import band_margin_pu
from evengrid_grid.numeric import Span
from evengrid_grid.phases import by_phase
from evengrid_grid.state import FREE, DeviceReading

# A bus's power mismatch, as shares of its largest line's capacity.
IMPLAUSIBLE_MISMATCH = 0.05
ROUNDING_MISMATCH = 0.001


class RealBus:
    def __init__(
        self,
        bus: GatewayBus,
        config: GatewayConfig,
        devices: Sequence[RealDevice],
        estimator: StateEstimator,
        now_s: float,
    ) -> None:
        """`devices` are all the gateway's, of which it picks its own."""
        self.id = bus.id
        self.devices = [each for each in devices if each.part.bus == bus.id]
        self.falls_back_s = now_s + config.fallback_after_s
        self._bus = bus
        self._config = config
        self._estimator = estimator
        self._branches = estimator.branches_at[bus.id]
        self.uplink = self._branches[bus.uplink] if bus.uplink else None
        self.largest_kva = max((each.capacity_kva for each in self._branches.values()), default=0.0)
        self._mains = next((each for each in self.devices if each.part.role == "grid"), None)
        lines = [line for line in config.lines if bus.id in (line.from_bus, line.to_bus)]
        self._closed = {
            line.to_bus if line.from_bus == bus.id else line.from_bus: line.closed for line in lines
        }
        self._newest: Stamp | None = None
        self._is_outdated = False
        self._takes_setpoints = False
        """False until its first meter message, as set-points rest on another gateway's."""
        self._has_left = False

    def take_setpoint(self, now_s: float, message: SetPoint) -> str | None:
        """Passes an agent's set-points on to the devices. Returns the reason if the message is dropped."""
        stamp = Stamp(run=message.run, seq=message.seq)
        if message.devices is None or message.devices.keys() - {each.part.id for each in self.devices}:
            return "not this bus's devices"
        if self._has_left or not self._takes_setpoints:
            return None
        self._is_outdated = bool(self._newest and stamp <= self._newest)
        if self._is_outdated:
            return "replayed"
        self._newest = stamp
        self.falls_back_s = now_s + self._config.fallback_after_s
        for device in self.devices:
            device.ask(message.devices.get(device.part.id, FREE))
        return None

    def fall_back(self) -> None:
        self.falls_back_s = math.inf
        for device in self.devices:
            device.fall_back()

    def leave(self, *, releases: bool = False) -> None:
        """Sends the devices to their fallback or releases them, and ignores further set-points."""
        self._has_left = True
        self.fall_back()
        for device in self.devices if releases else ():
            device.release()

    def missing_input(self, estimate: StateEstimate, *, read: Collection[str] = ()) -> str | None:
        """Names the first unknown quantity without which its agent cannot guard it, if there is one.

        The devices in `read` count as having a reading.
        """
        if self.uplink and not estimate.ends(self.uplink):
            return f"line {self.uplink.line.name}"
        if self.id not in estimate.voltages:
            return "its voltage"
        mains = self._mains.part if self._mains else None
        if mains and mains.stated_values().keys() & {"max_import_kw", "max_export_kw"}:
            is_known = mains.id in read or self._mains_kva(estimate) is not None
            return None if is_known else mains.id
        return None

    def gaps(self, estimate: StateEstimate) -> Iterator[Gap]:
        """Yields its uplink and its voltage, if they are unknown."""
        if self.uplink and not estimate.ends(self.uplink):
            reason = "no meter reads it, and it cannot be estimated"
            yield Gap(kind="line", name=self.uplink.line.name, reason=reason)
        if self.id not in estimate.voltages:
            yield Gap(kind="bus", name=self.id, reason="nothing gives its voltage")

    def _mains_kva(self, estimate: StateEstimate) -> complex | None:
        """Returns the mains' power: as metered, or else by the power balance if the bus has no load."""
        if self._mains and self._mains.kva is not None:
            return self._mains.kva
        others = [each.kva for each in self.devices if each is not self._mains]
        outflow_kva = self._estimator.outflow_kva(estimate, self._bus)
        if outflow_kva is None or None in others or self._bus.load != "none":
            return None
        return outflow_kva - sum(filter(None, others))

    def _mains_by_phase(self, estimate: StateEstimate) -> PhaseKva | None:
        mains = self._mains
        if mains and mains.kva is not None:
            return mains.phases_kva
        outflow_kva = self._estimator.outflow_by_phase(estimate, self._bus)
        others = [each.phases_kva for each in self.devices if each is not mains]
        if not outflow_kva or None in others or self._mains_kva(estimate) is None:
            return None
        return kva_by_phase([out - sum(kva[n] for kva in others if kva) for n, out in enumerate(outflow_kva)])

    def device_readings(self, estimate: StateEstimate) -> dict[str, DeviceReading]:
        """Returns the operators' view of each device whose power is known."""
        found = {each.part.id: each.reading() for each in self.devices if each is not self._mains}
        if self._mains and (kva := self._mains_kva(estimate)) is not None:
            found[self._mains.part.id] = self._mains_reading(self._mains.part, kva, estimate)
        return {name: reading for name, reading in found.items() if reading}

    def _mains_reading(self, part: DevicePart, kva: complex, estimate: StateEstimate) -> DeviceReading:
        phases_kva = self._mains_by_phase(estimate)
        most_kw = unlimited_kw(sum(each.capacity_kva for each in self._branches.values()))
        allowed = part.power_range(
            {"max_import_kw": most_kw, "max_export_kw": most_kw, **part.stated_values()}
        )
        return replace(
            blank_reading(part),
            online=True,
            forming=True,
            p_kw=kva.real,
            q_kvar=kva.imag,
            setpoint_kw=kva.real,
            min_kw=allowed.min_kw,
            max_kw=allowed.max_kw,
            phase_kw=by_phase([each.real for each in phases_kva]) if phases_kva else UNSET,
            phase_kvar=by_phase([each.imag for each in phases_kva]) if phases_kva else UNSET,
        )

    @property
    def _lags_at_a_junction(self) -> bool:
        """Whether what its readings lack is no load, but a change that a device has yet to report."""
        return self._bus.load == "none" and any(each.is_behind for each in self.devices)

    def _load_kva(self, estimate: StateEstimate) -> complex | None:
        if self._mains and self._mains.kva is None and self._mains_kva(estimate) is not None:
            return 0j
        residual_kva = self._estimator.residual_kva(estimate, self._bus)
        if residual_kva is not None and self._lags_at_a_junction:
            return 0j
        is_rounding = residual_kva is not None and abs(residual_kva) < ROUNDING_MISMATCH * self.largest_kva
        return 0j if is_rounding and self._bus.load == "none" else residual_kva

    def _load_by_phase(self, estimate: StateEstimate) -> PhaseKva | None:
        """Returns None if its load is unknown, or the site is balanced.

        Where a device's phases are unknown, the load is shared equally. The lines' own phases are not.
        """
        load_kva = self._load_kva(estimate)
        if not self._config.is_unbalanced or load_kva is None:
            return None
        phases_kva = self._estimator.residual_by_phase(estimate, self._bus) or kva_by_phase(
            [load_kva / 3] * 3
        )
        is_rounding = max(map(abs, phases_kva)) < ROUNDING_MISMATCH * self.largest_kva
        return (
            NO_KVA if self._lags_at_a_junction or (is_rounding and self._bus.load == "none") else phases_kva
        )

    @property
    def _tolerance_kw(self) -> float:
        return IMPLAUSIBLE_MISMATCH * self.largest_kva or math.inf

    def is_load_ruled_out(self, estimate: StateEstimate) -> bool:
        """Whether the readings imply a load where the file has none, or one that generates."""
        load_kva = self._load_kva(estimate)
        if load_kva is None or self._bus.load == "either way":
            return False
        # One phase may be off by half of what all three may.
        loads_kva = [load_kva, *(2 * each for each in self._load_by_phase(estimate) or ())]
        return any(
            (abs(each) if self._bus.load == "none" else -each.real) > self._tolerance_kw for each in loads_kva
        )

    def is_load_above_file(self, estimate: StateEstimate, *, times: float = 1.0) -> bool:
        load_kva = self._load_kva(estimate)
        most_kw = self._bus.most_load_kw
        return bool(load_kva and most_kw is not None and load_kva.real > times * most_kw + self._tolerance_kw)

    def overload_sign(self, estimate: StateEstimate, *, above: float = 1.0) -> float:
        """Returns 1 if its uplink is overloaded towards the mains, -1 if away from it, and else 0."""
        report = self.report(estimate).uplink
        if not (self.uplink and report and report.loading > above):
            return 0.0
        flow = estimate.flows[self.uplink][self.id]
        phase = self.heaviest_phase(estimate)
        return math.copysign(1.0, flow.phases.p_kw[phase] if flow.phases and phase is not None else flow.p_kw)

    def heaviest_phase(self, estimate: StateEstimate) -> int | None:
        """Returns the phase on which its uplink carries the most, or None on a balanced site."""
        flow = estimate.flows[self.uplink].get(self.id) if self.uplink else None
        if not (flow and flow.phases):
            return None
        sizes_kva = list(map(abs, phase_kva_of(flow)))
        return sizes_kva.index(max(sizes_kva))

    def metered_export(self, samples: Samples, estimate: StateEstimate) -> BusSample | None:
        """Returns the reading of its meter towards the mains. What leaves by it counts as delivered."""
        if self.uplink:
            found = samples.meters.get(self.uplink)
            flow = estimate.flows[self.uplink].get(self.id)
            return found._replace(delivered_kva=flow.kva) if found and flow else None
        found = samples.devices.get(self._mains.part.id) if self._mains else None
        return found._replace(delivered_kva=-found.delivered_kva) if found else None

    def _worst_pu(self, voltage: Voltage) -> float:
        """Returns the voltage of the phase that is nearest to an end of the band, or furthest outside it."""
        band_pu = Span(*self._bus.voltage_band_pu)
        return min(voltage.high_pu, voltage.low_pu, key=lambda each: band_margin_pu(each, band_pu))

    def report(self, estimate: StateEstimate) -> BusReport:
        voltage = estimate.voltages.get(self.id)
        load_kva = self._load_kva(estimate)
        uplink = self.uplink
        ends = estimate.ends(uplink) if uplink else None
        return BusReport(
            voltage_pu=self._worst_pu(voltage) if voltage else None,
            frequency_hz=estimate.frequency_hz,
            load_kw=None if load_kva is None else load_kva.real,
            load_kvar=None if load_kva is None else load_kva.imag,
            uplink=uplink.report(ends, is_estimated=uplink in estimate.estimated)
            if uplink and ends
            else None,
            phases=self._bus_phases(estimate) if self._config.is_unbalanced else UNSET,
        )

    def _bus_phases(self, estimate: StateEstimate) -> BusPhases:
        voltage = estimate.voltages.get(self.id)
        loads_kva = self._load_by_phase(estimate)
        return BusPhases(
            voltages_pu=(voltage.phases_pu or None) if voltage else None,
            loads_kw=by_phase([each.real for each in loads_kva]) if loads_kva else None,
            loads_kvar=by_phase([each.imag for each in loads_kva]) if loads_kva else None,
        )

    def _phase_reading(self, estimate: StateEstimate) -> PhaseReading:
        own = self._bus_phases(estimate)
        idle = flow_of(NO_KVA).phases
        assert own.voltages_pu and idle
        lines = dict.fromkeys(self._closed, idle)
        for name, branch in self._branches.items():
            if isinstance(branch, ThreePhasePiModel) and (ends := estimate.ends(branch)):
                lines[name] = branch.phases_at(self.id, ends[self.id])
        return PhaseReading(
            voltages_pu=own.voltages_pu,
            loads_kw=own.loads_kw or idle.p_kw,
            loads_kvar=own.loads_kvar or idle.q_kvar,
            lines=lines,
        )

    def meter(
        self, estimate: StateEstimate, stamp: Stamp, t_s: float, *, holder: str | None, writes: bool
    ) -> Meter:
        """Returns the meter message for its agent. Call it only while there is no `missing_input`."""
        self._takes_setpoints = True
        uplink = self._bus.uplink
        voltage = estimate.voltages[self.id]
        ends = {
            name: found[self.id] for name, each in self._branches.items() if (found := estimate.ends(each))
        }
        zeros = dict.fromkeys(self._closed, 0.0)
        devices = {each.part.id: each.reading_for_agent() for each in self.devices}
        unread = [each.part.id for each in self.devices if each.kva is None]
        if self._mains:
            mains_kva = self._mains_kva(estimate)
            devices[self._mains.part.id] = self._mains_reading(self._mains.part, mains_kva or 0j, estimate)
            unread = [name for name in unread if name != self._mains.part.id or mains_kva is None]
        load_kva = self._load_kva(estimate) or 0j
        ac = AcReading(
            voltage_pu=self._worst_pu(voltage),
            load_kvar=load_kva.imag,
            flows_kvar=zeros | {name: end.flow.q_kvar for name, end in ends.items()},
            currents_a=zeros
            | {name: self._branches[name].current_a(self.id, end) for name, end in ends.items()},
            devices=devices,
            holds_voltage=uplink is None,
            gateway=Provenance(
                writes=writes,
                step_pu=voltage.step_pu,
                step_a=ends[uplink].flow.step_a if uplink else 0.0,
                unread_lines=tuple(name for name in self._branches if name not in ends),
                unread_devices=tuple(unread),
            ),
            phases=self._phase_reading(estimate) if self._config.is_unbalanced else UNSET,
        )
        return Meter(
            v=1,
            run=stamp.run,
            seq=stamp.seq,
            t_s=t_s,
            holder=holder,
            energised=True,
            frequency_hz=estimate.frequency_hz or self._config.frequency_hz,
            load_kw=load_kva.real,
            output_kw=sum([each.p_kw for each in devices.values()], 0.0),
            flows_kw=zeros | {name: end.flow.p_kw for name, end in ends.items()},
            closed=self._closed,
            inverter=equivalent_inverter(list(devices.values())),
            newest_setpoint=self._newest if self._newest and self._is_outdated else UNSET,
            ac=ac,
        )


def equivalent_inverter(devices: list[DeviceReading]) -> Inverter | None:
    """Sums a bus's online devices into the one inverter of the paper's model. None if none is online."""
    running = [each for each in devices if each.online]
    if not running:
        return None
    return Inverter(
        setpoint_kw=sum(each.setpoint_kw for each in running),
        min_kw=sum(each.min_kw for each in running),
        max_kw=sum(each.max_kw for each in running),
        droop_kw_per_hz=0.0,
        wish_kw=sum(each.wish_kw for each in running),
        balancing=any(each.role == "grid" for each in running),
    )
