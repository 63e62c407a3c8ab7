"""Every flow and voltage that follows from the readings at hand. The rest stays unknown.

A line's equations carry a reading to its other end. At a bus without a load, the lines and devices add up
to nothing, which gives the one line that has no reading.
"""

from collections import defaultdict, deque
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from evengrid_broker.protocol.gateways import EndFlow, LineReport, Voltage
from evengrid_gateway.config import GatewayBus, GatewayConfig
from evengrid_gateway.readings import RawReading
from evengrid_grid.numeric import clamp
from evengrid_grid.schema.circuit import ROOT_3, circuit_of
from evengrid_grid.schema.lines import SiteLine

LEAST_PU = 0.1


class LineTerminal(NamedTuple):
    flow: EndFlow
    voltage: Voltage


class PiModel:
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
        base_ohm = 1000 * min(self._kv.values()) ** 2  # of 1 kVA
        self._series_pu = circuit.series_ohm / base_ohm
        self._half_shunt_pu = circuit.shunt_siemens * base_ohm / 2

    def other(self, bus: str) -> str:
        return self.line.to_bus if bus == self.line.from_bus else self.line.from_bus

    def current_a(self, bus: str, end: LineTerminal) -> float:
        return (
            self._balanced_a(bus, end.flow.kva, end.voltage)
            if end.flow.current_a is None
            else end.flow.current_a
        )

    def _balanced_a(self, bus: str, kva: complex, voltage: Voltage) -> float:
        return abs(kva) / (ROOT_3 * self._kv[bus] * max(voltage.mean_pu, LEAST_PU))

    def across(self, bus: str, near: LineTerminal) -> LineTerminal:
        """What the worst phase has more than a balanced one goes along, and so does its greater drop."""
        far_bus = self.other(bus)
        near_pu = max(near.voltage.mean_pu, LEAST_PU) / self._ratio[bus]
        through = (near.flow.kva / near_pu).conjugate() - self._half_shunt_pu * near_pu
        far_pu = near_pu - self._series_pu * through
        far_kva = -far_pu * (through - self._half_shunt_pu * far_pu).conjugate()
        balanced_a = self._balanced_a(bus, near.flow.kva, near.voltage)
        excess_a = max(self.current_a(bus, near) - balanced_a, 0.0)
        rise_pu = abs(far_pu) - near_pu
        worst_rise_pu = rise_pu * clamp(1 + excess_a / balanced_a, 1.0, 3.0) if balanced_a else rise_pu

        def beyond(near_value_pu: float, rise: float) -> float:
            return (near_value_pu / self._ratio[bus] + rise) * self._ratio[far_bus]

        voltage = Voltage(
            low_pu=beyond(near.voltage.low_pu, min(rise_pu, worst_rise_pu)),
            high_pu=beyond(near.voltage.high_pu, max(rise_pu, worst_rise_pu)),
            step_pu=near.voltage.step_pu,
        )
        turns = self._rated_a[far_bus] / self._rated_a[bus]
        far_a = abs(far_kva) / (
            ROOT_3 * self._kv[far_bus] * max(abs(far_pu) * self._ratio[far_bus], LEAST_PU)
        )
        flow = EndFlow(
            p_kw=far_kva.real,
            q_kvar=far_kva.imag,
            current_a=far_a + turns * excess_a,
            step_a=turns * near.flow.step_a,
        )
        return LineTerminal(flow=flow, voltage=voltage)

    def voltage_behind(self, bus: str, flow: EndFlow, *, far: Voltage) -> Voltage:
        """At the end that has the flow, if the voltage is known only at the other."""
        near = far
        for _ in range(6):
            found = self.across(bus, LineTerminal(flow=flow, voltage=near)).voltage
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


@dataclass
class StateEstimate:
    """It starts with the readings, and `Estimator.complete` adds the rest."""

    voltages: dict[str, Voltage] = field(default_factory=dict)
    flows: dict[PiModel, dict[str, EndFlow]] = field(default_factory=lambda: defaultdict(dict))
    """By line, and by the bus at each end."""
    delivered_kva: dict[str, complex] = field(default_factory=dict)
    """By each bus at which all devices have a reading."""
    estimated: set[PiModel] = field(default_factory=set)

    def ends(self, branch: PiModel) -> dict[str, LineTerminal] | None:
        flows = self.flows[branch]
        return (
            {bus: LineTerminal(flow, self.voltages[bus]) for bus, flow in flows.items()}
            if len(flows) == 2
            else None
        )


