"""An agent's line on an unbalanced site: its phases' blocks and those that join them, as one block."""

from collections.abc import Sequence
from typing import NamedTuple, Self

from evengrid_grid.newton.barrier import Inequality
from evengrid_grid.newton.combined_block import CombinedBlock, CombinedResult
from evengrid_grid.newton.coupling import Combination, PhaseMixing, combinations_of, winding
from evengrid_grid.newton.kkt import THREE_PHASES, BusBlock, KktBlock, Slot
from evengrid_grid.newton.line_block import LineBlock, LineResult
from evengrid_grid.newton.mutual_block import MutualBlock
from evengrid_grid.newton.problem import Branch, Weights
from evengrid_grid.newton.sharing import FeederPlace
from evengrid_grid.numeric import Num
from evengrid_grid.phases import CONDUCTORS, PHASES, Conductor


class ThreePhaseResult(NamedTuple):
    """A line and its bus at the solution, by phase."""

    phases: Sequence[LineResult]
    combined: Sequence[tuple[Conductor, CombinedResult]]
    voltage_per_kva: Sequence[Sequence[complex]]
    """What the voltage limits on each phase add to each phase's prices, as P + jQ."""
    winding: PhaseMixing | None

    @property
    def loadings(self) -> list[float]:
        """The loading for each of `CONDUCTORS`."""
        found: list[tuple[Conductor, LineResult | CombinedResult]] = [
            *zip(PHASES, self.phases, strict=True),
            *self.combined,
        ]
        return [max((each.loading for own, each in found if own == name), default=0.0) for name in CONDUCTORS]

    @property
    def binds(self) -> list[bool]:
        """Whether each of `CONDUCTORS` is at its limit."""
        names: list[Conductor] = [name for name, each in self.combined if each.binds]
        names += [name for name, each in zip(PHASES, self.phases, strict=True) if each.line_binds]
        return [name in names for name in CONDUCTORS]

    @property
    def loading(self) -> float:
        return max(self.loadings)

    @property
    def has_binding(self) -> bool:
        return any(each.has_binding for each in self.phases) or any(each.binds for _, each in self.combined)


def parent_weights(mixing: PhaseMixing) -> dict[Slot, dict[Slot, Num]]:
    """Each coupling unknown at a line's far end, as a weighted sum of the parent's across the winding."""
    slots = THREE_PHASES
    found: dict[Slot, dict[Slot, Num]] = {}
    for own in range(3):
        of_p = found[slots.parent_price_p[own]] = {}
        of_q = found[slots.parent_price_q[own]] = {}
        of_v = found[slots.parent_v[own]] = {}
        for k, (price_p, price_q) in enumerate(zip(slots.parent_price_p, slots.parent_price_q, strict=True)):
            share = mixing.power[k][own]
            of_p |= {price_p: share.real, price_q: share.imag}
            of_q |= {price_p: -share.imag, price_q: share.real}
            of_v[slots.parent_v[k]] = mixing.voltage[k][own]
    return found


