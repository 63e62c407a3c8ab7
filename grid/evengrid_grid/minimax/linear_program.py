"""The optimum as sparse linear programs for HiGHS: the independent check on `exact`, and load shedding."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse
from scipy.optimize import linprog

from evengrid_grid.arrays import Vector
from evengrid_grid.errors import EvengridError
from evengrid_grid.minimax.solver import Optimum, balance_of, supplied_islands
from evengrid_grid.schema.forest import forest_of
from evengrid_grid.schema.grid import Grid
from evengrid_grid.schema.parts import Bus

_MARGIN = 1e-9
_TIGHT = {"primal_feasibility_tolerance": 1e-9, "dual_feasibility_tolerance": 1e-9}


class Minimum(NamedTuple):
    values: Vector
    """The value of every variable."""
    multipliers: Vector
    """The multiplier of each free line's bound by the level."""


class _Entries(NamedTuple):
    """Some cells of a sparse matrix."""

    values: ArrayLike
    rows: ArrayLike
    columns: ArrayLike


class IslandProgram:
    """Power balance at every bus of one island.

    The variables are each supplier's rise above and fall below its schedule, each line's loading
    (signed), the frequency offset, the level J, and the redispatch. Powers are in units of a typical
    line's capacity.
    """

    def __init__(self, grid: Grid, island: list[int]) -> None:
        forest = forest_of(grid)
        self.buses = [grid.buses[i] for i in island]
        self.suppliers = {row: bus.supplier for row, bus in enumerate(self.buses) if bus.supplier}
        """The suppliers, by the row of their bus."""
        suppliers = self.suppliers.values()
        self.balance = balance_of(suppliers, sum(bus.load_kw for bus in self.buses))
        # Each bus but the root stands for the line to its parent.
        below_root = island[1:]
        capacities_kw = np.array([grid.lines[forest.uplink[bus]].capacity_kw for bus in below_root])
        self.unit_kw = float(np.median(capacities_kw)) if below_root else 1.0
        self.unit_hz = self.unit_kw / self.balance.droop_kw_per_hz

        # The columns of the variables.
        count = len(suppliers)
        self.rises = np.arange(count)
        self.falls = count + np.arange(count)
        self.lines = 2 * count + np.arange(len(below_root))
        self.offset = 2 * count + len(below_root)
        self.level = self.offset + 1
        self.redispatch = self.level + 1
        self.width = self.redispatch + 1
        self.is_external = np.array([each.external for each in suppliers], dtype=bool)
        controllable = np.array([forest.controllable[bus] for bus in below_root], dtype=bool)
        self.free_lines = self.lines[controllable]
        """The columns of the lines that the level still bounds."""

        row_of = {bus: row for row, bus in enumerate(island)}
        parent_rows = np.array([row_of[forest.parent[bus]] for bus in below_root], dtype=int)
        self.equations = self._balance_equations(capacities_kw / self.unit_kw, parent_rows)
        demands_kw = [bus.load_kw - (bus.supplier.p_kw if bus.supplier else 0.0) for bus in self.buses]
        self.demand = np.array([*demands_kw, 0.0]) / self.unit_kw

        self.bounds = np.tile([-np.inf, np.inf], (self.width, 1))
        self.bounds[self.rises] = [(0, (each.max_kw - each.p_kw) / self.unit_kw) for each in suppliers]
        self.bounds[self.falls] = [(0, (each.p_kw - each.min_kw) / self.unit_kw) for each in suppliers]
        self.bounds[self.offset] = np.array(self.balance.offsets_hz(grid.frequency_band_hz)) / self.unit_hz
        self.bounds[self.level] = (grid.control.limit or 0.0, np.inf)

    def _balance_equations(self, capacities: Vector, parent_rows: ArrayLike) -> sparse.csr_array:
        """A row for each bus, and a last one that adds up the redispatch."""
        count = len(self.suppliers)
        last = len(self.buses)
        paid = np.concatenate([self.rises[~self.is_external], self.falls[~self.is_external]])
        supplier_rows = list(self.suppliers)
        droops_kw_per_hz = np.array([each.droop_kw_per_hz for each in self.suppliers.values()])
        droop_shares = droops_kw_per_hz / self.balance.droop_kw_per_hz
        entries = [
            _Entries(values=np.ones(count), rows=supplier_rows, columns=self.rises),
            _Entries(values=-np.ones(count), rows=supplier_rows, columns=self.falls),
            _Entries(values=-droop_shares, rows=supplier_rows, columns=np.full(count, self.offset)),
            _Entries(values=-capacities, rows=np.arange(1, len(self.buses)), columns=self.lines),
            _Entries(values=capacities, rows=parent_rows, columns=self.lines),
            _Entries(values=np.ones(len(paid)), rows=np.full(len(paid), last), columns=paid),
            _Entries(values=[-1.0], rows=[last], columns=[self.redispatch]),
        ]
        return _matrix(entries, shape=(last + 1, self.width))

    def _within_level(self) -> sparse.csr_array:
        """Two rows for each free line, neither of which may exceed 0: loading - J, and -loading - J."""
        count = len(self.free_lines)
        upward = np.arange(count)
        downward = count + np.arange(count)
        level = np.full(count, self.level)
        entries = [
            _Entries(values=np.ones(count), rows=upward, columns=self.free_lines),
            _Entries(values=-np.ones(count), rows=downward, columns=self.free_lines),
            _Entries(values=-np.ones(count), rows=upward, columns=level),
            _Entries(values=-np.ones(count), rows=downward, columns=level),
        ]
        return _matrix(entries, shape=(2 * count, self.width))

    def minimise(self, variables: int | NDArray[np.int_], sign: float = 1.0) -> Minimum:
        """Minimise a sum of variables."""
        cost = np.zeros(self.width)
        cost[variables] = sign
        result = _highs(
            cost=cost,
            equations=self.equations,
            demand=self.demand,
            bounds=self.bounds,
            at_most_zero=self._within_level(),
        )
        by_direction = result.ineqlin.marginals.reshape(2, len(self.free_lines))
        return Minimum(values=result.x, multipliers=-by_direction.sum(axis=0))

    def settle_offset(self, preferred_hz: float) -> None:
        """Fix the offset at the feasible value nearest to `preferred_hz`."""
        low, high = self.bounds[self.offset]
        if low < high:
            lowest = self.minimise(self.offset).values[self.offset]
            highest = self.minimise(self.offset, sign=-1.0).values[self.offset]
            self.bounds[self.offset] = min(max(preferred_hz / self.unit_hz, lowest), highest)

    def least_redispatch(self) -> Vector:
        """Minimise the redispatch. Among equals, external grids bring the offset nearest 0 and move least."""
        values = self.minimise(self.redispatch).values
        if not self.is_external.any():
            return values
        self.bounds[self.redispatch] = (0.0, max(values[self.redispatch], 0.0))
        self.settle_offset(preferred_hz=0.0)
        return self.minimise(np.concatenate([self.rises, self.falls])).values

    def setpoints_kw(self, values: Vector) -> dict[str, float]:
        moves_kw = (values[self.rises] - values[self.falls]) * self.unit_kw
        return {
            self.buses[row].id: min(max(each.p_kw + float(move_kw), each.min_kw), each.max_kw)
            for (row, each), move_kw in zip(self.suppliers.items(), moves_kw, strict=True)
        }