def voltage_of(samples: Sequence[RawReading], voltage_kv: float) -> Voltage | None:
    voltages_pu = [each / voltage_kv for sample in samples for each in sample.voltages_kv]
    if not voltages_pu:
        return None
    step_pu = max(sample.step_kv for sample in samples) / voltage_kv
    return Voltage(low_pu=min(voltages_pu), high_pu=max(voltages_pu), step_pu=step_pu)


class StateEstimator:
    def __init__(self, config: GatewayConfig) -> None:
        self.branches = [
            PiModel(line, config.voltages_kv, frequency_hz=config.frequency_hz)
            for line in config.lines
            if line.closed
        ]
        self.touching: dict[str, dict[str, PiModel]] = {bus: {} for bus in config.voltages_kv}
        """By bus and neighbour."""
        for branch in self.branches:
            for bus in (branch.line.from_bus, branch.line.to_bus):
                self.touching[bus][branch.other(bus)] = branch
        self._buses: Mapping[str, GatewayBus] = {bus.id: bus for bus in config.buses}

    def complete(self, estimate: StateEstimate) -> None:
        self._spread(estimate, self.branches)
        # From the far ends inward first: there a sum has few terms, and each is small.
        waiting = deque(reversed([*self._buses]))
        while waiting:
            bus = self._buses.get(waiting.popleft())
            if bus and (branch := self._add_up(estimate, bus)):
                waiting += self._spread(estimate, [branch])

    def _spread(self, estimate: StateEstimate, branches: Sequence[PiModel]) -> list[str]:
        """Returns the buses at which something became known."""
        enlightened = []
        waiting = deque(branches)
        while waiting:
            branch = waiting.popleft()
            flows = estimate.flows[branch]
            if len(flows) != 1:
                continue
            ((near, flow),) = flows.items()
            far = branch.other(near)
            unknown = [bus for bus in (near, far) if bus not in estimate.voltages]
            if len(unknown) == 2:
                continue
            if near in unknown:
                estimate.voltages[near] = branch.voltage_behind(near, flow, far=estimate.voltages[far])
            end = branch.across(near, LineTerminal(flow=flow, voltage=estimate.voltages[near]))
            flows[far] = end.flow
            estimate.voltages.setdefault(far, end.voltage)
            enlightened += [far, *unknown]
            waiting += [each for bus in unknown for each in self.touching[bus].values()]
        return enlightened

    def _add_up(self, estimate: StateEstimate, bus: GatewayBus) -> PiModel | None:
        unknown = [each for each in self.touching[bus.id].values() if bus.id not in estimate.flows[each]]
        if bus.load != "none" or len(unknown) != 1 or estimate.flows[unknown[0]]:
            return None
        left_kva = self.left_over_kva(estimate, bus, without=unknown[0])
        if left_kva is None:
            return None
        estimate.flows[unknown[0]][bus.id] = EndFlow(p_kw=left_kva.real, q_kvar=left_kva.imag)
        estimate.estimated.add(unknown[0])
        return unknown[0]

    def left_over_kva(
        self, estimate: StateEstimate, bus: GatewayBus, without: PiModel | None = None
    ) -> complex | None:
        """What its devices deliver and its lines do not take away: its load."""
        taken_kva = self.taken_kva(estimate, bus, without)
        delivered_kva = estimate.delivered_kva.get(bus.id)
        return None if taken_kva is None or delivered_kva is None else delivered_kva - taken_kva

    def taken_kva(
        self, estimate: StateEstimate, bus: GatewayBus, without: PiModel | None = None
    ) -> complex | None:
        """By its lines and its shunt."""
        flows = [
            estimate.flows[each].get(bus.id) for each in self.touching[bus.id].values() if each is not without
        ]
        if None in flows:
            return None
        voltage = estimate.voltages.get(bus.id)
        shunt_kva = complex(bus.shunt_kw, bus.shunt_kvar) * (voltage.mean_pu**2 if voltage else 1.0)
        return sum((flow.kva for flow in flows if flow), shunt_kva)
