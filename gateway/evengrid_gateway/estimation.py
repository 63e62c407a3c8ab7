"""State estimation: every flow and voltage that follows from the readings. The rest stays unknown.

A line's pi model carries a reading to the line's other end. At a bus without a load, the power balance of
the lines and devices gives the flow of the one line that has no reading.
"""

import statistics
from collections import defaultdict, deque
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from evengrid_broker.protocol.gateways import Border, EndFlow, LineReport, Voltage
from evengrid_gateway.config import GatewayBus, GatewayConfig
from evengrid_gateway.readings import RawReading
from evengrid_grid.numeric import clamp
from evengrid_grid.schema.circuit import ROOT_3, circuit_of
from evengrid_grid.schema.lines import SiteLine

LEAST_PU = 0.1
"""No power is divided by a lower voltage than this."""


class LineTerminal(NamedTuple):
    flow: EndFlow
    voltage: Voltage


class PiModel:
    """The equations of a line or a transformer, which give the state of one end from that of the other."""

    def __init__(self, line: SiteLine, voltages_kv: Mapping[str, float], *, frequency_hz: float) -> None:
        self.line = line
        self._kv = {bus: voltages_kv[bus] for bus in (line.from_bus, line.to_bus)}
        circuit = circuit_of(
            line, from_kv=self._kv[line.from_bus], to_kv=self._kv[line.to_bus], frequency_hz=frequency_hz
        )
        self.capacity_kva = circuit.capacity_kva
        self._rated_a = {line.from_bus: circuit.from_rated_a, line.to_bus: circuit.to_rated_a}
        high_bus = line.from_bus if circuit.from_is_high else line.to_bus
        self._ratio = {bus: circuit.ratio if bus == high_bus else 1.0 for bus in self._kv}
        base_ohm = 1000 * min(self._kv.values()) ** 2  # on a base of 1 kVA
        self._series_pu = circuit.series_ohm / base_ohm
        self._half_shunt_pu = circuit.shunt_siemens * base_ohm / 2

    def other_bus(self, bus: str) -> str:
        return self.line.to_bus if bus == self.line.from_bus else self.line.from_bus

    def current_a(self, bus: str, end: LineTerminal) -> float:
        """Returns the worst phase's current at the end at `bus`: as metered, or else taken as balanced."""
        if end.flow.current_a is None:
            return self._balanced_a(bus, end.flow.kva, end.voltage.mean_pu)
        return end.flow.current_a

    def _balanced_a(self, bus: str, kva: complex, voltage_pu: float) -> float:
        return abs(kva) / (ROOT_3 * self._kv[bus] * max(voltage_pu, LEAST_PU))

    def far_end(self, bus: str, near: LineTerminal) -> LineTerminal:
        """Returns the flow and voltage at the other end, from those at `bus`.

        The worst phase keeps its excess over the balanced current, and has a voltage drop to match.
        """
        far_bus = self.other_bus(bus)
        near_pu = max(near.voltage.mean_pu, LEAST_PU) / self._ratio[bus]
        series_current = (near.flow.kva / near_pu).conjugate() - self._half_shunt_pu * near_pu
        far_pu = near_pu - self._series_pu * series_current
        far_kva = -far_pu * (series_current - self._half_shunt_pu * far_pu).conjugate()
        balanced_a = self._balanced_a(bus, near.flow.kva, near.voltage.mean_pu)
        excess_a = max(self.current_a(bus, near) - balanced_a, 0.0)
        rise_pu = abs(far_pu) - near_pu
        worst_rise_pu = rise_pu * clamp(1 + excess_a / balanced_a, 1.0, 3.0) if balanced_a else rise_pu

        def at_far_end(near_value_pu: float, rise: float) -> float:
            return (near_value_pu / self._ratio[bus] + rise) * self._ratio[far_bus]

        voltage = Voltage(
            low_pu=at_far_end(near.voltage.low_pu, min(rise_pu, worst_rise_pu)),
            high_pu=at_far_end(near.voltage.high_pu, max(rise_pu, worst_rise_pu)),
            step_pu=near.voltage.step_pu,
        )
        turns = self._rated_a[far_bus] / self._rated_a[bus]
        far_a = self._balanced_a(far_bus, far_kva, abs(far_pu) * self._ratio[far_bus])
        flow = EndFlow(
            p_kw=far_kva.real,
            q_kvar=far_kva.imag,
            current_a=far_a + turns * excess_a,
            step_a=turns * near.flow.step_a,
        )
        return LineTerminal(flow=flow, voltage=voltage)

    def near_voltage(self, bus: str, flow: EndFlow, *, far: Voltage) -> Voltage:
        """Iterates to the voltage at `bus`, from the flow there and the voltage at the other end."""
        near = far
        for _ in range(6):
            found = self.far_end(bus, LineTerminal(flow=flow, voltage=near)).voltage
            near = Voltage(
                low_pu=near.low_pu + far.low_pu - found.low_pu,
                high_pu=near.high_pu + far.high_pu - found.high_pu,
                step_pu=far.step_pu,
            )
        middle_pu = near.mean_pu
        return Voltage(
            low_pu=min(near.low_pu, middle_pu), high_pu=max(near.high_pu, middle_pu), step_pu=far.step_pu
        )

    def report(self, ends: Mapping[str, LineTerminal], *, is_estimated: bool) -> LineReport:
        start = ends[self.line.from_bus]
        return LineReport(
            flow_kw=start.flow.p_kw,
            flow_kvar=start.flow.q_kvar,
            current_a=self.current_a(self.line.from_bus, start),
            loading=max(self.current_a(bus, end) / self._rated_a[bus] for bus, end in ends.items()),
            losses_kw=sum(end.flow.p_kw for end in ends.values()),
            is_estimated=is_estimated,
        )