def _matrix(entries: list[_Entries], shape: tuple[int, int]) -> sparse.csr_array:
    values = np.concatenate([each.values for each in entries])
    rows = np.concatenate([each.rows for each in entries])
    columns = np.concatenate([each.columns for each in entries])
    return sparse.csr_array((values, (rows, columns)), shape=shape)


def _highs(*, cost: Vector, equations: Any, demand: Vector, bounds: Any, at_most_zero: Any = None) -> Any:
    zeros = None if at_most_zero is None else np.zeros(at_most_zero.shape[0])
    # Later stages sit on the very edge of feasibility, where presolve or a tight tolerance can refuse.
    attempts: tuple[Any, ...] = (_TIGHT, {}, {"presolve": False})
    for options in attempts:
        result = linprog(
            cost,
            A_ub=at_most_zero,
            b_ub=zeros,
            A_eq=equations,
            b_eq=demand,
            bounds=bounds,
            method="highs",
            options=options,
        )
        if result.success:
            return result
    raise EvengridError(f"HiGHS found no optimum: {result.message}")


def lp_optimum(grid: Grid) -> Optimum:
    """Solve the paper's Problem 6.3 as a sequence of linear programs.

    They find the least J, then the offset, then the next levels while lines stay overloaded, and last the
    least redispatch.
    """
    optimum = Optimum()
    limit = grid.control.limit
    for island in supplied_islands(grid):
        program = IslandProgram(grid, island)
        balance = program.balance
        floor = limit or 0.0
        keeps_schedule = limit and not program.is_external.any()
        optimum.shortfall_kw += balance.shortfall_kw(grid.frequency_band_hz)
        while True:
            program.bounds[program.level] = (floor, np.inf)
            lowest = program.minimise(program.level)
            level = lowest.values[program.level]
            program.bounds[program.level] = level
            if not limit or level > limit + _MARGIN:
                scheduled_offset_hz = balance.scheduled_kw / balance.droop_kw_per_hz
                program.settle_offset(preferred_hz=scheduled_offset_hz if keeps_schedule else 0.0)
            if level <= (limit or 1.0) + _MARGIN:
                break
            # A line with a multiplier is at this level in every optimal dispatch.
            stuck = lowest.multipliers > 1e-6 * lowest.multipliers.max()
            program.bounds[program.free_lines[stuck]] = (-level, level)
            program.free_lines = program.free_lines[~stuck]
        optimum.setpoints_kw |= program.setpoints_kw(program.least_redispatch())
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
        bounds[program.offset] = np.array([-1, 1]) * grid.frequency_band_hz / program.unit_hz
        # Two more variables for each bus: the load that is shed there, and the generation that is cut.
        sheddable_kw = [_sheddable_kw(bus) for bus in program.buses]
        cuttable_kw = [_cuttable_kw(bus) for bus in program.buses]
        room = np.concatenate([sheddable_kw, cuttable_kw]) / program.unit_kw
        at_each_bus = sparse.eye_array(len(program.demand), count)
        result = _highs(
            cost=np.concatenate([np.zeros(program.width), np.ones(2 * count)]),
            equations=sparse.hstack([program.equations, at_each_bus, -at_each_bus]),
            demand=program.demand,
            bounds=np.vstack([bounds, np.column_stack([np.zeros(2 * count), room])]),
        )
        shed, cut = result.x[program.width :].reshape(2, count)
        for bus, amount in zip(program.buses, shed - cut, strict=True):
            if abs(amount) > 1e-7:
                shed_kw[bus.id] = float(amount * program.unit_kw)
    return shed_kw


def _sheddable_kw(bus: Bus) -> float:
    """The load, and what a supplier draws even at its maximum."""
    max_kw = bus.supplier.max_kw if bus.supplier else 0.0
    return max(bus.load_kw, 0.0) + max(-max_kw, 0.0)


def _cuttable_kw(bus: Bus) -> float:
    """What the bus exports even at its supplier's minimum."""
    min_kw = bus.supplier.min_kw if bus.supplier else 0.0
    return max(min_kw - bus.load_kw, 0.0)
