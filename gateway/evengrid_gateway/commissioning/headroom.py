"""Whether a step keeps the site within its limits, or takes it no further out, whatever its meters' signs."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from evengrid_gateway.commissioning.bench import Bench, Readings
from evengrid_gateway.commissioning.feeder import Feeder, Hypothesis, Infeed
from evengrid_grid.limits import excess_pu, is_overloaded
from evengrid_grid.numeric import Span
from evengrid_grid.phases import NOMINAL_PHASORS, PHASES, phase_shares, unbalance_kva

MARGIN = 1.25
"""A step is checked at this many times its size, for a device that overshoots and a model that is rough."""
NOISE_LOADING = 0.02
NOISE_PU = 0.003
"""A reading beyond its limit has got worse once it has moved by this, or by `NOISE_LOADING`."""


class Violation(NamedTuple):
    key: str
    text: str
    excess: float
    """How far it is beyond its limit, in multiples of the noise."""


class Headroom:
    """Judges by the readings from before any step."""

    def __init__(self, feeder: Feeder, bench: Bench, before: Readings) -> None:
        self._feeder = feeder
        self._before = before
        self._buses = {name: driver.bus for name, driver in bench.drivers.items()}
        self._inflows = feeder.inflows(before, Hypothesis(), trusts_meters=False)

    def allows(self, device: str, p_kw: float, q_kvar: float = 0.0) -> bool:
        """Whether the device may deliver `p_kw` more, and `q_kvar` more or less, as its sign is unproven."""
        feeder = self._feeder
        bus = feeder.devices[device].bus
        path = feeder.paths[bus]
        step = self._step_kva(device, p_kw, q_kvar)
        if feeder.network.is_unbalanced:
            shares = phase_shares(feeder.phases_of(device, self._before[device]))
            for kvar in (-q_kvar, q_kvar):
                step_kva = [MARGIN * share * complex(p_kw, kvar) for share in shares]
                if not self._phases_allow(bus, step_kva):
                    return False
            unread = [each for each in path if feeder.branches[each].name not in self._before]
            mains = path & feeder.mains.keys()
            return all(self._line_allows(each, step) for each in unread) and all(
                self._mains_allows(each, MARGIN * p_kw) for each in mains
            )
        return (
            all(self._line_allows(each, step) for each in path)
            and all(self._mains_allows(each, MARGIN * p_kw) for each in path & feeder.mains.keys())
            and all(self._voltage_allows(name, bus, step) for name in self._before)
        )

    def _phases_allow(self, bus: str, step_kva: Sequence[complex]) -> bool:
        """Whether each conductor and each phase's voltage that is read has room for a step at this bus."""
        feeder = self._feeder
        for fed in feeder.paths[bus]:
            branch = feeder.branches[fed]
            reading = self._before.get(branch.name)
            if not (reading and reading.on_grid):
                continue
            inflow_kw = self._inflows[fed].metered_kw or 0.0
            for sign in {math.copysign(1.0, each * inflow_kw) for each in self._possible_kw(fed)}:
                now_kva = [sign * branch.sign * each for each in reading.on_grid.kva]
                then_kva = [each - step for each, step in zip(now_kva, step_kva, strict=True)]
                pairs = zip(_loadings(branch, now_kva), _loadings(branch, then_kva), strict=True)
                if any(then > max(now, 1.0) for now, then in pairs):
                    return False
        network = feeder.network
        for name, reading in self._before.items():
            rises_pu = feeder.phase_rises_pu(self._buses[name], bus, step_kva)
            nominal_kv = network.voltages_kv[network.bus_index[self._buses[name]]]
            band_pu = self._band_pu(name)
            for phase, kv in reading.on_grid.voltages_kv.items() if reading.on_grid else ():
                if excess_pu(kv / nominal_kv + rises_pu[phase], band_pu) > excess_pu(
                    kv / nominal_kv, band_pu
                ):
                    return False
        return True

    def allows_anywhere(self, device: str, p_kw: float) -> bool:
        """Whether every line has room for the step, in case the device is not where the file has it."""
        return all(
            self._line_allows(each, self._step_kva(device, p_kw, 0.0)) for each in self._feeder.branches
        )

    def _step_kva(self, device: str, p_kw: float, q_kvar: float) -> complex:
        """The balanced step that loads the worst phase as much."""
        currents_a = self._before[device].currents_a
        is_single_phase = sum(each > 0.2 * max(currents_a) for each in currents_a) == 1
        share = 1.0 if is_single_phase else 1 / len(self._feeder.phases_of(device, self._before[device]))
        return MARGIN * 3 * share * complex(p_kw, abs(q_kvar))

    def _possible_kw(self, bus: str) -> list[float]:
        """The possible flows towards a bus: its meter's, of either sign that the file leaves open."""
        inflow = self._inflows[bus]
        if inflow.metered_kw is None:
            return list(inflow.expected_kw)
        fitting = [each for each in (inflow.metered_kw, -inflow.metered_kw) if inflow.fits(each)]
        if abs(inflow.metered_kw) > self._feeder.branches[bus].capacity_kva:
            del fitting[1:]  # else no step could be shown to relieve it
        return fitting or [inflow.metered_kw, *inflow.expected_kw]

    def _line_allows(self, bus: str, step: complex) -> bool:
        branch = self._feeder.branches[bus]
        reading = self._before.get(branch.name)
        kvar = abs(reading.q_kvar.mean) if reading and reading.q_kvar else 0.0
        excess_kva = 0.0
        if reading:  # of its worst phase, or by a low voltage
            excess_kva = max(_kva_of(branch, self._before) - math.hypot(reading.p_kw.mean, kvar), 0.0)
        for kw in self._possible_kw(bus):
            now_kva = math.hypot(kw, kvar) + excess_kva
            then_kva = math.hypot(kw - step.real, kvar + step.imag) + excess_kva
            if then_kva > max(now_kva, branch.capacity_kva):
                return False
        return True

    def _mains_allows(self, bus: str, p_kw: float) -> bool:
        stated = self._feeder.mains[bus].stated_values()
        limit_kw = stated.get("max_export_kw" if p_kw > 0 else "max_import_kw", math.inf)
        return all(math.copysign(1, p_kw) * (p_kw - kw) <= limit_kw for kw in self._possible_kw(bus))

    def _voltage_allows(self, name: str, bus: str, step: complex) -> bool:
        impedance_pu = self._feeder.shared_impedance_pu(self._buses[name], bus)
        rises_pu = [impedance_pu.real * step.real + way * impedance_pu.imag * step.imag for way in (-1, 1)]
        band_pu = self._band_pu(name)
        return all(
            excess_pu(voltage_pu + rise_pu, band_pu) <= excess_pu(voltage_pu, band_pu)
            for voltage_pu in self._before[name].voltages_pu
            for rise_pu in rises_pu
        )

    def _band_pu(self, name: str) -> Span:
        network = self._feeder.network
        return network.bands_pu[network.bus_index[self._buses[name]]]

    def violations(self, now: Readings) -> list[Violation]:
        """The lines and voltages that are beyond a limit, by readings that have no sign."""
        found = []
        for branch in (each for each in self._feeder.branches.values() if each.name in now):
            on_grid = now[branch.name].on_grid
            neutral_loadings = _loadings(branch, on_grid.kva)[len(PHASES) :] if on_grid else []
            if is_overloaded(loading := max([_kva_of(branch, now) / branch.capacity_kva, *neutral_loadings])):
                text = f"{branch.name} is loaded to {loading:.2f}"
                found.append(Violation(f"line {branch.name}", text, excess=(loading - 1) / NOISE_LOADING))
        for name, reading in now.items():
            band_pu = self._band_pu(name)
            worst_pu = max(reading.voltages_pu, key=lambda each: excess_pu(each, band_pu), default=0.0)
            if excess := excess_pu(worst_pu, band_pu):
                found.append(
                    Violation(f"voltage {name}", f"{name} reads {worst_pu:.3f} pu", excess / NOISE_PU)
                )
        return found

    def worsened(self, now: Readings) -> list[str]:
        """What has gone beyond a limit, or further beyond it, by more than noise."""
        earlier = {each.key: each.excess for each in self.violations(self._before)}
        return [each.text for each in self.violations(now) if each.excess > earlier.get(each.key, 0.0) + 1]


def _kva_of(branch: Infeed, readings: Readings) -> float:
    """Three times the apparent power of the worst phase at nominal voltage, if currents are read."""
    reading = readings[branch.name]
    if reading.currents_a and branch.kva_per_a:
        return branch.kva_per_a * max(reading.currents_a)
    return math.hypot(reading.p_kw.mean, reading.q_kvar.mean if reading.q_kvar else 0.0)


def _loadings(branch: Infeed, kva: Sequence[complex]) -> list[float]:
    """The loading of each of `CONDUCTORS` by these powers at nominal voltage. The mains has none."""
    circuit = branch.circuit
    if not circuit:
        return []
    neutral_kva = abs(sum(each.conjugate() * unit for each, unit in zip(kva, NOMINAL_PHASORS, strict=True)))
    return [
        *(3 * abs(each) / branch.capacity_kva for each in kva),
        3 * neutral_kva / branch.kva_per_a / circuit.neutral_rated_a,
        unbalance_kva(*kva) / (circuit.max_unbalance_kva or math.inf),
    ]
