"""The sparse KKT system of a whole island, for one time step or for a batch of them."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csc_array, csr_array
from scipy.sparse.linalg import splu

from evengrid_grid.arrays import Indices, Vector
from evengrid_grid.newton.kkt import ONE_PHASE, THREE_PHASE_ROOT, THREE_PHASES, KktBlock, OuterProduct, Slot
from evengrid_grid.numeric import Num


class PhaseLayout(NamedTuple):
    """What the system of an unbalanced island must know beyond its tree."""

    combined_lines: Indices
    """The line of each limit on several phases together."""
    wound_lines: Indices
    """The lines with a winding that mixes the phases."""
    parent_weights: Mapping[Slot, Mapping[Slot, Vector]]
    """For those lines, each coupling unknown as a weighted sum of the parent's."""


class KktSystem:
    """Assembles and solves the KKT blocks of an `Iterate`, given in the order of its `blocks`.

    The sparsity pattern is worked out once, at the first solve.
    """

    def __init__(self, *, parents: Indices, device_buses: Indices, phases: PhaseLayout | None = None) -> None:
        count = len(parents)
        slots = self._slots = THREE_PHASES if phases else ONE_PHASE
        root_own = (THREE_PHASE_ROOT if phases else ONE_PHASE).own
        self._size = slots.own * count + root_own + 1
        of_devices = self._places(device_buses, device_buses)
        of_lines = self._places(np.arange(count), parents)
        of_root = self._places(np.array([count]), np.array([count]))
        self.places = [of_devices, of_lines, of_root]
        """For each block, an unknown's index in the steps, by slot and then by device, line or limit."""
        self._mixing: csr_array | None = None
        """Gives the steps from the system's unknowns. It appends those at the far ends of windings."""
        if phases:
            totals = np.arange(slots.own, root_own)
            of_devices[totals] = of_root[totals] = slots.own * count + totals[:, None]
            self._mixing = self._place_windings(of_lines, phases)
            self.places[1] = np.concatenate([of_lines[list(each)] for each in slots.of_phases], axis=1)
            self.places += [of_lines, of_lines[:, phases.combined_lines]]
        self._counts = [each.shape[1] for each in self.places]
        self._matrix: csc_array | None = None
        self._summing: tuple[csr_array, csr_array] | None = None

    def _places(self, buses: Indices, parents: Indices) -> Indices:
        slots = self._slots
        own = [slots.own * buses + slot for slot in range(slots.own)]
        coupling = [slots.own * parents + slot for slot in slots.coupling[:-1]]
        return np.array([*own, *coupling, np.full(len(buses), self._size - 1)], dtype=np.intp)

    def _place_windings(self, of_lines: Indices, phases: PhaseLayout) -> csr_array:
        wound = phases.wound_lines
        of_parents = of_lines[:, wound]
        rows = [np.arange(self._size)]
        columns = [np.arange(self._size)]
        weights = [np.ones(self._size)]
        end = self._size
        for slot, its_weights in phases.parent_weights.items():
            of_lines[slot, wound] = np.arange(end, end + len(wound))
            end += len(wound)
            rows += [of_lines[slot, wound]] * len(its_weights)
            columns += [of_parents[each] for each in its_weights]
            weights += its_weights.values()
        entries = (np.concatenate(weights), (np.concatenate(rows), np.concatenate(columns)))
        return csr_array(entries, shape=(end, self._size))

    def _lay_out(self, blocks: list[KktBlock], *, is_batch: bool) -> csc_array:
        rows = []
        columns = []
        residual_rows = []
        for block, places in zip(blocks, self.places, strict=True):
            rows += [places[row] for row, _ in block.matrix]
            columns += [places[column] for _, column in block.matrix]
            residual_rows += [places[row] for row in block.residual]
        for block, places in zip(blocks, self.places, strict=True):
            for product in block.products:
                rows.append(places[np.repeat(list(product.rows), len(product.columns))].ravel())
                columns.append(places[list(product.columns) * len(product.rows)].ravel())
        self._residual_rows = np.concatenate(residual_rows)
        row = np.concatenate(rows)
        column = np.concatenate(columns)
        terms = np.arange(len(row))
        weights = np.ones(len(row))
        if self._mixing is not None:
            by_row = self._mixing[row].tocoo()
            by_column = self._mixing[column[by_row.row]].tocoo()
            terms = by_row.row[by_column.row]
            weights = by_row.data[by_column.row] * by_column.data
            row = by_row.col[by_column.row]
            column = by_column.col.astype(np.intp)
        distinct, self._entry_of = np.unique(column * self._size + row, return_inverse=True)
        if is_batch or self._mixing is not None:
            count = len(self._residual_rows)
            steps = self._size if self._mixing is None else self._mixing.shape[0]
            of_residuals = csr_array(
                (np.ones(count), (self._residual_rows, np.arange(count))), (steps, count)
            )
            self._summing = (
                csr_array((weights, (self._entry_of, terms))),
                of_residuals if self._mixing is None else csr_array(self._mixing.T @ of_residuals),
            )
        starts = np.searchsorted(distinct, self._size * np.arange(self._size + 1)).astype(np.intc)
        entries = (np.zeros(len(distinct)), (distinct % self._size).astype(np.intc), starts)
        return csc_array(entries, shape=(self._size, self._size))

    def solve(self, blocks: list[KktBlock], mu: float) -> Vector | None:
        """The Newton step of every unknown, or None if the system is singular."""
        if self._matrix is None:
            self._matrix = self._lay_out(blocks, is_batch=False)
        values = self._entries(blocks)
        residuals = self._stacked([_residuals(block, mu) for block in blocks])
        right_side: Any
        if self._summing:
            self._matrix.data = self._summing[0] @ values
            right_side = -(self._summing[1] @ residuals)
        else:
            self._matrix.data = np.bincount(self._entry_of, values)
            right_side = -np.bincount(self._residual_rows, residuals, self._size)
        steps = _solve_sparse(self._matrix, right_side)
        return self._mixed(steps) if np.isfinite(steps).all() else None

    def solve_each(self, blocks: list[KktBlock], mu: Vector) -> Vector:
        """The Newton steps of a batch, with a row for each time step. A singular one's row is NaN."""
        if self._matrix is None or self._summing is None:
            self._matrix = self._lay_out(blocks, is_batch=True)
        assert self._summing
        of_entries, of_residuals = self._summing
        batch_size = len(mu)
        entries = (of_entries @ self._entries(blocks, batch_size).T).T
        right_side = -(
            of_residuals @ self._stacked([_residuals(each, mu) for each in blocks], batch_size).T
        ).T
        steps = self._solve_block_diagonal(entries, right_side)
        if not np.isfinite(steps).all():  # one that breaks down must not take the others along
            steps = np.concatenate(
                [self._solve_block_diagonal(entries[[i]], right_side[[i]]) for i in range(batch_size)]
            )
        return self._mixed(steps)

    def _mixed(self, steps: Vector) -> Vector:
        mixed: Vector = steps if self._mixing is None else (self._mixing @ steps.T).T
        return mixed

    def _solve_block_diagonal(self, entries: Vector, right_side: Vector) -> Vector:
        one = self._matrix
        assert one is not None
        shifts = np.arange(len(right_side), dtype=np.intc)[:, None]
        starts = np.append(one.indptr[:-1] + one.nnz * shifts, np.intc(entries.size))
        rows = (one.indices + self._size * shifts).ravel()
        matrix = csc_array((entries.ravel(), rows, starts), shape=(right_side.size, right_side.size))
        matrix.has_canonical_format = True
        return _solve_sparse(matrix, right_side.ravel()).reshape(right_side.shape)

    def _entries(self, blocks: list[KktBlock], *batch_size: int) -> Vector:
        """The blocks' matrix entries end to end along the last axis, with those of the products last."""
        plain = self._stacked([list(block.matrix.values()) for block in blocks], *batch_size)
        products = [
            _expanded(product, (*batch_size, count))
            for block, count in zip(blocks, self._counts, strict=True)
            for product in block.products
        ]
        return np.concatenate([plain, *products], axis=-1) if products else plain

    def _stacked(self, by_block: list[list[Any]], *batch_size: int) -> Vector:
        """The blocks' values end to end along the last axis. A float fills its block's whole length."""
        size = sum(len(values) * count for values, count in zip(by_block, self._counts, strict=True))
        table = np.empty((*batch_size, size))
        start = 0
        for values, count in zip(by_block, self._counts, strict=True):
            for value in values:
                table[..., start : start + count] = value
                start += count
        return table


def _residuals(block: KktBlock, mu: Num) -> list[Num]:
    return [
        each + mu * block.per_mu[row] if row in block.per_mu else each for row, each in block.residual.items()
    ]


def _expanded(product: OuterProduct, shape: tuple[int, ...]) -> Vector:
    """A product's entries, row by row along the last axis. Each factor has this shape, or spreads to it."""
    *batch_size, count = shape
    factors = np.empty((*batch_size, len(product.rows) + len(product.columns), count), dtype=complex)
    for index, value in enumerate([*product.rows.values(), *product.columns.values()]):
        factors[..., index, :] = value
    split = len(product.rows)
    entries: Vector = (factors[..., :split, None, :] * factors[..., None, split:, :]).real
    return entries.reshape(*batch_size, -1)


def _solve_sparse(matrix: csc_array, right_side: Vector) -> Vector:
    try:
        # Children come first, as in the agents' sweep, so nothing fills in and no block is worth forming.
        factors = splu(matrix, permc_spec="NATURAL", relax=1, panel_size=1)
    except RuntimeError:
        return np.full_like(right_side, np.nan)
    steps: Vector = factors.solve(right_side)
    return steps
