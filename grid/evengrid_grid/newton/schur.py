"""One bus's part in solving the KKT system: its Schur complement inward, and back-substitution outward."""

from collections.abc import Iterable
from itertools import product
from typing import Annotated

from msgspec import Meta

from evengrid_grid.newton.kkt import ALL_SLOTS, COUPLING_SLOTS, OWN_SLOTS, KktBlock
from evengrid_grid.numeric import Real, WireArray

_RESIDUAL = ALL_SLOTS
_PER_MU = ALL_SLOTS + 1
_PAIRS = list(product(range(len(COUPLING_SLOTS)), repeat=2))

CouplingValues = Annotated[list[Real], Meta(min_length=4, max_length=4)]
"""A number for each coupling unknown: the price of P, the price of Q, v and the level J."""


class SchurComplement(WireArray, frozen=True):
    """What a whole subtree adds to the KKT rows of the four unknowns that couple it to the rest."""

    matrix: Annotated[list[Real], Meta(min_length=16, max_length=16)]
    """The 4x4 matrix, row by row."""
    residual: CouplingValues
    per_mu: CouplingValues

    def level_step(self, mu: float) -> float:
        """The Newton step of J at the root, where it is the only unknown left."""
        return -(self.residual[-1] + mu * self.per_mu[-1]) / self.matrix[-1]


class SchurElimination:
    """Sums a bus's KKT blocks and its children's Schur complements, and eliminates its own unknowns.

    Raises `ArithmeticError` if the block is singular, or its numbers are beyond what a message can carry.
    """

    def __init__(self, blocks: Iterable[KktBlock], children: Iterable[SchurComplement]) -> None:
        self._table = [[0.0] * (ALL_SLOTS + 2) for _ in range(ALL_SLOTS)]
        for block in blocks:
            self._add_block(block)
        for child in children:
            self._add_child(child)
        self._eliminate()
        reduced = self._table[OWN_SLOTS:]
        self.complement = SchurComplement(
            matrix=[reduced[row][OWN_SLOTS + column] for row, column in _PAIRS],
            residual=[row[_RESIDUAL] for row in reduced],
            per_mu=[row[_PER_MU] for row in reduced],
        )
        check_magnitudes([*self.complement.matrix, *self.complement.residual, *self.complement.per_mu])

    def _add_block(self, block: KktBlock) -> None:
        table = self._table
        for (row, column), value in block.matrix.items():
            table[row][column] += value
        for row, value in block.residual.items():
            table[row][_RESIDUAL] += value
        for row, value in block.per_mu.items():
            table[row][_PER_MU] += value

    def _add_child(self, child: SchurComplement) -> None:
        table = self._table
        for (row, column), value in zip(_PAIRS, child.matrix, strict=True):
            table[COUPLING_SLOTS[row]][COUPLING_SLOTS[column]] += value
        for row, residual, per_mu in zip(COUPLING_SLOTS, child.residual, child.per_mu, strict=True):
            table[row][_RESIDUAL] += residual
            table[row][_PER_MU] += per_mu

    def _eliminate(self) -> None:
        """Gauss-Jordan elimination, with each pivot chosen among the bus's own rows."""
        table = self._table
        for column in range(OWN_SLOTS):
            sizes = [abs(row[column]) for row in table[column:OWN_SLOTS]]
            chosen = table.pop(column + sizes.index(max(sizes)))
            scale = 1 / chosen[column]
            pivot = [scale * each for each in chosen]
            for index, row in enumerate(table):
                if factor := row[column]:
                    table[index] = [each - factor * other for each, other in zip(row, pivot, strict=True)]
            table.insert(column, pivot)

    def steps(self, coupling: CouplingValues, mu: float) -> list[float]:
        """Back-substitute the steps of the coupling unknowns. Returns the step in every slot."""
        known = [*coupling, 1.0, mu]
        own = [
            -sum([each * value for each, value in zip(row[OWN_SLOTS:], known, strict=True)])
            for row in self._table[:OWN_SLOTS]
        ]
        check_magnitudes(own)
        return own + coupling


def check_magnitudes(numbers: Iterable[float]) -> None:
    """Raise `OverflowError` for numbers that a message could not carry."""
    if not sum(map(abs, numbers)) < 1e28:  # which a NaN fails too
        raise OverflowError
