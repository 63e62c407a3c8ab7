"""Matrices as MATLAB computes with them, as far as case files go. Faults are `ValueError`s."""

import math
import operator
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple


def _divided(a: float, b: float) -> float:
    return a / b if b else a * math.inf


OPERATORS: dict[str, Callable[[float, float], float]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": _divided,
    "^": math.pow,
}
FUNCTIONS: dict[str, Callable[[float], float]] = {"abs": abs} | {
    name: getattr(math, name)
    for name in ("sqrt", "sin", "cos", "tan", "asin", "acos", "atan", "exp", "log", "log10")
}


class Selection(NamedTuple):
    """Positions in a matrix, counted from 0."""

    rows: list[int]
    columns: list[int]


@dataclass
class Matrix:
    """Never changed once it is made, so that variables can share it."""

    rows: list[list[float]]
    lines: list[int] = field(default_factory=list)
    """Where each row was written, if it was."""

    @property
    def height(self) -> int:
        return len(self.rows)

    @property
    def width(self) -> int:
        return len(self.rows[0]) if self.rows else 0

    @property
    def shape(self) -> tuple[int, int]:
        return self.height, self.width

    @property
    def size(self) -> int:
        return self.height * self.width

    @property
    def number(self) -> float:
        if self.size != 1:
            raise ValueError("a single number is needed here")
        return self.rows[0][0]

    def mapped(self, function: Callable[[float], float]) -> "Matrix":
        return Matrix([[function(cell) for cell in row] for row in self.rows], self.lines)

    def transposed(self) -> "Matrix":
        return Matrix([list(column) for column in zip(*self.rows, strict=True)])

    def part(self, selection: Selection) -> "Matrix":
        return Matrix([[self.rows[i][j] for j in selection.columns] for i in selection.rows])

    def with_part(self, selection: Selection, value: "Matrix") -> "Matrix":
        height = len(selection.rows)
        width = len(selection.columns)
        if value.size == 1:
            value = Matrix([[value.number] * width] * height)
        elif 1 in (height, width) and value.shape == (width, height):
            value = value.transposed()
        if value.shape != (height, width):
            raise ValueError(f"{value.size} values do not fit {height} rows of {width}")
        changed = list(self.rows)
        for i, cells in zip(selection.rows, value.rows, strict=True):
            row = list(changed[i])
            for j, cell in zip(selection.columns, cells, strict=True):
                row[j] = cell
            changed[i] = row
        return Matrix(changed, self.lines)

    def as_positions(self, count: int) -> list[int]:
        cells = [cell for column in zip(*self.rows, strict=True) for cell in column]
        for cell in cells:
            if not (1 <= cell <= count and cell == int(cell)):
                raise ValueError(f"index {cell:g} is not one of 1 to {count}")
        return [int(cell) - 1 for cell in cells]


def scalar(value: float) -> Matrix:
    return Matrix([[float(value)]])


def combined(sign: str, left: Matrix, right: Matrix) -> Matrix:
    function = OPERATORS[sign[-1]]
    cellwise = {"*": 1 in (left.size, right.size), "/": right.size == 1, "^": left.size == right.size == 1}
    if not cellwise.get(sign, True):
        raise ValueError(f"{sign} between matrices is not supported; .{sign} is")
    if right.size == 1:
        right_number = right.number
        return left.mapped(lambda cell: function(cell, right_number))
    if left.size == 1:
        left_number = left.number
        return right.mapped(lambda cell: function(left_number, cell))
    if left.shape != right.shape:
        raise ValueError(f"the two sides of {sign} differ in size")
    return Matrix([list(map(function, a, b)) for a, b in zip(left.rows, right.rows, strict=True)], left.lines)


def side_by_side(parts: list[Matrix]) -> list[list[float]]:
    parts = [part for part in parts if part.size]
    if len({part.height for part in parts}) > 1:
        raise ValueError("the parts of this row differ in height")
    return [
        [cell for row in rows for cell in row] for rows in zip(*(part.rows for part in parts), strict=True)
    ]
