"""One bus's part in solving the KKT system: its Schur complement inward, and back-substitution outward."""

from collections.abc import Iterable
from operator import mul
from typing import Annotated

from msgspec import Meta

from evengrid_grid.newton.kkt import ONE_PHASE, THREE_PHASES, KktBlock, Slots
from evengrid_grid.numeric import Real, WireArray

_FEWEST = len(ONE_PHASE.coupling)
_MOST = len(THREE_PHASES.coupling)
# The last two columns of a bus's table.
_RESIDUAL = -2
_PER_MU = -1

CouplingValues = Annotated[list[Real], Meta(min_length=_FEWEST, max_length=_MOST)]
"""A number for each coupling unknown: for each phase the price of P, the price of Q and v, and then J."""


class SchurComplement(WireArray, frozen=True):
    """What a whole subtree adds to the KKT rows of the 4 or 10 unknowns that couple it to the rest."""

    matrix: Annotated[list[Real], Meta(min_length=_FEWEST**2, max_length=_MOST**2)]
    """The square matrix, row by row."""
    residual: CouplingValues
    per_mu: CouplingValues

    def level_step(self, mu: float) -> float:
        """The Newton step of J at the root, where it is the only unknown left."""
        return -(self.residual[-1] + mu * self.per_mu[-1]) / self.matrix[-1]

    def root_steps(self, mu: float) -> CouplingValues:
        """The steps from which the root back-substitutes."""
        return [*[0.0] * (len(self.residual) - 1), self.level_step(mu)]


class SchurElimination:
    """Sums a bus's KKT blocks and its children's Schur complements, and eliminates its own unknowns.

    Raises `ArithmeticError` if the block is singular, its numbers are beyond what a message can carry, or a
    neighbour's message is for another number of phases.
    """

    def __init__(
        self, blocks: Iterable[KktBlock], children: Iterable[SchurComplement], slots: Slots = ONE_PHASE
    ) -> None:
        self._slots = slots
        self._table = [[0.0] * (slots.count + 2) for _ in range(slots.count)]
        for block in blocks:
            self._add_block(block)
        for child in children:
            self._add_child(child)
        self._eliminate()
        shared = len(slots.coupling)
        reduced = self._table[-shared:]
        self.complement = SchurComplement(
            matrix=[each for row in reduced for each in row[_RESIDUAL - shared : _RESIDUAL]],
            residual=[row[_RESIDUAL] for row in reduced],
            per_mu=[row[_PER_MU] for row in reduced],
        )
        check_magnitudes([*self.complement.matrix, *self.complement.residual, *self.complement.per_mu])

    def _add_block(self, block: KktBlock) -> None:
        table = self._table
        for (row, column), value in block.matrix.items():
            table[row][column] += value
        for rows, columns in block.products:
            for row, left in rows.items():
                for column, right in columns.items():
                    table[row][column] += (left * right).real
        for row, value in block.residual.items():
            table[row][_RESIDUAL] += value
        for row, value in block.per_mu.items():
            table[row][_PER_MU] += value

    def _add_child(self, child: SchurComplement) -> None:
        coupling = self._slots.coupling
        shared = len(coupling)
        if not len(child.residual) == len(child.per_mu) == shared == len(child.matrix) / shared:
            raise ArithmeticError
        entries = iter(child.matrix)
        for slot, residual, per_mu in zip(coupling, child.residual, child.per_mu, strict=True):
            row = self._table[slot]
            for column in coupling:
                row[column] += next(entries)
            row[_RESIDUAL] += residual
            row[_PER_MU] += per_mu

    def _eliminate(self) -> None:
        """Gaussian elimination, with each pivot chosen among the bus's own rows.

        The entry of a row in the column being eliminated is dropped, so that the rows shrink on the way.
        """
        rows = self._table
        self._pivots: list[list[float]] = []
        for left in range(self._slots.own, 0, -1):
            sizes = [abs(row[0]) for row in rows[:left]]
            chosen = rows.pop(sizes.index(max(sizes)))
            scale = 1 / chosen.pop(0)
            pivot = [scale * each for each in chosen]
            self._pivots.append(pivot)
            for index, row in enumerate(rows):
                if factor := row.pop(0):
                    rows[index] = [each - factor * other for each, other in zip(row, pivot, strict=True)]
        # A root may have taken some of the parent's slots for its own. Their rows and columns are empty.
        taken = len(self._slots.coupling) - len(rows)
        if taken:
            self._table = [[0.0] * taken + row for row in [[0.0] * len(rows[0])] * taken + rows]

    def steps(self, coupling: CouplingValues, mu: float) -> list[float]:
        """Back-substitute the steps of the coupling unknowns. Returns the step in every slot."""
        slots = self._slots
        if len(coupling) != len(slots.coupling):
            raise ArithmeticError
        known = [*coupling[slots.own - slots.count :], 1.0, mu]
        for pivot in reversed(self._pivots):
            known.insert(0, -sum(map(mul, pivot, known)))
        check_magnitudes(known)
        return known[:_RESIDUAL]


def check_magnitudes(numbers: Iterable[float]) -> None:
    """Raise `OverflowError` for numbers that a message could not carry."""
    if not sum(map(abs, numbers)) < 1e28:  # which a NaN fails too
        raise OverflowError
