"""One Newton power flow while importing, for what a source states only through its solution."""

import warnings
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from evengrid_importers.assembly.circuits import SiteCircuits
from evengrid_importers.parsed.network import LoadModel

TOLERANCE_PU = 1e-10
MOST_ITERATIONS = 60


class SolvedFlow(NamedTuple):
    voltages_pu: dict[int, complex]
    lacking_kva: dict[int, complex]
    """The power that must be delivered at each bus beyond its stated one."""


def solve_flow(
    wiring: SiteCircuits,
    *,
    drawn_kva: Mapping[int, complex],
    dependent: Mapping[int, LoadModel],
    slack_pu: Mapping[int, float],
    held_pu: Mapping[int, float],
) -> SolvedFlow | None:
    """Solve the power flow by Newton-Raphson, or return None if it does not converge.

    `dependent` holds the parts of `drawn_kva` that go with the voltage, in kVA. `slack_pu` has one bus of
    each island, and `held_pu` the others whose voltage is held.
    """
    buses = list(wiring.buses)
    count = len(buses)
    admittances = _admittances(wiring, {bus: i for i, bus in enumerate(buses)})
    stated_kva = np.array([drawn_kva[bus] for bus in buses], dtype=complex)
    constant = LoadModel(by_current=0j, by_impedance=0j)
    by_current = np.array([dependent.get(bus, constant).by_current for bus in buses])
    by_impedance = np.array([dependent.get(bus, constant).by_impedance for bus in buses])
    set_pu = {**held_pu, **slack_pu}
    start_pu = _unloaded_pu(wiring, slack_pu)
    sizes_pu = np.array([set_pu.get(bus, start_pu[bus]) for bus in buses])
    angles_rad = np.zeros(count)
    free = np.flatnonzero([bus not in slack_pu for bus in buses] + [bus not in set_pu for bus in buses])
    step = np.full(2 * count, np.inf)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # a singular or diverging step ends in NaN, which never converges
        for _ in range(MOST_ITERATIONS):
            voltages = sizes_pu * np.exp(1j * angles_rad)
            sent_kva = voltages * np.conj(admittances @ voltages)
            lacking_kva = (
                sent_kva + stated_kva + by_current * (sizes_pu - 1) + by_impedance * (sizes_pu**2 - 1)
            )
            if not len(free) or np.abs(step[free]).max() < TOLERANCE_PU:
                return SolvedFlow(
                    voltages_pu=dict(zip(buses, voltages.tolist(), strict=True)),
                    lacking_kva=dict(zip(buses, lacking_kva.tolist(), strict=True)),
                )
            mutual = sparse.diags_array(voltages) @ (admittances @ sparse.diags_array(voltages)).conjugate()
            by_angle = 1j * (sparse.diags_array(sent_kva) - mutual)
            own = sent_kva / sizes_pu + by_current + 2 * by_impedance * sizes_pu
            by_size = mutual @ sparse.diags_array(1 / sizes_pu) + sparse.diags_array(own)
            blocks = [[by_angle.real, by_size.real], [by_angle.imag, by_size.imag]]
            jacobian = sparse.block_array(blocks, format="csr")[free][:, free]
            step = np.zeros(2 * count)
            step[free] = spsolve(jacobian, np.concatenate([lacking_kva.real, lacking_kva.imag])[free])
            angles_rad = angles_rad - step[:count]
            sizes_pu = sizes_pu - step[count:]
    return None


def _admittances(wiring: SiteCircuits, index: Mapping[int, int]) -> sparse.csr_array:
    rows = list(index.values())
    columns = list(rows)
    values = [(bus.shunt_kva + bus.no_load_kva).conjugate() for bus in wiring.buses.values()]
    for link_circuit in wiring.circuits:
        if link_circuit.link.closed:
            port = link_circuit.port.as_one()
            start = index[link_circuit.link.start]
            end = index[link_circuit.link.end]
            own_pu = 1 / port.series_pu + port.shunt_pu / 2
            mutual_pu = -1 / (port.series_pu * port.ratio)
            rows += [start, end, start, end]
            columns += [start, end, end, start]
            values += [own_pu / port.ratio**2, own_pu, mutual_pu, mutual_pu]
    return sparse.coo_array((np.array(values), (rows, columns)), shape=(len(index), len(index))).tocsr()


def _unloaded_pu(wiring: SiteCircuits, slack_pu: Mapping[int, float]) -> dict[int, float]:
    """The no-load voltages. They are the start, since a flat one drives huge currents through taps."""
    gains: dict[int, dict[int, float]] = {bus: {} for bus in wiring.buses}
    for link_circuit in wiring.circuits:
        if link_circuit.link.closed:
            gains[link_circuit.link.start][link_circuit.link.end] = 1 / link_circuit.port.ratio
            gains[link_circuit.link.end][link_circuit.link.start] = link_circuit.port.ratio
    found = dict(slack_pu)
    reached = list(found)
    for bus in reached:
        for other, gain in gains[bus].items():
            if other not in found:
                found[other] = found[bus] * gain
                reached.append(other)
    return found
