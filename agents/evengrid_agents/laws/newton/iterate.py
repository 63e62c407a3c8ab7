"""One bus's share of the interior-point iterate, from its cold or warm start through each step."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from operator import add, sub
from typing import NamedTuple, Self

from msgspec import structs

from evengrid_agents.laws.newton.bus import BusState
from evengrid_agents.laws.newton.recent_load import on_phases
from evengrid_grid.newton.barrier import CENTRE, Iteration, Progress
from evengrid_grid.newton.device_block import DeviceBlock
from evengrid_grid.newton.kkt import TOTAL_P, IterateBlock, KktBlock, Slot
from evengrid_grid.newton.line_block import LineBlock, LineResult
from evengrid_grid.newton.problem import Branch, DeviceConstraints, Exchange, OneOrByPhase, Weights
from evengrid_grid.newton.root_block import FIRST_LEVEL, RootBlock
from evengrid_grid.newton.schur import CouplingValues, SchurComplement, SchurElimination, check_magnitudes
from evengrid_grid.newton.sharing import FeederPlace
from evengrid_grid.newton.three_phase_line import ThreePhaseLine, line_block_for
from evengrid_grid.phases import PHASES


@dataclass(frozen=True, kw_only=True)
class BusProblem:
    edge: Branch | Exchange
    """The bus's line to its parent, or at the root its exchange with the mains."""
    constraints: Mapping[str, DeviceConstraints]
    metered: BusState
    loads_kva: Sequence[complex]
    """By wiring, the load to plan for, as `voltage_pu` is the mean voltage if this bus holds it."""
    voltage_pu: float

    @property
    def more_loads_kva(self) -> Sequence[complex]:
        """On each phase, how much more load is planned for than was metered."""
        return on_phases(list(map(sub, self.loads_kva, self.metered.loads_kva)))


class LimitOutcome(NamedTuple):
    value: float
    binds: bool


