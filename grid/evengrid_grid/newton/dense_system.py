"""The KKT system of an unbalanced island, as a dense table for each bus, eliminated as the agents do it.

With three phases a bus's block is so full that LAPACK beats a sparse factorisation several times over. All
buses of one height in the tree, and all time steps of a batch, are eliminated at once.
"""

from itertools import pairwise

import numpy as np

from evengrid_grid.arrays import Indices, Vector
from evengrid_grid.newton.coupling import PhaseMixing
from evengrid_grid.newton.kkt import THREE_PHASE_ROOT, THREE_PHASES, KktBlock, OuterProduct
from evengrid_grid.newton.three_phase_line import parent_weights
from evengrid_grid.numeric import Num

_OWN = THREE_PHASES.own
_SLOTS = THREE_PHASES.count
_RESIDUAL = _SLOTS
"""The column of a bus's table that follows those of its unknowns."""
_CELLS = _SLOTS * (_SLOTS + 1)
_COUPLING = np.array(THREE_PHASES.coupling)
_ROOT_SLOTS = np.array([*range(THREE_PHASE_ROOT.own), THREE_PHASES.level])


class DenseSystem:
    """Assembles and solves the KKT blocks of an `Iterate`, given in the order of its `blocks`."""

    def __init__(
        self,
        *,
        parents: Indices,
        device_buses: Indices,
        combined_lines: Indices,
        wound_lines: Indices,
        mixing: PhaseMixing,
    ) -> None:
        """`mixing` has an entry for each of the `wound_lines`."""
        count = len(parents)
        heights = [0] * (count + 1)
        for bus, parent in enumerate(parents.tolist()):
            heights[parent] = max(heights[parent], heights[bus] + 1)
        order = np.argsort(heights, kind="stable")
        position = np.argsort(order)
        self._levels = [
            slice(*ends) for ends in pairwise([0, *np.cumsum(np.bincount(heights))[:-1].tolist()])
        ]
        above = position[parents[order[:-1]]]
        self._parent_steps = _SLOTS * above[:, None] + _COUPLING
        cells = (_SLOTS + 1) * _COUPLING[:, None] + np.append(_COUPLING, _RESIDUAL)
        self._parent_cells = _CELLS * above[:, None] + cells.ravel()
        self._wound = position[wound_lines]
        self._mixing = np.tile(np.eye(len(_COUPLING)), (len(wound_lines), 1, 1))
        for slot, weights in parent_weights(mixing).items():
            for parent_slot, weight in weights.items():
                self._mixing[:, slot - _OWN, parent_slot - _OWN] = weight
        of_buses = _SLOTS * position + np.arange(_SLOTS)[:, None]
        of_lines = of_buses[:, :-1]
        self.places = [
            of_buses[:, device_buses],
            np.concatenate([of_lines[list(each)] for each in THREE_PHASES.of_phases], axis=1),
            of_buses[:, -1:],
            of_lines,
            of_lines[:, combined_lines],
        ]
        """For each block, an unknown's index in the steps, by slot and then by device, line or limit."""
        self._buses = count + 1
        self._cells: Indices | None = None
        self._buffers: dict[str, Vector] = {}

    def solve(self, blocks: list[KktBlock], mu: float) -> Vector | None:
        """The Newton step of every unknown, or None if the system is singular."""
        steps: Vector = self._solve(self._values(blocks, mu, 1))[0]
        return steps if np.isfinite(steps).all() else None

    def solve_each(self, blocks: list[KktBlock], mu: Vector) -> Vector:
        """The Newton steps of a batch, with a row for each time step. A singular one's row is NaN."""
        return self._solve(self._values(blocks, mu, len(mu)))

    def _buffer(self, name: str, size: int) -> Vector:
        """Memory that is kept between steps. Fresh pages would cost a quarter of a large island's step."""
        if len(self._buffers.get(name, ())) < size:
            self._buffers[name] = np.empty(size)
        return self._buffers[name][:size]

    def _lay_out(self, blocks: list[KktBlock]) -> Indices:
        """The cell of the tables to which each of `_values` is added."""
        cells = []
        for block, places in zip(blocks, self.places, strict=True):
            rows = places * (_SLOTS + 1)
            columns = places % _SLOTS
            cells += [rows[row] + columns[column] for row, column in block.matrix]
            cells += [rows[row] + _RESIDUAL for row in block.residual]
            cells += [
                (rows[list(each.rows), None] + columns[list(each.columns)]).ravel() for each in block.products
            ]
        return np.concatenate(cells)

    def _values(self, blocks: list[KktBlock], mu: Num, batch_size: int) -> Vector:
        """The blocks' entries and residuals end to end, with a row for each time step."""
        if self._cells is None:
            self._cells = self._lay_out(blocks)
        table = self._buffer("values", batch_size * len(self._cells)).reshape(batch_size, -1)
        start = 0
        for block, places in zip(blocks, self.places, strict=True):
            count = places.shape[1]
            for value in [*block.matrix.values(), *block.residuals_at(mu)]:
                table[:, start : start + count] = value
                start += count
            for product in block.products:
                entries = _expanded(product, batch_size, count)
                table[:, start : start + entries[0].size].reshape(entries.shape)[...] = entries
                start += entries[0].size
        return table

    def _solve(self, values: Vector) -> Vector:
        try:
            return self._eliminate(values)
        except np.linalg.LinAlgError:  # one time step that is singular must not take the others along
            if len(values) == 1:
                return np.full((1, self._buses * _SLOTS), np.nan)
            return np.concatenate([self._solve(each[None]) for each in values])

    def _eliminate(self, values: Vector) -> Vector:
        assert self._cells is not None
        batch_size = len(values)
        size = self._buses * _CELLS
        flat = self._buffer("tables", batch_size * size)
        flat.fill(0.0)
        for each, its in zip(flat.reshape(batch_size, size), values, strict=True):
            np.add.at(each, self._cells, its)
        tables = flat.reshape(batch_size, self._buses, _SLOTS, _SLOTS + 1)
        wound = self._wound
        if len(wound):
            mixed = tables[:, wound]
            mixed[..., _OWN:_SLOTS] = mixed[..., _OWN:_SLOTS] @ self._mixing
            mixed[..., _OWN:, :] = self._mixing.mT @ mixed[..., _OWN:, :]
            tables[:, wound] = mixed
        parent_cells = self._parent_cells + size * np.arange(batch_size)[:, None, None]
        solved = []
        for level in self._levels:
            table = tables[:, level]
            solved.append(np.linalg.solve(table[..., :_OWN, :_OWN], table[..., :_OWN, _OWN:]))
            complement = table[..., _OWN:, _OWN:] - table[..., _OWN:, :_OWN] @ solved[-1]
            np.add.at(flat, parent_cells[:, level].ravel(), complement.ravel())
        root = tables[:, -1, _ROOT_SLOTS]
        steps = np.zeros((batch_size, self._buses, _SLOTS))
        steps[:, -1, _ROOT_SLOTS] = -np.linalg.solve(root[..., _ROOT_SLOTS], root[..., _RESIDUAL:])[..., 0]
        by_index = steps.reshape(batch_size, -1)
        for level, own in zip(reversed(self._levels), reversed(solved), strict=True):
            coupling = steps[:, level, _OWN:] = by_index.take(self._parent_steps[level], axis=1)
            steps[:, level, :_OWN] = -(own[..., :-1] @ coupling[..., None])[..., 0] - own[..., -1]
        if len(wound):
            steps[:, wound, _OWN:] = (self._mixing @ steps[:, wound, _OWN:, None])[..., 0]
        return by_index


def _expanded(product: OuterProduct, batch_size: int, count: int) -> Vector:
    """A product's entries, by time step, row, column and then device or line."""
    factors = np.empty((batch_size, len(product.rows) + len(product.columns), count), dtype=complex)
    for index, value in enumerate([*product.rows.values(), *product.columns.values()]):
        factors[:, index] = value
    split = len(product.rows)
    entries: Vector = (factors[:, :split, None] * factors[:, None, split:]).real
    return entries
