"""State estimation: every flow and voltage that follows from the readings. The rest stays unknown.

A line's pi model carries a reading to the line's other end. At a bus without a load, the power balance of
the lines and devices gives the flow of the one line that has no reading.
"""

import statistics
from collections import defaultdict, deque
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from evengrid_broker.protocol.gateways import Border, EndFlow, Voltage
from evengrid_gateway.by_phase import kva_by_phase
from evengrid_gateway.config import GatewayBus, GatewayConfig
from evengrid_gateway.pi_model import LineTerminal, PiModel, flow_of, phase_kva_of, pi_model_of, voltage_of
from evengrid_gateway.point_map import point_map_of
from evengrid_gateway.readings import NO_KVA, PhaseKva, RawReading


class BusSample(NamedTuple):
    """A meter's or a device's reading, with the bus at which it was taken."""

    bus: str
    sample: RawReading
    delivered_kva: complex = 0j
    """A device's power into the bus."""
    phases_kva: PhaseKva | None = NO_KVA
    """The same by phase, or None if that is unknown."""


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
    delivered_by_phase: dict[str, PhaseKva] = field(default_factory=dict)
    """The same by phase, on an unbalanced site."""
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
        self.branches = [pi_model_of(line, config) for line in config.lines if line.closed]
        self.branches_at: dict[str, dict[str, PiModel]] = {bus: {} for bus in config.voltages_kv}
        """Each bus's closed lines, under the neighbours that they lead to."""
        for branch in self.branches:
            for bus in (branch.line.from_bus, branch.line.to_bus):
                self.branches_at[bus][branch.other_bus(bus)] = branch
        self._config = config
        self._buses = {bus.id: bus for bus in config.buses}
        self._border_buses = config.borders_received
        named = {each.reader.phases for each in map(point_map_of, config.lines) if each}
        self._has_fewer_phases = len(named) == 1 and None not in named
        """All its lines' meters name the same phases, so the site has no others."""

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
        if self._config.is_unbalanced:
            self._prefer_read_phases(estimate, [*devices.values(), *meters.values()])
        return estimate

    def _prefer_read_phases(self, estimate: StateEstimate, readings: Iterable[BusSample]) -> None:
        """Puts the voltage of a single phase that is read in place of its estimate."""
        read = self._phase_voltages_of(readings)
        for bus, known in estimate.voltages.items():
            if known.phases_pu and 0 < len(read[bus]) < len(known.phases_pu):
                phases_pu = [read[bus].get(n, each) for n, each in enumerate(known.phases_pu)]
                estimate.voltages[bus] = voltage_of(phases_pu, step_pu=known.step_pu)

    def _measured(
        self, meters: Mapping[PiModel, BusSample], devices: Mapping[str, BusSample]
    ) -> StateEstimate:
        """Returns an estimate that holds the readings alone."""
        estimate = StateEstimate(delivered_kva=dict.fromkeys(self._buses, 0j))
        for branch, each in meters.items():
            sign = 1.0 if each.bus == branch.line.from_bus else -1.0
            estimate.flows[branch][each.bus] = _metered_flow(each.sample, sign)
        for part in self._config.devices:
            if part.id not in devices:
                estimate.delivered_kva.pop(part.bus, None)
            elif part.bus in estimate.delivered_kva:
                estimate.delivered_kva[part.bus] += devices[part.id].delivered_kva
        for bus in estimate.delivered_kva if self._config.is_unbalanced else ():
            rows = [each.phases_kva for each in devices.values() if each.bus == bus]
            if None not in rows:
                estimate.delivered_by_phase[bus] = _summed(list(filter(None, rows)))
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
            by_bus[each.bus].append(each)
        voltages = {}
        for bus, own in by_bus.items():
            nominal_kv = self._config.voltages_kv[bus]
            step_pu = max(each.sample.step_kv for each in own) / nominal_kv
            if self._config.is_unbalanced:
                read = self._phase_voltages_of(own)[bus]
                if len(read) == 3 or (read and self._has_fewer_phases):
                    unwired_pu = statistics.fmean(read.values())
                    voltages[bus] = voltage_of([read.get(n, unwired_pu) for n in range(3)], step_pu=step_pu)
            elif phases_pu := [kv / nominal_kv for each in own for kv in each.sample.voltages_kv]:
                voltages[bus] = Voltage(low_pu=min(phases_pu), high_pu=max(phases_pu), step_pu=step_pu)
        return voltages

    def _phase_voltages_of(self, readings: Iterable[BusSample]) -> dict[str, dict[int, float]]:
        """Returns each bus's voltages under their phases. Of two readings of one phase, the later counts."""
        read: dict[str, dict[int, float]] = defaultdict(dict)
        for each in readings:
            if on_grid := each.sample.on_grid:
                nominal_kv = self._config.voltages_kv[each.bus]
                read[each.bus] |= {phase: kv / nominal_kv for phase, kv in on_grid.voltages_kv.items()}
        return read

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
        if residual_kva is None or not unknown[0].is_known_from(bus.id):
            return None
        phases_kva = self.residual_by_phase(estimate, bus, without=unknown[0])
        if self._config.is_unbalanced and not phases_kva:
            return None
        flow = (
            flow_of(phases_kva) if phases_kva else EndFlow(p_kw=residual_kva.real, q_kvar=residual_kva.imag)
        )
        estimate.flows[unknown[0]][bus.id] = flow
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

    def residual_by_phase(
        self, estimate: StateEstimate, bus: GatewayBus, without: PiModel | None = None
    ) -> PhaseKva | None:
        """Returns `residual_kva` on each phase. None if that is unknown, or the site is balanced."""
        outflow_kva = self.outflow_by_phase(estimate, bus, without)
        delivered_kva = estimate.delivered_by_phase.get(bus.id)
        if not (outflow_kva and delivered_kva):
            return None
        return kva_by_phase([each - out for each, out in zip(delivered_kva, outflow_kva, strict=True)])

    def outflow_by_phase(
        self, estimate: StateEstimate, bus: GatewayBus, without: PiModel | None = None
    ) -> PhaseKva | None:
        outflow_kva = self.outflow_kva(estimate, bus, without) if self._config.is_unbalanced else None
        if outflow_kva is None:
            return None
        branches = [each for each in self.branches_at[bus.id].values() if each is not without]
        lines_kva = _summed([phase_kva_of(estimate.flows[each][bus.id]) for each in branches])
        shunt_kva = outflow_kva - sum(lines_kva)
        return kva_by_phase([each + shunt_kva / 3 for each in lines_kva])


def _summed(rows: Sequence[PhaseKva]) -> PhaseKva:
    return kva_by_phase([sum(column, 0j) for column in zip(NO_KVA, *rows, strict=True)])


def _metered_flow(sample: RawReading, sign: float) -> EndFlow:
    if phases := sample.on_grid:
        return flow_of(
            [sign * each for each in phases.kva], currents_a=phases.currents_a, step_a=sample.step_a
        )
    return EndFlow(
        p_kw=sign * sample.p_kw,
        q_kvar=sign * (sample.q_kvar or 0.0),
        current_a=max(sample.currents_a, default=None),
        step_a=sample.step_a,
    )
