"""Loads on single phases, as a site holds them: each from a phase to the neutral."""

from collections.abc import Mapping, Sequence

from evengrid_grid.phases import NOMINAL_PHASORS, PHASES, PhaseName
from evengrid_importers.parsed.network import SourceNode

PHASES_SUMMED = "phases are summed, so a single phase can be worse than shown"
BETWEEN_PHASES = (
    "a power between two phases is put on each against the neutral, with the currents that it has at "
    "balanced voltages"
)


def add_phase_loads(node: SourceNode, loads_kva: Mapping[PhaseName, complex]) -> None:
    for phase, load_kva in loads_kva.items():
        node.phase_loads_kva[phase] = node.phase_loads_kva.get(phase, 0j) + load_kva
        node.load_kw += load_kva.real
        node.load_kvar += load_kva.imag


def shares_between(one: PhaseName, other: PhaseName) -> dict[PhaseName, complex]:
    """The factors that turn a power between two phases into the two that draw the same currents."""
    one_pu = NOMINAL_PHASORS[PHASES.index(one)]
    other_pu = NOMINAL_PHASORS[PHASES.index(other)]
    return {one: one_pu / (one_pu - other_pu), other: other_pu / (other_pu - one_pu)}


def star_of_delta(delta_kva: Sequence[complex]) -> list[complex]:
    """Each phase's power to the neutral, from those between L1 and L2, L2 and L3, and L3 and L1."""
    star_kva = dict.fromkeys(PHASES, 0j)
    for k, power_kva in enumerate(delta_kva):
        for phase, share in shares_between(PHASES[k], PHASES[(k + 1) % 3]).items():
            star_kva[phase] += share * power_kva
    return list(star_kva.values())
