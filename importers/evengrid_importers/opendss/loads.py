"""What draws power at OpenDSS's buses: loads, capacitors and reactors."""

import cmath
from collections import defaultdict
from collections.abc import Iterable

import numpy as np

from evengrid_grid.phases import NOMINAL_PHASORS, PHASES, PhaseName
from evengrid_importers.opendss.feeder import PHASE_OF_NODE, DssFeeder
from evengrid_importers.opendss.shapes import LoadShapes, Powers
from evengrid_importers.parsed.net_tables import Element
from evengrid_importers.parsed.network import SourceNode
from evengrid_importers.parsed.phase_loads import (
    BETWEEN_PHASES,
    PHASES_SUMMED,
    add_phase_loads,
    shares_between,
)
from evengrid_importers.parsed.two_port import base_ohm

_CONSTANT_POWER = (1, 6)


def read_loads(feeder: DssFeeder, shapes: LoadShapes) -> None:
    loads = _Loads(feeder, shapes)
    for element in feeder.each("load"):
        loads.add_load(element)
    for element in feeder.each("capacitor", "reactor", "line"):
        if len(set(feeder.nodes())) == 1:
            loads.add_shunt(element)
    loads.store_profiles()


class _Loads:
    def __init__(self, feeder: DssFeeder, shapes: LoadShapes) -> None:
        self._feeder = feeder
        self._shapes = shapes
        self._profiles_kva: dict[int, dict[PhaseName | None, Powers]] = defaultdict(dict)
        """Each node's profile on each phase, and under None its balanced one."""

    def add_load(self, element: Element) -> None:
        feeder = self._feeder
        shares = phase_shares_of(feeder, element)
        if shares is None:
            return
        status = feeder.text("status")
        power_kva = complex(feeder.number("kw"), feeder.number("kvar"))
        if status == "variable":
            power_kva *= feeder.circuit.Solution.LoadMult
        if feeder.network.ac and int(feeder.number("model")) not in _CONSTANT_POWER:
            feeder.remarks.caveat("loads that depend on the voltage draw their nominal power", element)
        elif feeder.network.ac:
            feeder.remarks.note("loads keep their power beyond vminpu and vmaxpu too", element)
        shape = self._shapes.named(feeder.text(self._shapes.mode)) if status != "fixed" else None
        self._draw(feeder.nodes()[0], shares, power_kva, shape.scaled_kva(power_kva) if shape else None)

    def add_shunt(self, element: Element) -> None:
        """Add what a capacitor or a reactor draws at the nominal voltage."""
        feeder = self._feeder
        node = feeder.nodes()[0]
        phases = [PHASE_OF_NODE.get(number) for terminal in feeder.conductors() for number in terminal]
        if not any(phases):
            feeder.remarks.note("a neutral's earthing is left out", element)
            return
        target = feeder.network.nodes[node]
        voltages_pu = np.array([NOMINAL_PHASORS[PHASES.index(each)] if each else 0 for each in phases])
        each_kva = (
            voltages_pu
            * np.conj(feeder.admittances_siemens() @ voltages_pu)
            * base_ohm(target.voltage_kv)
            / 3
        )
        drawn_kva = {
            phase: complex(each_kva[[each == phase for each in phases]].sum().round(9)) for phase in PHASES
        }
        total_kva = sum(drawn_kva.values())
        if not feeder.network.ac:
            self._draw(node, {}, total_kva.real, None)
        elif _are_even(drawn_kva.values()) or not feeder.network.keeps_phases:
            target.shunt_kva += total_kva
        else:
            feeder.remarks.caveat("a shunt on one or two phases draws its nominal power", element)
            self._draw(
                node, {phase: kva / total_kva for phase, kva in drawn_kva.items() if kva}, total_kva, None
            )

    def _draw(
        self, node: int, shares: dict[PhaseName, complex], power_kva: complex, series_kva: Powers | None
    ) -> None:
        """Add a load, which is balanced if it has no shares. One without a series is held."""
        target = self._feeder.network.nodes[node]
        add_phase_loads(target, {phase: share * power_kva for phase, share in shares.items()})
        if not shares:
            target.load_kw += power_kva.real
            target.load_kvar += power_kva.imag
        if series_kva is None:
            series_kva = np.full(len(self._shapes.times_s), power_kva, dtype=complex)
        for phase, share in shares.items() or [(None, 1)]:
            self._profiles_kva[node][phase] = self._profiles_kva[node].get(phase, 0) + share * series_kva

    def store_profiles(self) -> None:
        for node, by_phase in self._profiles_kva.items() if len(self._shapes.times_s) else ():
            target: SourceNode = self._feeder.network.nodes[node]
            for phase, series_kva in by_phase.items():
                if phase:
                    target.phase_profiles_kva[phase] = series_kva.tolist()
                else:
                    target.load_profile_kw = series_kva.real.tolist()
                    target.load_profile_kvar = series_kva.imag.tolist()


def phase_shares_of(feeder: DssFeeder, element: Element) -> dict[PhaseName, complex] | None:
    """The active element's share on each phase. Empty if it counts as balanced, and None if it is dead."""
    phases = [PHASE_OF_NODE.get(number) for number in feeder.conductors()[0]]
    count = feeder.active.NumPhases
    if feeder.active.IsOpen(1, 0):
        feeder.remarks.caveat("open, so left out", element)
        return None
    reaching = feeder.phases_at[feeder.nodes()[0]]
    is_delta = feeder.text("conn") == "delta"
    shares: dict[PhaseName, complex] = defaultdict(complex)
    is_between = False
    for k in range(count):
        ends = sorted(
            {each for each in (phases[k], phases[(k + 1) % len(phases) if is_delta else -1]) if each}
        )
        if not ends or (reaching and not reaching.issuperset(ends)):
            feeder.remarks.caveat("on a phase that does not reach their bus, so left out", element)
            return None
        is_between |= len(ends) == 2
        for phase, share in (shares_between(*ends) if len(ends) == 2 else {ends[0]: 1}).items():
            shares[phase] += share / count
    if len(shares) == 3 and _are_even(shares.values()):
        return {}
    if not feeder.network.keeps_phases:
        feeder.remarks.caveat(PHASES_SUMMED, element)
        return {}
    if is_between:
        two_phases = "a device between two phases is on both against the neutral, with 13% less current"
        feeder.remarks.caveat(BETWEEN_PHASES if element.table == "load" else two_phases, element)
    return dict(shares)


def _are_even(values: Iterable[complex]) -> bool:
    first, *others = values
    return all(cmath.isclose(first, each, rel_tol=1e-6, abs_tol=1e-12) for each in others)
