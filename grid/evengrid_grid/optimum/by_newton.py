"""The newton law's solve on a whole island at once: the agents' blocks as arrays, and one sparse system."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csc_array
from scipy.sparse.linalg import splu

from evengrid_grid.newton.course import Course, Progress, Turn
from evengrid_grid.newton.device_block import DeviceBlock, Terms
from evengrid_grid.newton.line_block import Branch, LineBlock
from evengrid_grid.newton.root_block import Exchange, RootBlock
from evengrid_grid.newton.rows import OWN_SLOTS, SHARED, Rows
from evengrid_grid.newton.weights import FAIRNESS, Scale, Weights

Indices = NDArray[np.intp]


@dataclass(kw_only=True)
class IslandProblem:
    """Buses are numbered with every child before its parent, so the root is the last."""

    parents: Indices
    branches: Branch
    """Like `parents`, for each bus but the root."""
    device_buses: Indices
    terms: Terms
    exchange: Exchange
    limit: float
    fairness: float = FAIRNESS


class Iterate(NamedTuple):
    devices: DeviceBlock
    lines: LineBlock
    root: RootBlock


class IslandSolver:
    """Each solve after the first starts warm, so it must be of the same buses and devices."""

    def __init__(self, problem: IslandProblem) -> None:
        self.iterations = 0
        costs = problem.terms.cost_per_kwh
        scale = Scale(
            size_kva=float(problem.terms.size_kva.sum()),
            lines=len(problem.parents),
            cheapest=float(costs.min()),
            dearest=float(costs.max()),
        )
        self.weights = Weights(scale, limit=problem.limit, fairness=problem.fairness)
        self._system = _System(problem)
        self._kept: Iterate | None = None

    def solve(self, problem: IslandProblem) -> Iterate | None:
        """None if no attempt converges."""
        iterate = kept = self._kept
        self._kept = None
        course = Course(warm=kept is not None)
        progress = None
        if iterate:
            iterate.devices.restate(problem.terms)
            iterate.lines.restate(problem.branches)
            iterate.root.restate(problem.exchange)
            progress = _progress(iterate)
        while (turn := course.turn(progress)).kind not in ("solved", "failed"):
            if turn.kind == "start":
                iterate = self._start(problem, turn.mu * self.weights.strongest_mu)
            assert iterate
            if turn.keep:
                kept = Iterate(iterate.devices.copy(), iterate.lines.copy(), iterate.root.copy())
            with np.errstate(all="ignore"):
                progress = _progress(iterate) if self._take(turn, iterate) else None
        self.iterations = course.iterations
        if turn.kind == "failed":
            return None
        assert iterate and kept
        kept.lines.count_from(iterate.lines.values)
        kept.root.count_from(iterate.root.values)
        self._kept = kept
        return iterate

    def _start(self, problem: IslandProblem, mu: float) -> Iterate:
        root = RootBlock(problem.exchange, self.weights, mu=mu)
        lines = LineBlock(problem.branches, self.weights, mu=mu, level=root.level)
        return Iterate(DeviceBlock(problem.terms, self.weights, mu=mu), lines, root)

    def _take(self, turn: Turn, iterate: Iterate) -> bool:
        """Returns False if the arithmetic breaks down."""
        if turn.kind == "step":
            system = self._system
            steps = system.solve([block.linearise() for block in iterate], turn.mu)
            if steps is None:
                return False
            iterate.devices.aim(list(steps[system.of_devices]), turn.mu)
            iterate.lines.aim(list(steps[system.of_lines]), turn.mu)
            iterate.root.aim(steps[system.of_root].ravel().tolist(), turn.mu)
            for block in iterate:
                block.move_alone()
        elif turn.kind == "retake":
            for block in iterate:
                block.move(primal=turn.primal, dual=turn.dual)
        iterate.lines.level = iterate.root.level
        return True


def _progress(iterate: Iterate) -> Progress | None:
    progress = iterate.devices.progress().plus(iterate.lines.progress()).plus(iterate.root.progress())
    return progress if np.isfinite(progress.gap) else None


class _System:
    """All the rows of an island. Where each entry belongs is worked out once."""

    def __init__(self, problem: IslandProblem) -> None:
        count = len(problem.parents)
        self._size = OWN_SLOTS * (count + 1) + 1
        # Each is by slot, then by device or bus: the unknown's place in the system.
        self.of_devices = self._places(problem.device_buses, problem.device_buses)
        self.of_lines = self._places(np.arange(count), problem.parents)
        self.of_root = self._places(np.array([count]), np.array([count]))
        self._matrix: csc_array | None = None

    def _places(self, buses: Indices, parents: Indices) -> Indices:
        own = [OWN_SLOTS * buses + slot for slot in range(OWN_SLOTS)]
        shared = [OWN_SLOTS * parents + slot for slot in SHARED[:-1]]
        return np.array([*own, *shared, np.full(len(buses), self._size - 1)], dtype=np.intp)

    def _lay_out(self, blocks: list[Rows]) -> csc_array:
        rows = []
        columns = []
        rest_rows = []
        for block, places in zip(blocks, (self.of_devices, self.of_lines, self.of_root), strict=True):
            rows += [places[row] for row, _ in block.matrix]
            columns += [places[column] for _, column in block.matrix]
            rest_rows += [places[row] for row in block.rest]
        self._rest_rows = np.concatenate(rest_rows)
        row = np.concatenate(rows)
        column = np.concatenate(columns)
        self._mirrored = np.flatnonzero(row != column)
        keys = np.concatenate([column * self._size + row, (row * self._size + column)[self._mirrored]])
        distinct, self._entry_of = np.unique(keys, return_inverse=True)
        starts = np.searchsorted(distinct, self._size * np.arange(self._size + 1)).astype(np.intc)
        entries = (np.zeros(len(distinct)), (distinct % self._size).astype(np.intc), starts)
        return csc_array(entries, shape=(self._size, self._size))

    def solve(self, blocks: list[Rows], mu: float) -> NDArray[np.float64] | None:
        if self._matrix is None:
            self._matrix = self._lay_out(blocks)
        entries = []
        rests = []
        for block, places in zip(blocks, (self.of_devices, self.of_lines, self.of_root), strict=True):
            count = places.shape[1]
            entries.append(_stacked(list(block.matrix.values()), count))
            pushed = [
                each + mu * block.per_mu[row] if row in block.per_mu else each
                for row, each in block.rest.items()
            ]
            rests.append(_stacked(pushed, count))
        values = np.concatenate(entries)
        self._matrix.data = np.bincount(self._entry_of, np.concatenate([values, values[self._mirrored]]))
        wanted = -np.bincount(self._rest_rows, np.concatenate(rests), self._size)
        try:
            # Children come first, as in the agents' sweep, so nothing fills in and no block is worth forming.
            factors = splu(self._matrix, permc_spec="NATURAL", relax=1, panel_size=1)
        except RuntimeError:
            return None
        steps: NDArray[np.float64] = factors.solve(wanted)
        return steps if np.isfinite(steps).all() else None


def _stacked(values: list[Any], count: int) -> NDArray[np.float64]:
    """One after another, each a float or an array of `count`."""
    table = np.empty((len(values), count))
    for row, value in enumerate(values):
        table[row] = value
    return table.ravel()
