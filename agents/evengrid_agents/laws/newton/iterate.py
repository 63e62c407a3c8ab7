"""One bus's share of the iterate, through the turns of a solve. Any method may raise `ArithmeticError`."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Self

from msgspec import structs

from evengrid_grid.newton.block import Block
from evengrid_grid.newton.course import CENTRE, Progress, Turn
from evengrid_grid.newton.device_block import DeviceBlock, Terms
from evengrid_grid.newton.elimination import Elimination, SchurComplement, Shared, check_carried
from evengrid_grid.newton.line_block import Branch, LineBlock
from evengrid_grid.newton.root_block import FIRST_LEVEL, Exchange, RootBlock
from evengrid_grid.newton.rows import SHARED
from evengrid_grid.newton.weights import Weights


@dataclass(frozen=True, kw_only=True)
class BusProblem:
    edge: Branch | Exchange
    """Its line to its parent, or at the root its exchange with the mains."""
    terms: Mapping[str, Terms]


class BusIterate:
    _elimination: Elimination

    def __init__(
        self, weights: Weights, edge: LineBlock | RootBlock, devices: dict[str, DeviceBlock]
    ) -> None:
        self.weights = weights
        self.edge = edge
        self.devices = devices

    @classmethod
    def cold(cls, problem: BusProblem, weights: Weights, *, mu: float) -> Self:
        edge: LineBlock | RootBlock
        if isinstance(problem.edge, Exchange):
            edge = RootBlock(problem.edge, weights, mu=mu)
        else:
            edge = LineBlock(problem.edge, weights, mu=mu, level=FIRST_LEVEL)
        return cls(
            weights, edge, {name: DeviceBlock(each, weights, mu=mu) for name, each in problem.terms.items()}
        )

    def restated(self, problem: BusProblem) -> "BusIterate":
        """A warm start from this iterate, which stays as it is."""
        edge = self.edge.copy()
        # A bus that keeps its place keeps its kind of edge.
        edge.restate(problem.edge)  # type: ignore[arg-type]
        devices = {}
        for name, terms in problem.terms.items():
            before = self.devices.get(name)
            if before and 0.25 < terms.size_kva / before.first_size_kva < 4:
                devices[name] = before.copy()
                devices[name].restate(terms)
            else:
                devices[name] = DeviceBlock(terms, self.weights, mu=CENTRE)
                devices[name].take_prices(edge.values)
        return BusIterate(self.weights, edge, devices)

    def copy(self) -> "BusIterate":
        return BusIterate(
            self.weights, self.edge.copy(), {name: each.copy() for name, each in self.devices.items()}
        )

    def kept_for_after(self, final: "BusIterate", share: float) -> "BusIterate":
        """`share` of the way to `final` is dispatched."""
        edge = self.edge.copy()
        edge.count_from([share * each for each in final.edge.values])
        return BusIterate(self.weights, edge, self.devices)

    @property
    def _blocks(self) -> list[Block]:
        return [self.edge, *self.devices.values()]

    def answer(self, children: Iterable[SchurComplement]) -> SchurComplement:
        self._elimination = Elimination([block.linearise() for block in self._blocks], children)
        return self._elimination.answer

    def progress(self, children: Iterable[Progress]) -> Progress:
        total = self.edge.progress()
        for each in (*(block.progress() for block in self.devices.values()), *children):
            total = total.plus(each)
        check_carried(structs.astuple(total))
        return total

    def step(self, shared: Shared, mu: float) -> Shared:
        """Returns the steps that it shares with its children."""
        steps = self._elimination.steps(shared, mu)
        self.edge.aim(steps, mu)
        self.edge.move_alone()
        for block in self.devices.values():
            block.aim(steps, mu)
            block.move_alone()
        return [steps[slot] for slot in SHARED]

    def retake(self, turn: Turn) -> None:
        for block in self._blocks:
            block.move(primal=turn.primal, dual=turn.dual)