class ThreePhaseLine(BusBlock):
    """It steps the values of all its parts. Those in the parent's slots are on its side of any winding."""

    slots = THREE_PHASES

    def __init__(
        self, branch: Branch, weights: Weights, *, mu: float, level: float, place: FeederPlace | None = None
    ) -> None:
        super().__init__()
        phases = branch.phases
        assert phases
        place = place and place.of_one_phase()
        self.branch = branch
        self._phases = [LineBlock(each, weights, mu=mu, level=level, place=place) for each in phases.each]
        self._mutual = MutualBlock(branch, weights, place=place)
        self._combined = [CombinedBlock(each, weights, mu=mu, level=level) for each in _limits_of(branch)]
        self._winding = winding(phases.clock, phases.blocks_neutral) if phases.mixed_capacity_kva else None
        self._parent_weights = parent_weights(self._winding) if self._winding else {}
        self._own_values = [0.0] * self.slots.level

    def update(self, branch: Branch) -> None:
        """Keep the changes, and go on from a new meter reading."""
        assert branch.phases
        self.branch = branch
        self._mutual.update(branch)
        for phase, each in zip(self._phases, branch.phases.each, strict=True):
            phase.update(each)
        for block, combination in zip(self._combined, _limits_of(branch), strict=True):
            block.update(combination)

    @property
    def values(self) -> list[float]:
        return self._own_values

    @values.setter
    def values(self, values: list[float]) -> None:
        self._own_values = values
        at_far_end = self._at_far_end(values)
        for phase, slots in zip(self._phases, self.slots.of_phases, strict=True):
            phase.follow([at_far_end[slot] for slot in slots[:-1]])
        for block in (self._mutual, *self._combined):
            block.follow(at_far_end)

    @property
    def level(self) -> float:
        return self._phases[0].level

    @level.setter
    def level(self, level: float) -> None:
        for block in self._limited:
            block.level = level

    @property
    def _limited(self) -> list[LineBlock | CombinedBlock]:
        return [*self._phases, *self._combined]

    @property
    def more_exports_kva(self) -> list[complex]:
        return [complex(each.more_export_kw, each.more_export_kvar) for each in self._phases]

    @property
    def more_export_kw(self) -> float:
        return sum(self.more_exports_kva).real

    @property
    def more_export_kvar(self) -> float:
        return sum(self.more_exports_kva).imag

    @property
    def inequalities(self) -> Sequence[Inequality]:
        return [each for block in self._limited for each in block.inequalities]

    @property
    def infeasibility(self) -> float:
        return max([block.infeasibility for block in self._limited])

    def result(self) -> ThreePhaseResult:
        """The present values and multipliers. The iterate must have hardly moved since `linearise`."""
        return ThreePhaseResult(
            phases=[each.result() for each in self._phases],
            combined=[(each.combination.conductor, each.result()) for each in self._combined],
            voltage_per_kva=self._mutual.voltage_per_kva(),
            winding=self._winding,
        )

    def copy(self) -> Self:
        twin = super().copy()
        twin._phases = [each.copy() for each in self._phases]
        twin._mutual = self._mutual.copy()
        twin._combined = [each.copy() for each in self._combined]
        return twin

    def linearise(self) -> KktBlock:
        self.raise_barriers(self._mutual.stake)
        block = KktBlock(matrix={}, residual={}, per_mu={})
        for phase, slots in zip(self._phases, self.slots.of_phases, strict=True):
            block.add(phase.linearise(), slots)
        for part in (self._mutual, *self._combined):
            block.add(part.linearise())
        return self._across_winding(block) if self._winding else block

    def _across_winding(self, block: KktBlock) -> KktBlock:
        def spread(slot: Slot) -> Sequence[tuple[Slot, float]]:
            return list(self._parent_weights.get(slot, {slot: 1.0}).items())

        across = KktBlock(matrix={}, residual={}, per_mu=block.per_mu)
        for (own_row, own_column), value in block.matrix.items():
            for row, left in spread(own_row):
                for column, right in spread(own_column):
                    across.matrix[row, column] = across.matrix.get((row, column), 0.0) + left * value * right
        for own_row, value in block.residual.items():
            for row, weight in spread(own_row):
                across.residual[row] = across.residual.get(row, 0.0) + weight * value
        return across

    def _at_far_end(self, values: Sequence[float]) -> list[float]:
        found = list(values)
        for slot, weights in self._parent_weights.items():
            found[slot] = sum([weight * values[each] for each, weight in weights.items()])
        return found

    def set_direction(self, steps: Sequence[float], mu: float) -> None:
        super().set_direction(steps, mu)
        for phase, slots in zip(self._phases, self.slots.of_phases, strict=True):
            phase.set_direction([steps[slot] for slot in slots], mu)
        for block in self._combined:
            block.set_direction(steps, mu)


def _limits_of(branch: Branch) -> list[Combination]:
    return [each for each in combinations_of(branch) if each.capacity_kva]


def line_block_for(
    branch: Branch, weights: Weights, *, mu: float, level: float, place: FeederPlace | None = None
) -> LineBlock | ThreePhaseLine:
    """The block of an agent's line, by phase if its readings are."""
    kind = ThreePhaseLine if branch.phases else LineBlock
    return kind(branch, weights, mu=mu, level=level, place=place)