class BusSample(NamedTuple):
    """A meter's or a device's reading, with the bus at which it was taken."""

    bus: str
    sample: RawReading
    delivered_kva: complex = 0j
    """A device's power into the bus."""


class Samples(NamedTuple):
    """All the readings of one poll, as `StateEstimator.estimate` takes them."""

    meters: Mapping[PiModel, BusSample]
    devices: Mapping[str, BusSample]
    borders: Mapping[str, Border]


@dataclass
class StateEstimate:
    """The voltages and flows that a gateway knows at one poll. What is unknown is left out."""

    voltages: dict[str, Voltage] = field(default_factory=dict)
    flows: dict[PiModel, dict[str, EndFlow]] = field(default_factory=lambda: defaultdict(dict))
    """Each line's flow at each end where it is known, under that end's bus."""
    delivered_kva: dict[str, complex] = field(default_factory=dict)
    """The devices' total power at each bus where all of them have a reading."""
    estimated: set[PiModel] = field(default_factory=set)
    """The lines whose flow comes from a bus's power balance, and not from a meter."""
    frequency_hz: float | None = None
    """The median of the frequencies that were read."""

    def ends(self, branch: PiModel) -> dict[str, LineTerminal] | None:
        """Returns both ends of a line under their buses, or None unless both are known."""
        flows = self.flows[branch]
        if len(flows) != 2:
            return None
        return {bus: LineTerminal(flow, self.voltages[bus]) for bus, flow in flows.items()}


