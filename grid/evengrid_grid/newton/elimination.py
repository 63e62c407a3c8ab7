"""One bus's part of a Newton step's linear system: it eliminates its unknowns, and later recovers them."""

from collections.abc import Iterable
from itertools import combinations_with_replacement
from typing import Annotated

from msgspec import Meta

from evengrid_grid.minimax.values import WireArray
from evengrid_grid.newton.rows import ALL_SLOTS, OWN_SLOTS, SHARED, Rows
from evengrid_grid.numeric import Real

_REST = ALL_SLOTS
_PER_MU = ALL_SLOTS + 1
_PAIRS = list(combinations_with_replacement(range(len(SHARED)), 2))

Shared = Annotated[list[Real], Meta(min_length=4, max_length=4)]
"""A number for the price of P, the price of Q, v and the level J."""


class SchurComplement(WireArray, frozen=True):
    """What a whole subtree adds to the rows of the four unknowns that it shares with the rest."""

    matrix: Annotated[list[Real], Meta(min_length=10, max_length=10)]
    """The upper triangle, row by row."""
    rest: Shared
    per_mu: Shared

    def level_step(self, mu: float) -> float:
        """At the root, where J is the only unknown left."""
        return -(self.rest[-1] + mu * self.per_mu[-1]) / self.matrix[-1]


class Elimination:
    """Raises `ArithmeticError` if the rows are singular, or their numbers beyond what a message can carry."""

    def __init__(self, blocks: Iterable[Rows], children: Iterable[SchurComplement]) -> None:
        self._table = [[0.0] * (ALL_SLOTS + 2) for _ in range(ALL_SLOTS)]
        for rows in blocks:
            self._add_block(rows)
        for child in children:
            self._add_child(child)
        self._eliminate()
        left = self._table[OWN_SLOTS:]
        self.answer = SchurComplement(
            matrix=[left[row][OWN_SLOTS + column] for row, column in _PAIRS],
            rest=[row[_REST] for row in left],
            per_mu=[row[_PER_MU] for row in left],
        )
        check_carried([*self.answer.matrix, *self.answer.rest, *self.answer.per_mu])

    def _add_block(self, rows: Rows) -> None:
        table = self._table
        for (row, column), value in rows.matrix.items():
            table[row][column] += value
            if row != column:
                table[column][row] += value
        for row, value in rows.rest.items():
            table[row][_REST] += value
        for row, value in rows.per_mu.items():
            table[row][_PER_MU] += value

    def _add_child(self, child: SchurComplement) -> None:
        table = self._table
        for (row, column), value in zip(_PAIRS, child.matrix, strict=True):
            table[SHARED[row]][SHARED[column]] += value
            if row != column:
                table[SHARED[column]][SHARED[row]] += value
        for row, rest, per_mu in zip(SHARED, child.rest, child.per_mu, strict=True):
            table[row][_REST] += rest
            table[row][_PER_MU] += per_mu

    def _eliminate(self) -> None:
        """Gauss-Jordan, with each pivot chosen among the bus's own rows."""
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

    def steps(self, shared: Shared, mu: float) -> list[float]:
        """By slot, from the steps of the four unknowns that it shares with its parent."""
        known = [*shared, 1.0, mu]
        own = [
            -sum([each * value for each, value in zip(row[OWN_SLOTS:], known, strict=True)])
            for row in self._table[:OWN_SLOTS]
        ]
        check_carried(own)
        return own + shared


def check_carried(numbers: Iterable[float]) -> None:
    if not sum(map(abs, numbers)) < 1e28:  # which a NaN fails too
        raise OverflowError
