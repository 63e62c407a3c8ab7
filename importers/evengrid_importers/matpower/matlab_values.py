"""Matrices as MATLAB computes with them, as far as case files go. Faults are `ValueError`s."""

import math
import operator
from collections.abc import Callable
from dataclasses import dataclass, field, replace

MAX_COMPUTED_VALUES = 20_000_000


def _divided(a: float, b: float) -> float:
    return a / b if b else a * math.inf


ARITHMETIC: dict[str, Callable[[float, float], float]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": _divided,
    "^": math.pow,
}
TESTS: dict[str, Callable[[float, float], float]] = {
    "==": lambda a, b: float(a == b),
    "~=": lambda a, b: float(a != b),
    "<": lambda a, b: float(a < b),
    "<=": lambda a, b: float(a <= b),
    ">": lambda a, b: float(a > b),
    ">=": lambda a, b: float(a >= b),
    "&": lambda a, b: float(bool(a and b)),
    "|": lambda a, b: float(bool(a or b)),
}


class Budget:
    """Bounds the time and the memory that a file can ask for."""

    def __init__(self) -> None:
        self._spent = 0

    def spend(self, count: float) -> None:
        if not self._spent + count <= MAX_COMPUTED_VALUES:
            raise ValueError(f"the file computes more than the limit of {MAX_COMPUTED_VALUES:,} values")
        self._spent += int(count)


@dataclass
class Matrix:
    """Never changed once it is made, so that variables can share it."""

    rows: list[list[float]]
    lines: list[int] = field(default_factory=list)
    """Where each row was written, if it was."""
    is_logical: bool = False
    """As an index it is a mask, and no list of positions."""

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

    @property
    def cells(self) -> list[float]:
        """Column by column, as MATLAB counts them."""
        return [cell for column in zip(*self.rows, strict=True) for cell in column]

    @property
    def is_true(self) -> bool:
        return self.size > 0 and all(self.cells)

    def mapped(self, function: Callable[[float], float], *, is_logical: bool = False) -> "Matrix":
        return Matrix([[float(function(cell)) for cell in row] for row in self.rows], self.lines, is_logical)

    def transposed(self) -> "Matrix":
        return replace(self, rows=[list(column) for column in zip(*self.rows, strict=True)], lines=[])


Value = Matrix | str | None
"""None is a struct or a cell array whose content is not needed."""


def scalar(value: float) -> Matrix:
    return Matrix([[float(value)]], is_logical=isinstance(value, bool))


def column_of(cells: list[float]) -> Matrix:
    return Matrix([[cell] for cell in cells])


def combined(sign: str, left: Matrix, right: Matrix, budget: Budget) -> Matrix:
    if sign == "*" and 1 not in (left.size, right.size):
        return _product(left, right, budget)
    if (sign == "/" and right.size != 1) or (sign == "^" and not left.size == right.size == 1):
        raise ValueError(f"{sign} between matrices is not supported; .{sign} is")
    function = TESTS.get(sign) or ARITHMETIC[sign[-1]]
    return replace(cellwise(function, left, right, budget), is_logical=sign in TESTS)


def cellwise(
    function: Callable[[float, float], float], left: Matrix, right: Matrix, budget: Budget
) -> Matrix:
    """A single row or column is repeated to fit the other side."""
    height = _common(left.height, right.height)
    width = _common(left.width, right.width)
    budget.spend(height * width)
    pairs = zip(_stretched(left, height, width), _stretched(right, height, width), strict=True)
    lines = next((each.lines for each in (left, right) if len(each.lines) == height), [])
    return Matrix([list(map(function, one, other)) for one, other in pairs], lines)


def _common(one: int, other: int) -> int:
    if one != other and 1 not in (one, other):
        raise ValueError("the two sides differ in size")
    return other if one == 1 else one


def _stretched(matrix: Matrix, height: int, width: int) -> list[list[float]]:
    rows = matrix.rows if matrix.width == width else [row * width for row in matrix.rows]
    return rows if matrix.height == height else rows * height


def _product(left: Matrix, right: Matrix, budget: Budget) -> Matrix:
    if left.width != right.height:
        raise ValueError("the two sides of * do not fit; .* multiplies cell by cell")
    budget.spend(left.size * right.width)
    columns = right.transposed().rows
    return Matrix([[sum(map(operator.mul, row, column), 0.0) for column in columns] for row in left.rows])


def side_by_side(parts: list[Matrix]) -> list[list[float]]:
    parts = [part for part in parts if part.size]
    if len({part.height for part in parts}) > 1:
        raise ValueError("the parts of this row differ in height")
    return [
        [cell for row in rows for cell in row] for rows in zip(*(part.rows for part in parts), strict=True)
    ]
