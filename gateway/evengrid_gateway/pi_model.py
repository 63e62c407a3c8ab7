"""The equations of a line or a transformer, which give the state of one end from that of the other."""

import cmath
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from msgspec.structs import replace

from evengrid_broker.protocol.gateways import EndFlow, EndsByPhase, LineReport, Voltage
from evengrid_broker.protocol.messages import LinePhases
from evengrid_gateway.by_phase import kva_by_phase
from evengrid_gateway.config import GatewayConfig
from evengrid_gateway.readings import PhaseKva
from evengrid_grid.numeric import clamp
from evengrid_grid.phases import NOMINAL_PHASORS, ByPhase, by_phase, estimated_neutral_a, unbalance_kva
from evengrid_grid.schema.circuit import ROOT_3, circuit_of
from evengrid_grid.schema.lines import SiteLine

LEAST_PU = 0.1
"""No power is divided by a lower voltage than this."""
PLAIN_UNBALANCE = 0.5
"""Two phases' currents differ by this share of the line's rating."""


class LineTerminal(NamedTuple):
    flow: EndFlow
    voltage: Voltage


class PiModel:
    """A line of a balanced site."""

    def __init__(self, line: SiteLine, voltages_kv: Mapping[str, float], *, frequency_hz: float) -> None:
        self.line = line
        self._kv = {bus: voltages_kv[bus] for bus in (line.from_bus, line.to_bus)}
        circuit = self._circuit = circuit_of(
            line, from_kv=self._kv[line.from_bus], to_kv=self._kv[line.to_bus], frequency_hz=frequency_hz
        )
        self.capacity_kva = circuit.capacity_kva
        self._rated_a = {line.from_bus: circuit.from_rated_a, line.to_bus: circuit.to_rated_a}
        high_bus = self._high_bus = line.from_bus if circuit.from_is_high else line.to_bus
        self._ratio = {bus: circuit.ratio if bus == high_bus else 1.0 for bus in self._kv}
        base_ohm = 1000 * min(self._kv.values()) ** 2  # on a base of 1 kVA
        self._series_pu = circuit.series_ohm / base_ohm
        self._zero_pu = circuit.zero_ohm / base_ohm
        self._half_shunt_pu = circuit.shunt_siemens * base_ohm / 2

    def other_bus(self, bus: str) -> str:
        return self.line.to_bus if bus == self.line.from_bus else self.line.from_bus

    def is_known_from(self, bus: str) -> bool:
        """Whether the flow at this end tells that at the other."""
        return True

    def is_plainly_unbalanced(self, bus: str, currents_a: Sequence[float]) -> bool:
        return (
            len(currents_a) > 1 and max(currents_a) - min(currents_a) > PLAIN_UNBALANCE * self._rated_a[bus]
        )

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


