"""What joins a line's three phases: a transformer's windings, and the limits on several phases together.

Meters give no angles, so each bus takes its voltages as 120 degrees apart. Each phase's power and current is
then a complex number in the frame of that phase's own voltage.
"""

from dataclasses import dataclass, replace
from itertools import combinations
from operator import mul
from typing import NamedTuple

from evengrid_grid.newton.problem import LOADING_MARGIN, Branch, BranchPhases, RootPhases
from evengrid_grid.numeric import Num, larger, largest
from evengrid_grid.phases import NOMINAL_PHASORS, PHASES, Conductor

CONJUGATE_PHASORS = [each.conjugate() for each in NOMINAL_PHASORS]
_PAIRS = list(combinations(range(3), 2))


class PhaseMixing(NamedTuple):
    """How the phases at a line's far end make up the parent's: two matrices, by the parent's phase first."""

    power: list[list[Num]]
    """For the complex power. A row also gives the conjugate of that phase's current."""
    voltage: list[list[Num]]
    """For the changes in the squared voltages. It is real, and its transpose is its inverse."""


def winding(clock: Num, blocks_neutral: Num) -> PhaseMixing:
    """The positive sequence passes, the negative turns by twice the shift, and the zero may stay behind."""
    turn = 1j ** (2 * clock / 3)
    negative = [[turn * own * parent for own in NOMINAL_PHASORS] for parent in CONJUGATE_PHASORS]
    return PhaseMixing(
        power=[
            [(1 + each + (1 - blocks_neutral) * each.conjugate()) / 3 for each in row] for row in negative
        ],
        voltage=[[(1 + 2 * each.real) / 3 for each in row] for row in negative],
    )


@dataclass(slots=True, kw_only=True)
class Combination:
    """A limit on the size of a weighted sum of the phases' currents or powers, all in kVA."""

    conductor: Conductor
    capacity_kva: Num
    """The limit, or 0 for a line that does not have it."""
    coefficients: list[Num]
    bias_kva: Num = 0j
    is_current: Num
    """Whether each phase's power is divided by its voltage. Only a current has a limit of loading."""
    powers_kva: list[Num]
    voltages_pu: list[Num]
    """The voltages as metered, as `powers_kva` are the complex powers."""
    excess_kva: Num = 0.0
    """By how much the metered size exceeds that of the sum."""
    margin: Num
    is_controllable: Num

    @property
    def metered_kva(self) -> Num:
        terms = zip(self.coefficients, self.powers_kva, self.voltages_pu, strict=True)
        each_kva = [weight * power / voltage**self.is_current for weight, power, voltage in terms]
        return abs(sum(each_kva, self.bias_kva)) + self.excess_kva


def series_kva(phase: Branch) -> Num:
    """The complex power that is metered to enter the line's series impedance."""
    half_shunt_kva = phase.half_shunt_kw + 1j * phase.half_shunt_kvar
    return phase.export_kw + 1j * phase.export_kvar - half_shunt_kva * phase.voltage_pu**2


def combinations_of(branch: Branch) -> list[Combination]:
    """A line's limits on its neutral, its unbalance and its phases beyond a winding."""
    phases = branch.phases
    assert phases
    neutral = Combination(
        conductor="N",
        capacity_kva=phases.neutral_capacity_kva,
        coefficients=CONJUGATE_PHASORS,
        is_current=1.0,
        powers_kva=[series_kva(each) for each in phases.each],
        voltages_pu=[each.voltage_pu for each in phases.each],
        margin=phases.neutral_margin,
        is_controllable=branch.is_controllable,
    )
    found = []
    if largest(1.0 * phases.max_unbalance_kva):
        found += _unbalances(phases, like=neutral, is_cable=1 - branch.is_transformer)
    if largest(1.0 * phases.mixed_capacity_kva):
        found += _beyond_winding(phases, like=neutral)
    if phases.neutral_loading is not None:
        neutral.excess_kva = phases.neutral_loading * neutral.capacity_kva - neutral.metered_kva
    return [neutral, *found]


def _unbalances(phases: BranchPhases, *, like: Combination, is_cable: Num) -> list[Combination]:
    """The difference of each pair of phases. A cable's counts at its worse end."""
    near_kva = like.powers_kva
    currents = [
        (power / voltage).conjugate() for power, voltage in zip(near_kva, like.voltages_pu, strict=True)
    ]
    neutral_drop = phases.mutual_pu_per_kva * sum(map(mul, NOMINAL_PHASORS, currents))
    far_kva = []
    for phase, power, current, turn in zip(phases.each, near_kva, currents, CONJUGATE_PHASORS, strict=True):
        drop = (phase.r_pu_per_kva + 1j * phase.x_pu_per_kva) * current + turn * neutral_drop
        far_kva.append(power - is_cable * drop * current.conjugate())
    worse_kva = [larger(abs(near_kva[j] - near_kva[k]), abs(far_kva[j] - far_kva[k])) for j, k in _PAIRS]
    unexplained_kva = 0.0
    if phases.unbalance_loading is not None:
        worst_kva = larger(larger(worse_kva[0], worse_kva[1]), worse_kva[2])
        unexplained_kva = phases.unbalance_loading * phases.max_unbalance_kva - worst_kva
    return [
        replace(
            like,
            conductor="unbalance",
            capacity_kva=phases.max_unbalance_kva,
            coefficients=[complex((each == j) - (each == k)) for each in range(3)],
            is_current=0.0,
            excess_kva=kva + unexplained_kva - abs(near_kva[j] - near_kva[k]),
            margin=phases.unbalance_margin,
        )
        for (j, k), kva in zip(_PAIRS, worse_kva, strict=True)
    ]


def _beyond_winding(phases: BranchPhases, *, like: Combination) -> list[Combination]:
    """The current in each of the parent's phases."""
    first = phases.each[0]
    rows = winding(phases.clock, phases.blocks_neutral).power
    found = [
        replace(
            like,
            conductor=name,
            capacity_kva=phases.mixed_capacity_kva,
            coefficients=row,
            bias_kva=-(first.half_shunt_kw + 1j * first.half_shunt_kvar) * sum(like.voltages_pu) / 3,
            margin=phase.loading_margin,
        )
        for name, row, phase in zip(PHASES, rows, phases.each, strict=True)
    ]
    for combination, loading in zip(found, phases.far_loadings or (), strict=False):
        combination.excess_kva = loading * combination.capacity_kva - combination.metered_kva
    return found


def forming_combinations(root: RootPhases) -> list[Combination]:
    """The rating of each phase of the device that holds an island, which takes up that phase's export."""
    powers_kva = [-complex(kw, kvar) for kw, kvar in zip(root.metered_kw, root.metered_kvar, strict=True)]
    return [
        Combination(
            conductor=name,
            capacity_kva=root.rated_kva * share,
            coefficients=[complex(each == name) for each in PHASES],
            is_current=0.0,
            powers_kva=powers_kva,
            voltages_pu=[1.0] * 3,
            margin=LOADING_MARGIN,
            is_controllable=False,
        )
        for name, share in zip(PHASES, root.shares, strict=True)
        if root.rated_kva * share
    ]
