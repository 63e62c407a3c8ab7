"""The optimum as sparse linear programs for HiGHS: the independent check on `exact`, and load shedding."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.optimize import linprog

from evengrid_grid.errors import EvengridError
from evengrid_grid.model.forest import forest_of
from evengrid_grid.model.grid import Grid
from evengrid_grid.optimum.solver_result import Optimum, balance_of, supplied_islands

Vector = NDArray[np.float64]
_MARGIN = 1e-9
_TIGHT = {"primal_feasibility_tolerance": 1e-9, "dual_feasibility_tolerance": 1e-9}


class IslandProgram:
    """Power balance at every bus of one island.

    The variables are each supplier's rise above and fall below its schedule, each line's loading
    (signed), the frequency offset, and the level J. Powers are in units of a typical line's capacity.
    """

    def __init__(self, grid: Grid, island: list[int]) -> None:
        forest = forest_of(grid)
        self.buses = [grid.buses[i] for i in island]
        self.suppliers = [(row, bus.supplier) for row, bus in enumerate(self.buses) if bus.supplier]
        rows = {bus: row for row, bus in enumerate(island)}
        count = len(self.suppliers)
        capacities_kw = np.array([grid.lines[forest.uplink[i]].capacity_kw for i in island[1:]])
        self.unit_kw = float(np.median(capacities_kw)) if len(island) > 1 else 1.0
        self.balance = balance_of((own for _, own in self.suppliers), sum(bus.load_kw for bus in self.buses))
        self.lines = 2 * count + np.arange(len(island) - 1)
        self.free = self.lines[np.array([forest.controllable[i] for i in island[1:]], dtype=bool)]
        self.offset = 2 * count + len(island) - 1
        self.level = self.offset + 1
        at = [row for row, _ in self.suppliers]
        own = np.arange(count)
        capacities = capacities_kw / self.unit_kw
        self.hz = self.unit_kw / self.balance.droop_kw_per_hz
        shares = np.array([each.droop_kw_per_hz for _, each in self.suppliers]) / self.balance.droop_kw_per_hz
        entries: list[tuple[Any, Any, Any]] = [
            (np.ones(count), at, own),
            (-np.ones(count), at, count + own),
            (-shares, at, np.full(count, self.offset)),
            (-capacities, np.arange(1, len(island)), self.lines),
            (capacities, np.array([rows[forest.parent[i]] for i in island[1:]], dtype=int), self.lines),
        ]
        values, row, column = (np.concatenate(part) for part in zip(*entries, strict=True))
        self.equations = sparse.csr_array((values, (row, column)), shape=(len(island), self.level + 1))
        self.demand = np.array([b.load_kw - (b.supplier.p_kw if b.supplier else 0.0) for b in self.buses])
        self.demand /= self.unit_kw
        self.bounds = np.tile([-np.inf, np.inf], (self.level + 1, 1))
        self.bounds[:count] = [(0, (each.max_kw - each.p_kw) / self.unit_kw) for _, each in self.suppliers]
        self.bounds[count : 2 * count] = [(0, (s.p_kw - s.min_kw) / self.unit_kw) for _, s in self.suppliers]
        self.bounds[self.offset] = np.array(self.balance.offsets_hz(grid.frequency_band_hz)) / self.hz
        self.bounds[self.level] = (grid.control.limit or 0.0, np.inf)

    def minimise(self, variables: int | slice, sign: float = 1.0) -> tuple[Vector, Vector]:
        """Minimise a sum of variables. Returns the solution, and each free line's price."""
        cost = np.zeros(self.level + 1)
        count = len(self.free)
        cost[variables] = sign
        row = np.tile(np.arange(2 * count), 2)
        column = np.concatenate([self.free, self.free, np.full(2 * count, self.level)])
        values = np.concatenate([np.ones(count), -np.ones(3 * count)])
        within_level = sparse.csr_array((values, (row, column)), shape=(2 * count, len(cost)))
        result = _highs(cost, self.equations, self.demand, self.bounds, within_level)
        return result.x, -result.ineqlin.marginals.reshape(2, count).sum(axis=0)

    def settle_offset(self, preferred_hz: float) -> None:
        """Fix the offset at the feasible value nearest to `preferred_hz`."""
        low, high = self.bounds[self.offset]
        if low < high:
            low, high = (self.minimise(self.offset, sign)[0][self.offset] for sign in (1.0, -1.0))
            self.bounds[self.offset] = min(max(preferred_hz / self.hz, low), high)

    def setpoints_kw(self, solution: Vector) -> dict[str, float]:
        count = len(self.suppliers)
        moves_kw = (solution[:count] - solution[count : 2 * count]) * self.unit_kw
        return {
            self.buses[row].id: min(max(each.p_kw + float(move_kw), each.min_kw), each.max_kw)
            for (row, each), move_kw in zip(self.suppliers, moves_kw, strict=True)
        }