class StateEstimator:
    def __init__(self, config: GatewayConfig) -> None:
        self.branches = [
            PiModel(line, config.voltages_kv, frequency_hz=config.frequency_hz)
            for line in config.lines
            if line.closed
        ]
        self.branches_at: dict[str, dict[str, PiModel]] = {bus: {} for bus in config.voltages_kv}
        """Each bus's closed lines, under the neighbours that they lead to."""
        for branch in self.branches:
            for bus in (branch.line.from_bus, branch.line.to_bus):
                self.branches_at[bus][branch.other_bus(bus)] = branch
        self._config = config
        self._buses = {bus.id: bus for bus in config.buses}
        self._border_buses = config.borders_received

    def estimate(
        self,
        meters: Mapping[PiModel, BusSample],
        devices: Mapping[str, BusSample],
        borders: Mapping[str, Border],
    ) -> StateEstimate:
        """`devices` goes by device id, and `borders` by the other gateway's bus that has sent each."""
        estimate = self._measured(meters, devices)
        for sender, border in borders.items():
            estimate.flows[self.branches_at[sender][self._border_buses[sender]]][sender] = border.flow
            estimate.voltages[sender] = border.voltage
        self._propagate(estimate, self.branches)
        # Start at the ends of the feeders, where a balance has few terms and each is small.
        waiting = deque(reversed([*self._buses]))
        while waiting:
            bus = self._buses.get(waiting.popleft())
            if bus and (branch := self._solve_balance(estimate, bus)):
                waiting += self._propagate(estimate, [branch])
        return estimate

    def _measured(
        self, meters: Mapping[PiModel, BusSample], devices: Mapping[str, BusSample]
    ) -> StateEstimate:
        """Returns an estimate that holds the readings alone."""
        estimate = StateEstimate(delivered_kva=dict.fromkeys(self._buses, 0j))
        for branch, (bus, sample, _) in meters.items():
            sign = 1.0 if bus == branch.line.from_bus else -1.0
            estimate.flows[branch][bus] = EndFlow(
                p_kw=sign * sample.p_kw,
                q_kvar=sign * (sample.q_kvar or 0.0),
                current_a=max(sample.currents_a, default=None),
                step_a=sample.step_a,
            )
        for part in self._config.devices:
            if part.id not in devices:
                estimate.delivered_kva.pop(part.bus, None)
            elif part.bus in estimate.delivered_kva:
                estimate.delivered_kva[part.bus] += devices[part.id].delivered_kva
        # A meter's voltage replaces an inverter's, which is read behind its own wiring and less exactly.
        estimate.voltages = self._voltages_of(devices.values()) | self._voltages_of(meters.values())
        samples = [each.sample for each in (*meters.values(), *devices.values())]
        if frequencies_hz := [each.frequency_hz for each in samples if each.frequency_hz]:
            estimate.frequency_hz = statistics.median(frequencies_hz)
        return estimate

    def _voltages_of(self, readings: Iterable[BusSample]) -> dict[str, Voltage]:
        """Returns the lowest and highest phase voltage at each bus where these readings give any."""
        by_bus = defaultdict(list)
        for each in readings:
            by_bus[each.bus].append(each.sample)
        voltages = {}
        for bus, samples in by_bus.items():
            nominal_kv = self._config.voltages_kv[bus]
            if phases_pu := [each / nominal_kv for sample in samples for each in sample.voltages_kv]:
                step_pu = max(sample.step_kv for sample in samples) / nominal_kv
                voltages[bus] = Voltage(low_pu=min(phases_pu), high_pu=max(phases_pu), step_pu=step_pu)
        return voltages

    def _propagate(self, estimate: StateEstimate, branches: Sequence[PiModel]) -> list[str]:
        """Carries each flow known at one end to the other. Returns the buses where more is now known."""
        updated = []
        waiting = deque(branches)
        while waiting:
            branch = waiting.popleft()
            flows = estimate.flows[branch]
            if len(flows) != 1:
                continue
            ((near, flow),) = flows.items()
            far = branch.other_bus(near)
            unknown = [bus for bus in (near, far) if bus not in estimate.voltages]
            if len(unknown) == 2:
                continue
            if near in unknown:
                estimate.voltages[near] = branch.near_voltage(near, flow, far=estimate.voltages[far])
            end = branch.far_end(near, LineTerminal(flow=flow, voltage=estimate.voltages[near]))
            flows[far] = end.flow
            estimate.voltages.setdefault(far, end.voltage)
            updated += [far, *unknown]
            waiting += [each for bus in unknown for each in self.branches_at[bus].values()]
        return updated

    def _solve_balance(self, estimate: StateEstimate, bus: GatewayBus) -> PiModel | None:
        """At a bus without a load, fills in the flow of the only unknown line, and returns that line."""
        unknown = [each for each in self.branches_at[bus.id].values() if bus.id not in estimate.flows[each]]
        if bus.load != "none" or len(unknown) != 1 or estimate.flows[unknown[0]]:
            return None
        residual_kva = self.residual_kva(estimate, bus, without=unknown[0])
        if residual_kva is None:
            return None
        estimate.flows[unknown[0]][bus.id] = EndFlow(p_kw=residual_kva.real, q_kvar=residual_kva.imag)
        estimate.estimated.add(unknown[0])
        return unknown[0]

    def residual_kva(
        self, estimate: StateEstimate, bus: GatewayBus, without: PiModel | None = None
    ) -> complex | None:
        """Returns what a bus's devices deliver less its outflow, which is its load. None if unknown."""
        outflow_kva = self.outflow_kva(estimate, bus, without)
        delivered_kva = estimate.delivered_kva.get(bus.id)
        return None if outflow_kva is None or delivered_kva is None else delivered_kva - outflow_kva

    def outflow_kva(
        self, estimate: StateEstimate, bus: GatewayBus, without: PiModel | None = None
    ) -> complex | None:
        """Returns the power that leaves a bus by its lines and its shunt, or None if a flow is unknown."""
        branches = self.branches_at[bus.id].values()
        flows = [estimate.flows[each].get(bus.id) for each in branches if each is not without]
        if None in flows:
            return None
        voltage = estimate.voltages.get(bus.id)
        shunt_kva = complex(bus.shunt_kw, bus.shunt_kvar) * (voltage.mean_pu**2 if voltage else 1.0)
        return sum((flow.kva for flow in flows if flow), shunt_kva)