class BusIterate:
    """One bus's share of the primal-dual iterate. Any method may raise `ArithmeticError`."""

    _elimination: SchurElimination

    def __init__(
        self,
        problem: BusProblem,
        weights: Weights,
        edge: LineBlock | ThreePhaseLine | RootBlock,
        devices: dict[str, DeviceBlock],
        *,
        is_shifted: bool = False,
    ) -> None:
        """If it `is_shifted`, its changes count from the dispatch, and no longer from `problem.metered`."""
        self.problem = problem
        self.is_shifted = is_shifted
        self.weights = weights
        self.edge = edge
        self.devices = devices

    @classmethod
    def cold(cls, problem: BusProblem, weights: Weights, *, mu: float, place: FeederPlace | None) -> Self:
        edge: LineBlock | ThreePhaseLine | RootBlock
        if isinstance(problem.edge, Exchange):
            edge = RootBlock(problem.edge, weights, mu=mu)
        else:
            edge = line_block_for(problem.edge, weights, mu=mu, level=FIRST_LEVEL, place=place)
        devices = {name: DeviceBlock(each, weights, mu=mu) for name, each in problem.constraints.items()}
        return cls(problem, weights, edge, devices)

    def warm_started(self, problem: BusProblem) -> "BusIterate":
        """A warm start from this iterate, which stays as it is."""
        edge = self.edge.copy()
        if not self.is_shifted:
            edge.shift_origin(self._changes_to(problem.metered))
        # A bus that keeps its place keeps its kind of edge.
        edge.update(problem.edge)  # type: ignore[arg-type]
        devices = {}
        for name, constraints in problem.constraints.items():
            before = self.devices.get(name)
            if before and 0.25 < constraints.size_kva / before.first_size_kva < 4:
                devices[name] = before.copy()
                devices[name].update(constraints)
            else:
                devices[name] = DeviceBlock(constraints, self.weights, mu=CENTRE)
                devices[name].take_prices(edge.values)
        return BusIterate(problem, self.weights, edge, devices)

    def _changes_to(self, now: BusState) -> list[float]:
        """By slot, how the readings have changed since this iterate's solve."""
        then = self.problem.metered
        slots = self.edge.slots
        base_kva = self.weights.base_kva
        changes = [0.0] * slots.count
        more_mains_kw = now.mains_kw - then.mains_kw
        more_kva = list(map(sub, now.exports_kva, then.exports_kva)) or list(
            map(sub, then.slack_kva, now.slack_kva)
        )
        for p, q, each_kva in zip(slots.p, slots.q, more_kva or [complex(-more_mains_kw)], strict=False):
            changes[p] = each_kva.real / base_kva
            changes[q] = each_kva.imag / base_kva
        for v, parent_v, now_pu, then_pu in zip(
            slots.v, slots.parent_v, now.voltages_pu, then.voltages_pu, strict=True
        ):
            changes[v] = now_pu**2 - then_pu**2
            changes[parent_v] = changes[v] if now.exports_kva else 0.0  # nearly, until `align_voltages`
        if now.slack_kva:
            changes[TOTAL_P] = -more_mains_kw / base_kva
        return changes

    def align_voltages(self, parent_v: OneOrByPhase | None) -> OneOrByPhase:
        """Take the parent's own values of its voltages, and return this bus's for its children."""
        edge = self.edge
        if parent_v is not None and not isinstance(edge, RootBlock):
            given = dict(
                zip(edge.slots.parent_v, parent_v if isinstance(parent_v, list) else [parent_v], strict=False)
            )
            edge.values = [given.get(slot, each) for slot, each in enumerate(edge.values)]
        own_v = [float(edge.values[each]) for each in edge.slots.v]
        return own_v[0] if len(own_v) == 1 else own_v

    def copy(self) -> "BusIterate":
        devices = {name: each.copy() for name, each in self.devices.items()}
        return BusIterate(self.problem, self.weights, self.edge.copy(), devices)

    def shifted(self, final: "BusIterate", share: float) -> "BusIterate":
        """The iterate for the next warm start, given that `share` of the way to `final` is dispatched."""
        edge = self.edge.copy()
        edge.shift_origin([share * each for each in final.edge.values])
        return BusIterate(self.problem, self.weights, edge, self.devices, is_shifted=True)

    @property
    def _blocks(self) -> list[IterateBlock]:
        return [self.edge, *self.devices.values()]

    def schur_complement(self, children: Iterable[SchurComplement]) -> SchurComplement:
        blocks = [*(block.linearise() for block in self._blocks), self._worst_case_block()]
        self._elimination = SchurElimination(blocks, children, self.edge.slots)
        return self._elimination.complement

    def _worst_case_block(self) -> KktBlock:
        """What moves the bus from its readings to the load and the held voltage that it plans for."""
        problem = self.problem
        slots = self.edge.slots
        residual: dict[Slot, float] = {}
        for price_p, price_q, more_kva in zip(
            slots.price_p, slots.price_q, problem.more_loads_kva, strict=True
        ):
            more_load = more_kva / self.weights.base_kva
            residual |= {price_p: more_load.real, price_q: more_load.imag}
        if isinstance(self.edge, RootBlock):
            more_v = problem.voltage_pu**2 - problem.metered.mean_voltage_pu**2
            for price_v, v in zip(slots.price_v, slots.v, strict=True):
                residual[price_v] = self.edge.values[v] - more_v
        return KktBlock(matrix={}, residual=residual, per_mu={})

    def state(self) -> BusState:
        """The bus as this iterate would leave it. The iterate must have hardly moved since its last sweep."""
        problem = self.problem
        edge = self.edge
        powers_kva = dict(problem.metered.powers_kva)
        for name, block in self.devices.items():
            powers_kva[name] = complex(block.p_kw, block.q_kvar)
        state = BusState(voltages_pu=(), loads_kva=problem.loads_kva, powers_kva=powers_kva, is_solved=True)
        if isinstance(edge, RootBlock):
            state.voltages_pu = [problem.voltage_pu] * len(edge.slots.v)
            state.mains_kw = edge.import_kw
            state.slack_kva = list(map(sub, problem.metered.slack_kva, self.more_exports_kva))
            return state
        limits = self.limits()
        state.voltages_pu = [each.value for each in limits[: len(edge.slots.v)]]
        state.loadings = [each.value for each in limits[len(edge.slots.v) :]]
        state.exports_kva = list(map(add, problem.metered.exports_kva, self.more_exports_kva))
        return state

    @property
    def more_exports_kva(self) -> list[complex]:
        """On each phase, how much more the bus would send its parent or its slack device."""
        values = self.edge.values
        slots = self.edge.slots
        base_kva = self.weights.base_kva
        return [
            complex(values[p] * base_kva, values[q] * base_kva) for p, q in zip(slots.p, slots.q, strict=True)
        ]

    def limits(self) -> list[LimitOutcome]:
        """For each of `OwnBus.monitors` at a bus with a line, where this iterate would leave it."""
        assert not isinstance(self.edge, RootBlock)
        result = self.edge.result()
        phases = [result] if isinstance(result, LineResult) else result.phases
        limits = [LimitOutcome(each.voltage_pu, each.highest_binds or each.lowest_binds) for each in phases]
        limits += [LimitOutcome(each.loading, each.line_binds) for each in phases]
        if not isinstance(result, LineResult):
            for conductor in ("N", "unbalance", *(PHASES if result.winding else ())):
                own = [
                    LimitOutcome(each.loading, each.binds)
                    for name, each in result.combined
                    if name == conductor
                ]
                limits.append(max(own, default=LimitOutcome(0.0, binds=False)))
        return limits

    def progress(self, children: Iterable[Progress]) -> Progress:
        total = self.edge.progress()
        for each in (*(block.progress() for block in self.devices.values()), *children):
            total = total.plus(each)
        check_magnitudes(structs.astuple(total))
        return total

    def step(self, coupling: CouplingValues, mu: float) -> CouplingValues:
        """Take the Newton step by back-substitution, and return the steps that the children share."""
        steps = self._elimination.steps(coupling, mu)
        for block in self._blocks:
            block.set_direction(steps, mu)
            block.take_local_step()
        return [steps[slot] for slot in self.edge.slots.coupling]

    def backtrack(self, iteration: Iteration) -> None:
        for block in self._blocks:
            block.take_step(primal=iteration.primal, dual=iteration.dual)