def _highs(cost: Vector, equations: Any, demand: Vector, bounds: Any, at_most_zero: Any = None) -> Any:
    zeros = None if at_most_zero is None else np.zeros(at_most_zero.shape[0])
    # Later stages sit on the very edge of feasibility, where presolve or a tight tolerance can refuse.
    attempts: tuple[Any, ...] = (_TIGHT, {}, {"presolve": False})
    for options in attempts:
        result = linprog(
            cost, at_most_zero, zeros, equations, demand, bounds, method="highs", options=options
        )
        if result.success:
            return result
    raise EvengridError(f"HiGHS found no optimum: {result.message}")


def lp_optimum(grid: Grid) -> Optimum:
    """Least J, then the offset, then the next levels while lines stay overloaded, then least redispatch."""
    optimum = Optimum()
    limit = grid.control.limit
    for island in supplied_islands(grid):
        program = IslandProgram(grid, island)
        balance = program.balance
        floor = limit or 0.0
        optimum.shortfall_kw += balance.shortfall_kw(grid.frequency_band_hz)
        while True:
            program.bounds[program.level] = (floor, np.inf)
            solution, prices = program.minimise(program.level)
            level = solution[program.level]
            program.bounds[program.level] = level
            if not limit or level > limit + _MARGIN:
                program.settle_offset(balance.scheduled_kw / balance.droop_kw_per_hz if limit else 0.0)
            if level <= (limit or 1.0) + _MARGIN:
                break
            # A line with a price is at this level in every optimal dispatch.
            stuck = prices > 1e-6 * prices.max()
            program.bounds[program.free[stuck]] = (-level, level)
            program.free = program.free[~stuck]
        solution, _ = program.minimise(slice(2 * len(program.suppliers)))
        optimum.setpoints_kw |= program.setpoints_kw(solution)
    return optimum


def least_shedding_kw(grid: Grid) -> dict[str, float]:
    """The least that must go for every line to be within its rating and the band to be kept, by bus.

    Positive is load to shed; negative is generation to cut below its minimum.
    """
    shed_kw = {}
    for island in supplied_islands(grid):
        program = IslandProgram(grid, island)
        bounds = program.bounds
        count = len(island)
        bounds[program.lines] = (-1.0, 1.0)
        # The controller returns to the band as far as shedding lets it, so the advice must hold there.
        bounds[program.offset] = np.array([-1, 1]) * grid.frequency_band_hz / program.hz
        limits_kw = [
            (b.supplier.min_kw, b.supplier.max_kw) if b.supplier else (0.0, 0.0) for b in program.buses
        ]
        net_kw = np.array(limits_kw) - np.array([[bus.load_kw] for bus in program.buses])
        draws_kw = [
            max(b.load_kw, 0.0) + max(-high, 0.0)
            for b, (_, high) in zip(program.buses, limits_kw, strict=True)
        ]
        room = np.concatenate([draws_kw, np.maximum(net_kw[:, 0], 0.0)]) / program.unit_kw
        result = _highs(
            np.concatenate([np.zeros(len(bounds)), np.ones(2 * count)]),
            sparse.hstack([program.equations, sparse.eye_array(count), -sparse.eye_array(count)]),
            program.demand,
            np.vstack([bounds, np.column_stack([np.zeros(2 * count), room])]),
        )
        shed, cut = result.x[len(bounds) :].reshape(2, count)
        for bus, amount in zip(program.buses, shed - cut, strict=True):
            if abs(amount) > 1e-7:
                shed_kw[bus.id] = float(amount * program.unit_kw)
    return shed_kw
