"""One bus's share of the interior-point iterate, from its cold or warm start through each step."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Self

from msgspec import structs

from evengrid_agents.laws.newton.bus import BusState
from evengrid_grid.newton.barrier import CENTRE, Iteration, Progress
from evengrid_grid.newton.device_block import DeviceBlock
from evengrid_grid.newton.kkt import (
    ALL_SLOTS,
    COUPLING_SLOTS,
    PARENT_V,
    PRICE_P,
    PRICE_Q,
    PRICE_V,
    IterateBlock,
    KktBlock,
    P,
    Q,
    V,
)
from evengrid_grid.newton.line_block import LineBlock
from evengrid_grid.newton.problem import Branch, DeviceConstraints, Exchange, Weights
from evengrid_grid.newton.root_block import FIRST_LEVEL, RootBlock
from evengrid_grid.newton.schur import CouplingValues, SchurComplement, SchurElimination, check_magnitudes
from evengrid_grid.newton.sharing import FeederPlace


@dataclass(frozen=True, kw_only=True)
class BusProblem:
    edge: Branch | Exchange
    """The bus's line to its parent, or at the root its exchange with the mains."""
    constraints: Mapping[str, DeviceConstraints]
    metered: BusState
    load_kva: complex
    """The load to plan for, as `voltage_pu` is the voltage if this bus holds it."""
    voltage_pu: float


class BusIterate:
    """One bus's share of the primal-dual iterate. Any method may raise `ArithmeticError`."""

    _elimination: SchurElimination

    def __init__(
        self,
        problem: BusProblem,
        weights: Weights,
        edge: LineBlock | RootBlock,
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
        edge: LineBlock | RootBlock
        if isinstance(problem.edge, Exchange):
            edge = RootBlock(problem.edge, weights, mu=mu)
        else:
            edge = LineBlock(problem.edge, weights, mu=mu, level=FIRST_LEVEL, place=place)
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
        more_kva = (now.export_kva - then.export_kva - (now.mains_kw - then.mains_kw)) / self.weights.base_kva
        changes = [0.0] * ALL_SLOTS
        changes[P] = more_kva.real
        changes[Q] = more_kva.imag
        changes[V] = now.voltage_pu**2 - then.voltage_pu**2
        changes[PARENT_V] = changes[V]  # nearly, until `align_voltages`
        return changes

    def align_voltages(self, parent_v: float | None) -> float:
        """Take the parent's own value of its voltage, and return this bus's for its children."""
        edge = self.edge
        if parent_v is not None and isinstance(edge, LineBlock):
            edge.values = [parent_v if slot == PARENT_V else each for slot, each in enumerate(edge.values)]
        return float(edge.values[V])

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
        self._elimination = SchurElimination(blocks, children)
        return self._elimination.complement

    def _worst_case_block(self) -> KktBlock:
        """What moves the bus from its readings to the load and the held voltage that it plans for."""
        problem = self.problem
        more_load = (problem.load_kva - problem.metered.load_kva) / self.weights.base_kva
        residual = {PRICE_P: more_load.real, PRICE_Q: more_load.imag}
        if isinstance(self.edge, RootBlock):
            residual[PRICE_V] = self.edge.values[V] - (problem.voltage_pu**2 - problem.metered.voltage_pu**2)
        return KktBlock(matrix={}, residual=residual, per_mu={})

    def state(self) -> BusState:
        """The bus as this iterate would leave it. The iterate must have hardly moved since its last sweep."""
        problem = self.problem
        edge = self.edge
        powers_kva = dict(problem.metered.powers_kva)
        for name, block in self.devices.items():
            powers_kva[name] = complex(block.p_kw, block.q_kvar)
        state = BusState(
            voltage_pu=problem.voltage_pu, load_kva=problem.load_kva, powers_kva=powers_kva, is_solved=True
        )
        if isinstance(edge, RootBlock):
            state.mains_kw = edge.import_kw
            return state
        result = edge.result()
        state.voltage_pu = result.voltage_pu
        state.loading = result.loading
        state.export_kva = problem.metered.export_kva + complex(edge.more_export_kw, edge.more_export_kvar)
        return state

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
        return [steps[slot] for slot in COUPLING_SLOTS]

    def backtrack(self, iteration: Iteration) -> None:
        for block in self._blocks:
            block.take_step(primal=iteration.primal, dual=iteration.dual)
