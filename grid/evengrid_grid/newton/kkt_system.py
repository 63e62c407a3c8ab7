"""The sparse KKT system of a whole balanced island, for one time step or for a batch of them."""

from typing import Any

import numpy as np
from scipy.sparse import csc_array, csr_array
from scipy.sparse.linalg import splu

from evengrid_grid.arrays import Indices, Vector
from evengrid_grid.newton.kkt import COUPLING_SLOTS, OWN_SLOTS, KktBlock


class KktSystem:
    """Assembles and solves the KKT blocks of the devices, the lines and the root, given in that order.

    The sparsity pattern is worked out once, at the first solve.
    """

    def __init__(self, *, parents: Indices, device_buses: Indices) -> None:
        count = len(parents)
        self._size = OWN_SLOTS * (count + 1) + 1
        self.places = [
            self._places(device_buses, device_buses),
            self._places(np.arange(count), parents),
            self._places(np.array([count]), np.array([count])),
        ]
        """For each block, an unknown's index in the steps, by slot and then by device or bus."""
        self._counts = (len(device_buses), count, 1)
        self._matrix: csc_array | None = None
        self._summing: csr_array | None = None

    def _places(self, buses: Indices, parents: Indices) -> Indices:
        own = [OWN_SLOTS * buses + slot for slot in range(OWN_SLOTS)]
        coupling = [OWN_SLOTS * parents + slot for slot in COUPLING_SLOTS[:-1]]
        return np.array([*own, *coupling, np.full(len(buses), self._size - 1)], dtype=np.intp)

    def _lay_out(self, blocks: list[KktBlock]) -> csc_array:
        rows = []
        columns = []
        residual_rows = []
        for block, places in zip(blocks, self.places, strict=True):
            rows += [places[row] for row, _ in block.matrix]
            columns += [places[column] for _, column in block.matrix]
            residual_rows += [places[row] for row in block.residual]
        self._residual_rows = np.concatenate(residual_rows)
        row = np.concatenate(rows)
        column = np.concatenate(columns)
        keys = column * self._size + row
        distinct, self._entry_of = np.unique(keys, return_inverse=True)
        starts = np.searchsorted(distinct, self._size * np.arange(self._size + 1)).astype(np.intc)
        entries = (np.zeros(len(distinct)), (distinct % self._size).astype(np.intc), starts)
        return csc_array(entries, shape=(self._size, self._size))

    def solve(self, blocks: list[KktBlock], mu: float) -> Vector | None:
        """The Newton step of every unknown, or None if the system is singular."""
        if self._matrix is None:
            self._matrix = self._lay_out(blocks)
        values = self._stacked([list(block.matrix.values()) for block in blocks])
        self._matrix.data = np.bincount(self._entry_of, values)
        residuals = self._stacked([block.residuals_at(mu) for block in blocks])
        right_side: Any = -np.bincount(self._residual_rows, residuals, self._size)
        steps = _solve_sparse(self._matrix, right_side)
        return steps if np.isfinite(steps).all() else None

    def solve_each(self, blocks: list[KktBlock], mu: Vector) -> Vector:
        """The Newton steps of a batch, with a row for each time step. A singular one's row is NaN."""
        if self._matrix is None or self._summing is None:
            self._matrix = self._lay_out(blocks)
            self._summing = _summing(self._entry_of, np.arange(len(self._entry_of)))
            self._summing_residuals = _summing(
                self._residual_rows, np.arange(len(self._residual_rows)), self._size
            )
        batch_size = len(mu)
        entries = (
            self._summing @ self._stacked([list(each.matrix.values()) for each in blocks], batch_size).T
        ).T
        right_side = -(
            self._summing_residuals @ self._stacked([each.residuals_at(mu) for each in blocks], batch_size).T
        ).T
        steps = self._solve_block_diagonal(entries, right_side)
        if not np.isfinite(steps).all():  # one that breaks down must not take the others along
            steps = np.concatenate(
                [self._solve_block_diagonal(entries[[i]], right_side[[i]]) for i in range(batch_size)]
            )
        return steps

    def _solve_block_diagonal(self, entries: Vector, right_side: Vector) -> Vector:
        one = self._matrix
        assert one is not None
        shifts = np.arange(len(right_side), dtype=np.intc)[:, None]
        starts = np.append(one.indptr[:-1] + one.nnz * shifts, np.intc(entries.size))
        rows = (one.indices + self._size * shifts).ravel()
        matrix = csc_array((entries.ravel(), rows, starts), shape=(right_side.size, right_side.size))
        matrix.has_canonical_format = True
        return _solve_sparse(matrix, right_side.ravel()).reshape(right_side.shape)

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


def _summing(sums: Indices, terms: Indices, count: int = 0) -> csr_array:
    """The matrix that adds each of `terms` to its place in `sums`."""
    shape = (max(count, sums.max() + 1), terms.max() + 1)
    return csr_array((np.ones(len(sums)), (sums, terms)), shape=shape)


def _solve_sparse(matrix: csc_array, right_side: Vector) -> Vector:
    try:
        # Children come first, as in the agents' sweep, so nothing fills in and no block is worth forming.
        factors = splu(matrix, permc_spec="NATURAL", relax=1, panel_size=1)
    except RuntimeError:
        return np.full_like(right_side, np.nan)
    steps: Vector = factors.solve(right_side)
    return steps
