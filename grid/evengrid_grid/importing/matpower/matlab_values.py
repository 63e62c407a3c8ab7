"""Matrices as MATLAB computes with them, as far as case files go. Faults are `ValueError`s."""

import math
import operator
from collections.abc import Callable
from dataclasses import dataclass, field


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


@dataclass
class Matrix:
    """Never changed once it is made, so that variables can share it."""

    rows: list[list[float]]
    lines: list[int] = field(default_factory=list)
    """Where each row was written, if it was."""

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.rows), len(self.rows[0]) if self.rows else 0

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def number(self) -> float:
        if self.size != 1:
            raise ValueError("a single number is needed here")
        return self.rows[0][0]

    def mapped(self, function: Callable[[float], float]) -> "Matrix":
        return Matrix([[function(cell) for cell in row] for row in self.rows], self.lines)

    def transposed(self) -> "Matrix":
        return Matrix([list(column) for column in zip(*self.rows, strict=True)])

    def part(self, rows: list[int], columns: list[int]) -> "Matrix":
        return Matrix([[self.rows[i][j] for j in columns] for i in rows])

    def with_part(self, rows: list[int], columns: list[int], value: "Matrix") -> "Matrix":
        shape = len(rows), len(columns)
        if value.size == 1:
            value = Matrix([[value.number] * shape[1]] * shape[0])
        elif 1 in shape and value.shape == shape[::-1]:
            value = value.transposed()
        if value.shape != shape:
            raise ValueError(f"{value.size} values do not fit {shape[0]} rows of {shape[1]}")
        changed = list(self.rows)
        for i, cells in zip(rows, value.rows, strict=True):
            changed[i] = row = list(changed[i])
            for j, cell in zip(columns, cells, strict=True):
                row[j] = cell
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
        return left.mapped(lambda cell, other=right.number: function(cell, other))  # type: ignore[misc]
    if left.size == 1:
        return right.mapped(lambda cell, other=left.number: function(other, cell))  # type: ignore[misc]
    if left.shape != right.shape:
        raise ValueError(f"the two sides of {sign} differ in size")
    return Matrix([list(map(function, a, b)) for a, b in zip(left.rows, right.rows, strict=True)], left.lines)


def side_by_side(parts: list[Matrix]) -> list[list[float]]:
    parts = [part for part in parts if part.size]
    if len({len(part.rows) for part in parts}) > 1:
        raise ValueError("the parts of this row differ in height")
    return [
        [cell for row in rows for cell in row] for rows in zip(*(part.rows for part in parts), strict=True)
    ]
