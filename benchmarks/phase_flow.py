"""A three-phase power flow by the nodal admittance matrix, to judge dispatches on unbalanced sites.

It shares no code with the plant or the law. Everything is in per unit of one phase, on a base of 1 kVA.
"""

from collections.abc import Mapping
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from benchmarks.site_net import Verdict
from evengrid_grid.devices.generator import Dispatchable
from evengrid_grid.devices.mains import Mains
from evengrid_grid.phases import phase_shares
from evengrid_grid.schema.circuit import ROOT_3
from evengrid_grid.schema.site import Site

BALANCED = np.exp(-2j * np.pi / 3 * np.arange(3))
_FROM_SEQUENCES = np.column_stack([np.ones(3), BALANCED, BALANCED.conj()])
PAIRS = list(combinations(range(3), 2))
MOST_ITERATIONS = 500


def by_sequence(zero: complex, positive: complex, negative: complex) -> Any:
    """The matrix on the phases that multiplies each symmetrical component by its factor."""
    return _FROM_SEQUENCES @ np.diag([zero, positive, negative]) @ np.linalg.inv(_FROM_SEQUENCES)


class PhaseLine(NamedTuple):
    """A closed line: an ideal transformer at its high end, and then a pi section."""

    number: int
    high: int
    low: int
    turning: Any
    """The matrix from the high bus's voltages to those at that end of the section."""
    impedance: Any
    half_shunt: complex
    high_rating: float
    low_rating: float
    neutral_rating: float
    most_unbalance: float
    is_cable: bool


def phase_lines(site: Site) -> list[PhaseLine]:
    index = {bus.id: i for i, bus in enumerate(site.buses)}
    phase_kv = np.array(site.voltages_kv) / ROOT_3
    found = []
    for k, (line, circuit) in enumerate(zip(site.lines, site.circuits, strict=True)):
        if not line.closed:
            continue
        ends = [(index[line.from_bus], circuit.from_rated_a), (index[line.to_bus], circuit.to_rated_a)]
        (high, high_a), (low, low_a) = ends if circuit.from_is_high else ends[::-1]
        group = circuit.vector_group
        lag = np.exp(-1j * np.pi / 6 * group.clock) if group else 1.0
        zero = float(not group or group.passes_neutral) * lag**3
        base_ohm = 1000 * phase_kv[low] ** 2
        found.append(
            PhaseLine(
                number=k,
                high=high,
                low=low,
                turning=by_sequence(zero, lag, np.conj(lag)) / circuit.ratio,
                impedance=by_sequence(circuit.zero_ohm, circuit.series_ohm, circuit.series_ohm) / base_ohm,
                half_shunt=circuit.shunt_siemens * base_ohm / 2,
                high_rating=high_a * phase_kv[high],
                low_rating=low_a * phase_kv[low],
                neutral_rating=circuit.neutral_rated_a * phase_kv[low],
                most_unbalance=circuit.max_unbalance_kva or np.inf,
                is_cable=not group,
            )
        )
    return found


def loads_kva(site: Site) -> Any:
    """Each bus's load on each phase."""
    found = np.zeros((len(site.buses), 3), dtype=complex)
    for bus, row in zip(site.buses, found, strict=True):
        row.real = [each or 0.0 for each in (bus.load_l1_kw, bus.load_l2_kw, bus.load_l3_kw)]
        row.imag = [each or 0.0 for each in (bus.load_l1_kvar, bus.load_l2_kvar, bus.load_l3_kvar)]
        row += complex(bus.load_kw, bus.load_kvar) / 3
    return found


def _admittance(line: PhaseLine) -> Any:
    """The matrix from the voltages at the high and the low bus to the currents into the line."""
    series = np.linalg.inv(line.impedance)
    own = series + line.half_shunt * np.eye(3)
    back = line.turning.conj().T
    return np.block([[back @ own @ line.turning, -back @ series], [-series @ line.turning, own]])


class PhaseSolution(NamedTuple):
    voltages: Any
    """The complex voltages, by bus and phase."""
    sources_kva: dict[str, complex]


def solve_voltages(site: Site, powers_kva: Mapping[str, complex], holders: list[str]) -> PhaseSolution:
    """The `holders` keep a balanced voltage, and the other devices deliver `powers_kva` in equal parts."""
    index = {bus.id: i for i, bus in enumerate(site.buses)}
    shunts = np.repeat([complex(bus.shunt_kw, -bus.shunt_kvar) / 3 for bus in site.buses], 3)
    entries: Any = sparse.lil_array(sparse.diags_array(shunts))
    for line in phase_lines(site):
        nodes = [3 * bus + phase for bus in (line.high, line.low) for phase in range(3)]
        entries[np.ix_(nodes, nodes)] += _admittance(line)
    matrix = entries.tocsc()
    injected = -loads_kva(site)
    voltages = np.zeros_like(injected)
    for device in site.devices:
        if device.id in holders and isinstance(device, Mains | Dispatchable):
            voltages[index[device.bus]] = device.voltage_pu * BALANCED
        else:
            injected[index[device.bus]] += powers_kva[device.id] * np.array(phase_shares(device.phases))
    flat = voltages.ravel()
    free = np.flatnonzero(flat == 0)
    factors = splu(matrix[free][:, free])
    flat[free] = unloaded = factors.solve(-(matrix @ flat)[free])
    for _ in range(MOST_ITERATIONS):
        before = flat[free]
        flat[free] = unloaded + factors.solve(np.conj(injected.ravel()[free] / before))
        if np.abs(flat[free] - before).max() < 1e-11:
            taken = ((flat * np.conj(matrix @ flat)).reshape(-1, 3) - injected).sum(axis=1)
            sources = {
                each.id: complex(taken[index[each.bus]]) for each in site.devices if each.id in holders
            }
            return PhaseSolution(voltages, sources)
    raise ArithmeticError("the three-phase power flow does not converge")


def power_flow(site: Site, powers_kva: Mapping[str, complex], holders: list[str]) -> Verdict:
    """A line's loading is its worst conductor's. An unbalance at its own limit counts as the site's limit."""
    voltages, sources_kva = solve_voltages(site, powers_kva, holders)
    loadings = [0.0] * len(site.lines)
    losses_kw = 0.0
    for line in phase_lines(site):
        ends = voltages[[line.high, line.low]]
        currents = (_admittance(line) @ ends.ravel()).reshape(2, 3)
        powers = ends * currents.conj()
        counted = slice(0 if line.is_cable else 1, 2)
        unbalance = max(np.abs(powers[counted, j] - powers[counted, k]).max() for j, k in PAIRS)
        loadings[line.number] = max(
            np.abs(currents[0]).max() / line.high_rating,
            np.abs(currents[1]).max() / line.low_rating,
            np.abs(currents[counted].sum(axis=1)).max() / line.neutral_rating,
            unbalance / line.most_unbalance - 1 + min(site.control.limit, 1.0),
        )
        losses_kw += powers.real.sum()
    worst_pu = [
        max(row, key=lambda each: max(each - band.high, band.low - each))
        for row, band in zip(np.abs(voltages).tolist(), site.bands_pu, strict=True)
    ]
    return Verdict(voltages_pu=worst_pu, loadings=loadings, losses_kw=losses_kw, sources_kva=sources_kva)