class ThreePhasePiModel(PiModel):
    """A line of an unbalanced site. Meters give no angles, so the near end's are taken as 120 degrees apart.

    Its flows and voltages always have their `phases`.
    """

    def is_known_from(self, bus: str) -> bool:
        group = self._circuit.vector_group
        return not group or bus != self._high_bus or group.passes_neutral or not group.has_low_neutral

    def far_end(self, bus: str, near: LineTerminal) -> LineTerminal:
        assert near.voltage.phases_pu and near.flow.phases
        far_bus = self.other_bus(bus)
        pairs = zip(near.voltage.phases_pu, NOMINAL_PHASORS, strict=True)
        volts = [max(each_pu, LEAST_PU) * phasor / self._ratio[bus] for each_pu, phasor in pairs]
        near_kva = phase_kva_of(near.flow)
        # A phase's current counts in the kVA that three such phases would carry at the nominal voltage.
        currents = [
            3 * (kva / each).conjugate() - self._half_shunt_pu * each
            for kva, each in zip(near_kva, volts, strict=True)
        ]
        volts = [each - drop for each, drop in zip(volts, self._drops(currents), strict=True)]
        currents = [i - self._half_shunt_pu * each for each, i in zip(volts, currents, strict=True)]
        volts = self._through_windings(volts, towards=far_bus)
        currents = self._through_windings(currents, towards=far_bus)
        voltage = voltage_of(
            [abs(each) * self._ratio[far_bus] for each in volts], step_pu=near.voltage.step_pu
        )
        far_kva = [-each * i.conjugate() / 3 for each, i in zip(volts, currents, strict=True)]
        turns = self._rated_a[far_bus] / self._rated_a[bus]
        flow = flow_of(far_kva, step_a=turns * near.flow.step_a)
        return LineTerminal(flow=flow, voltage=voltage)

    def _through_windings(self, phasors: Sequence[complex], *, towards: str) -> list[complex]:
        """Turns the positive and negative sequence by the clock number. Only YNyn passes the third."""
        group = self._circuit.vector_group
        if not group:
            return list(phasors)
        lag = cmath.exp(1j * math.radians(30 * group.clock) * (1 if towards == self._high_bus else -1))
        positive = lag * sum(each / unit for each, unit in zip(phasors, NOMINAL_PHASORS, strict=True)) / 3
        negative = sum(each * unit for each, unit in zip(phasors, NOMINAL_PHASORS, strict=True)) / 3 / lag
        zero = sum(phasors) / 3 * lag**3 if group.passes_neutral else 0j
        return [zero + positive * unit + negative / unit for unit in NOMINAL_PHASORS]

    def near_voltage(self, bus: str, flow: EndFlow, *, far: Voltage) -> Voltage:
        """Takes the far end's phases as 120 degrees apart, and adds the drops of the flow at `bus`."""
        assert far.phases_pu
        far_bus = self.other_bus(bus)
        pairs = zip(far.phases_pu, NOMINAL_PHASORS, strict=True)
        source = self._through_windings(
            [each * unit / self._ratio[far_bus] for each, unit in pairs], towards=bus
        )
        volts = source
        for _ in range(6):
            currents = [
                3 * (kva / each).conjugate() for kva, each in zip(phase_kva_of(flow), volts, strict=True)
            ]
            volts = [each + drop for each, drop in zip(source, self._drops(currents), strict=True)]
        return voltage_of([abs(each) * self._ratio[bus] for each in volts], step_pu=far.step_pu)

    def _drops(self, currents: Sequence[complex]) -> list[complex]:
        in_neutral = (self._zero_pu - self._series_pu) * sum(currents) / 3
        return [self._series_pu * each + in_neutral for each in currents]

    def phases_at(self, bus: str, end: LineTerminal) -> LinePhases:
        """Returns one end by phase. A current that no meter reads follows from its power and voltage."""
        phases = end.flow.phases
        voltages_pu = end.voltage.phases_pu
        assert phases and voltages_pu
        if end.flow.current_a is not None:
            return phases
        pairs = zip(phase_kva_of(end.flow), voltages_pu, strict=True)
        return replace(phases, currents_a=by_phase([self._balanced_a(bus, 3 * kva, pu) for kva, pu in pairs]))

    def current_a(self, bus: str, end: LineTerminal) -> float:
        return max(self.phases_at(bus, end).currents_a)

    def report(self, ends: Mapping[str, LineTerminal], *, is_estimated: bool) -> LineReport:
        report = super().report(ends, is_estimated=is_estimated)
        circuit = self._circuit
        phases = {bus: self._with_neutral(bus, end) for bus, end in ends.items()}
        loadings = [report.loading]
        for bus in (each for each in ends if not circuit.vector_group or each != self._high_bus):
            loadings.append((phases[bus].neutral_a or 0.0) / circuit.neutral_rated_a)
            most_kva = circuit.max_unbalance_kva or math.inf
            loadings.append(unbalance_kva(*phase_kva_of(ends[bus].flow)) / most_kva)
        both = EndsByPhase(from_end=phases[self.line.from_bus], to_end=phases[self.line.to_bus])
        return replace(report, loading=max(loadings), phases=both)

    def _with_neutral(self, bus: str, end: LineTerminal) -> LinePhases:
        phases = self.phases_at(bus, end)
        assert end.voltage.phases_pu
        neutral_a = estimated_neutral_a(
            p_kw=phases.p_kw,
            q_kvar=phases.q_kvar,
            voltages_pu=end.voltage.phases_pu,
            voltage_kv=self._kv[bus],
        )
        return replace(phases, neutral_a=neutral_a)


def pi_model_of(line: SiteLine, config: GatewayConfig) -> PiModel:
    kind = ThreePhasePiModel if config.is_unbalanced else PiModel
    return kind(line, config.voltages_kv, frequency_hz=config.frequency_hz)


def voltage_of(phases_pu: Sequence[float], *, step_pu: float) -> Voltage:
    return Voltage(
        low_pu=min(phases_pu), high_pu=max(phases_pu), step_pu=step_pu, phases_pu=by_phase(phases_pu)
    )


def flow_of(kva: Sequence[complex], *, currents_a: ByPhase | None = None, step_a: float = 0.0) -> EndFlow:
    """Returns a flow with these powers by phase. Without `currents_a`, `phases_at` works those out."""
    phases = LinePhases(
        p_kw=by_phase([each.real for each in kva]),
        q_kvar=by_phase([each.imag for each in kva]),
        currents_a=currents_a or (0.0, 0.0, 0.0),
    )
    return EndFlow(
        p_kw=sum(phases.p_kw),
        q_kvar=sum(phases.q_kvar),
        current_a=max(currents_a) if currents_a else None,
        step_a=step_a,
        phases=phases,
    )


def phase_kva_of(flow: EndFlow) -> PhaseKva:
    assert flow.phases
    return kva_by_phase([complex(*pair) for pair in zip(flow.phases.p_kw, flow.phases.q_kvar, strict=True)])
