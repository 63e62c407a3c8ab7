"""Each bus's own readings: at once when its inputs change, sampled while flows move, else a heartbeat."""

import math
import random
from collections.abc import Callable, Iterable

import numpy as np
from msgspec import UNSET, Struct
from msgspec.structs import replace

from evengrid_broker.protocol.messages import AcReading, Inverter, LinePhases, Meter, PhaseReading, Stamp
from evengrid_grid.arrays import Vector
from evengrid_grid.conductors import PhaseFlows, Phasors
from evengrid_grid.phases import ByPhase, by_phase
from evengrid_grid.state import DeviceReading
from evengrid_grid.tuning import Timing
from evengrid_plant.devices.site_device import SimulatedDevice
from evengrid_plant.engines.engine import Measurement
from evengrid_plant.physics import Physics

FLOW_RESOLUTION = 1e-5
"""A flow is read anew once it has moved by this share of its line's capacity."""
VOLTAGE_RESOLUTION_PU = 1e-6
FREQUENCY_RESOLUTION_HZ = 1e-5
NOISY_PERIOD_S = 0.1


class MeteredEnd(Struct, frozen=True, gc=False):
    """A bus's end of one line."""

    neighbour: str
    line: int
    is_from_end: bool


class Meters:
    """One meter a bus. With voltages, a reading adds voltage, reactive power, current and each device."""

    def __init__(self, physics: Physics, timing: Timing, *, run: int, seed: int) -> None:
        equipment = physics.equipment
        network = self._network = equipment.network
        self.holders: dict[str, str | None] = {}
        """The agent instance that holds each bus, which its meter names."""
        self.outdated_by: dict[str, Stamp] = {}
        """For each bus whose last set-point was dropped as old, the newer one that the plant has."""
        self.pause_s = 0.0
        """Samples that fall within this time of the last one are skipped."""
        self._physics = physics
        self._interval_s = timing.interval_s
        self._run = run
        self._seq = 0
        self._noise_kw = network.scenario.network.meter_noise_kw
        self._noise = network.scenario.network.meter_noise
        self._is_noisy = bool(self._noise_kw or self._noise)
        self._random = random.Random(f"meters {seed}")
        # A noisy reading never stands still, so a real meter would keep sending.
        self._heartbeat_s = max(NOISY_PERIOD_S, timing.interval_s) if self._is_noisy else timing.heartbeat_s
        self._resolution_kw = FLOW_RESOLUTION * np.array(network.capacities_kw)
        self._ends: list[list[MeteredEnd]] = [[] for _ in equipment.bus_ids]
        for line, (start, end) in enumerate(network.line_ends):
            self._ends[start].append(
                MeteredEnd(neighbour=equipment.bus_ids[end], line=line, is_from_end=True)
            )
            self._ends[end].append(
                MeteredEnd(neighbour=equipment.bus_ids[start], line=line, is_from_end=False)
            )
        self._urgent: set[int] = set(range(len(equipment.bus_ids)))
        self._has_unsampled_change = True
        self._sample_s = -math.inf
        self._heartbeat_due_s = np.zeros(len(equipment.bus_ids))
        # As last read.
        measured = physics.engine.measure()
        self._flow_kw = measured.from_end.p_kw.copy()
        self._flow_kvar = measured.from_end.q_kvar.copy()
        self._voltage_pu = measured.voltage_pu.copy()
        self._phase_kva = (
            measured.phases.from_end.power_kva.copy() if measured.phases else np.zeros(0, complex)
        )
        self._phase_pu = measured.phases.voltage_pu.copy() if measured.phases else np.zeros(0)
        self._offset_hz = measured.offset_hz.copy()
        self._setpoint_kw = physics.setpoint_kw.copy()

    @property
    def due_s(self) -> float:
        if self._urgent:
            return -math.inf
        moving = self._has_unsampled_change or not self._physics.at_rest
        return self._sample_s if moving else max(self._sample_s, float(self._heartbeat_due_s.min()))

    def hurry(self, buses: Iterable[int]) -> None:
        """Have these buses read at once, and the rest looked at in the next sample."""
        self._urgent.update(buses)
        self._has_unsampled_change = True

    def read(self, now_s: float, t_s: float) -> list[tuple[str, Meter]]:
        """The readings that are due. `now_s` is the caller's clock, which runs on if the physics lags."""
        due = self._urgent
        self._urgent = set()
        measured = self._physics.engine.measure()
        is_sample = now_s >= self._sample_s - 1e-9
        if is_sample:
            # Samples keep to a fixed beat, so that a disturbance's own readings travel alone.
            samples = math.floor((now_s + self.pause_s) / self._interval_s + 1e-6)
            self._sample_s = (samples + 1) * self._interval_s
            self._has_unsampled_change = False
            due.update(self._changed(now_s, measured))
        if not due:
            return []
        buses = sorted(due)
        self._heartbeat_due_s[buses] = now_s + self._heartbeat_s
        self._offset_hz[buses] = measured.offset_hz[buses]
        self._setpoint_kw[buses] = self._physics.setpoint_kw[buses]
        self._seq += 1
        return self._readings(buses, measured, round(t_s, 6), is_sample=is_sample)

    def _readings(
        self, buses: list[int], measured: Measurement, t_s: float, *, is_sample: bool
    ) -> list[tuple[str, Meter]]:
        physics = self._physics
        equipment = physics.equipment
        from_kw = measured.from_end.p_kw.tolist()
        to_kw = measured.to_end.p_kw.tolist()
        closed = equipment.closed.tolist()
        output_kw = physics.output_kw
        has_voltages = self._network.has_voltages
        speed_up = equipment.clock.speed_up
        loads_kw = equipment.loads.whole_kw
        loads_kvar = equipment.loads.whole_kvar
        loads_kva = equipment.loads.phase_kva * physics.energised[:, None] if measured.phases else None
        readings = []
        for bus in buses:
            name = equipment.bus_ids[bus]
            energised = physics.energised.item(bus)
            ends = self._ends[bus]
            meter = Meter(
                v=1,
                run=self._run,
                seq=self._seq,
                t_s=t_s,
                energised=energised,
                frequency_hz=self._network.frequency_hz + measured.offset_hz.item(bus) if energised else 0.0,
                load_kw=self._with_noise(loads_kw.item(bus)) if energised else 0.0,
                output_kw=self._with_noise(output_kw.item(bus)),
                flows_kw={
                    end.neighbour: self._with_noise(from_kw[end.line] if end.is_from_end else to_kw[end.line])
                    for end in ends
                },
                closed={end.neighbour: closed[end.line] for end in ends},
                inverter=self._inverter(bus),
                holder=self.holders.get(name),
                newest_setpoint=self.outdated_by.get(name, UNSET),
                ac=self._ac_reading(bus, measured, loads_kvar.item(bus), loads_kva)
                if has_voltages
                else UNSET,
                between_samples=(has_voltages and not is_sample) or UNSET,
                speed_up=speed_up if has_voltages and speed_up != 1 else UNSET,
            )
            readings.append((name, meter))
        return readings

    def _ac_reading(
        self, bus: int, measured: Measurement, load_kvar: float, loads_kva: Phasors | None
    ) -> AcReading:
        equipment = self._physics.equipment
        flows_kvar = {}
        currents_a = {}
        for end in self._ends[bus]:
            circuit = self._network.circuits[end.line]
            side = measured.from_end if end.is_from_end else measured.to_end
            rated_a = circuit.from_rated_a if end.is_from_end else circuit.to_rated_a
            flows_kvar[end.neighbour] = self._with_noise(side.q_kvar.item(end.line))
            currents_a[end.neighbour] = self._with_relative_noise(side.current_pu.item(end.line) * rated_a)
        devices = equipment.aggregates[bus].members if bus in equipment.aggregates else []
        energised = self._physics.energised.item(bus)
        return AcReading(
            voltage_pu=self._with_relative_noise(measured.voltage_pu.item(bus)),
            load_kvar=self._with_noise(load_kvar) if energised else 0.0,
            flows_kvar=flows_kvar,
            currents_a=currents_a,
            devices={each.part.id: self._device_reading(each) for each in devices},
            holds_voltage=bus in measured.slack_buses,
            tap_ratios=self._tap_ratios(bus) or UNSET,
            phases=self._phase_reading(bus, measured.phases, loads_kva[bus])
            if measured.phases and loads_kva is not None
            else UNSET,
        )

    def _phase_reading(self, bus: int, flows: PhaseFlows, load_kva: Phasors) -> PhaseReading:
        def read(values: Vector, with_noise: Callable[[float], float]) -> ByPhase:
            return by_phase([with_noise(value) for value in values.tolist()])

        lines = {}
        for end in self._ends[bus]:
            side = flows.from_end if end.is_from_end else flows.to_end
            lines[end.neighbour] = LinePhases(
                p_kw=read(side.power_kva[end.line].real, self._with_noise),
                q_kvar=read(side.power_kva[end.line].imag, self._with_noise),
                currents_a=read(side.current_a[end.line], self._with_relative_noise),
                neutral_a=self._with_relative_noise(side.neutral_a.item(end.line)),
            )
        return PhaseReading(
            voltages_pu=read(flows.voltage_pu[bus], self._with_relative_noise),
            loads_kw=read(load_kva.real, self._with_noise),
            loads_kvar=read(load_kva.imag, self._with_noise),
            lines=lines,
        )

    def _tap_ratios(self, bus: int) -> dict[str, float]:
        network = self._network
        ratios = {}
        taps = zip(
            network.tap_changers.items(),
            network.regulated_buses,
            self._physics.equipment.tap_positions,
            strict=True,
        )
        for (line, changer), low_bus, position in taps:
            if bus in (ends := network.line_ends[line]):
                factor = changer.ratio(position) / changer.ratio(changer.position)
                ratios[network.bus_ids[sum(ends) - bus]] = factor if bus == low_bus else 1 / factor
        return ratios

    def _device_reading(self, device: SimulatedDevice) -> DeviceReading:
        reading = device.reading()
        if not self._is_noisy:
            return reading
        return replace(reading, p_kw=self._with_noise(reading.p_kw), q_kvar=self._with_noise(reading.q_kvar))

    def _inverter(self, bus: int) -> Inverter | None:
        equipment = self._physics.equipment
        device = equipment.devices.get(bus)
        if not (device and device.online):
            return None
        offer = device.offer
        inverter = Inverter(
            setpoint_kw=equipment.setpoint_kw.item(bus),
            min_kw=offer.min_kw,
            max_kw=offer.max_kw,
            droop_kw_per_hz=offer.droop_kw_per_hz,
        )
        if aggregate := equipment.aggregates.get(bus):
            return replace(inverter, wish_kw=offer.wish_kw, balancing=aggregate.is_balancing)
        return inverter

    def _changed(self, now_s: float, measured: Measurement) -> list[int]:
        """The buses whose heartbeat is due, or whose readings have moved by more than the resolution."""
        physics = self._physics
        equipment = physics.equipment
        flow_kw = measured.from_end.p_kw
        moved = np.abs(flow_kw - self._flow_kw) > self._resolution_kw
        self._flow_kw[moved] = flow_kw[moved]
        due = (self._heartbeat_due_s <= now_s + 1e-9) | (physics.setpoint_kw != self._setpoint_kw)
        due |= equipment.supplying & (np.abs(measured.offset_hz - self._offset_hz) > FREQUENCY_RESOLUTION_HZ)
        if self._network.has_voltages:
            flow_kvar = measured.from_end.q_kvar
            moved_kvar = np.abs(flow_kvar - self._flow_kvar) > self._resolution_kw
            self._flow_kvar[moved_kvar] = flow_kvar[moved_kvar]
            moved |= moved_kvar
            moved_pu = np.abs(measured.voltage_pu - self._voltage_pu) > VOLTAGE_RESOLUTION_PU
            self._voltage_pu[moved_pu] = measured.voltage_pu[moved_pu]
            due |= moved_pu
            due[list(equipment.newly_asked)] = True
            equipment.newly_asked = set()
        if phases := measured.phases:  # a load may move from one phase to another, and leave the sums alone
            power_kva = phases.from_end.power_kva
            moved_kva = np.abs(power_kva - self._phase_kva).max(axis=1) > self._resolution_kw
            self._phase_kva[moved_kva] = power_kva[moved_kva]
            moved |= moved_kva
            moved_pu = np.abs(phases.voltage_pu - self._phase_pu).max(axis=1) > VOLTAGE_RESOLUTION_PU
            self._phase_pu[moved_pu] = phases.voltage_pu[moved_pu]
            due |= moved_pu
        due[equipment.from_buses[moved]] = True
        due[equipment.to_buses[moved]] = True
        buses: list[int] = np.flatnonzero(due).tolist()
        return buses

    def _with_noise(self, value_kw: float) -> float:
        value_kw = self._with_relative_noise(value_kw)
        return value_kw + self._random.gauss(0.0, self._noise_kw) if self._noise_kw else value_kw + 0.0

    def _with_relative_noise(self, value: float) -> float:
        """Add the noise that is proportional to the value, whatever its unit."""
        return value * self._random.gauss(1.0, self._noise) if self._noise else value
