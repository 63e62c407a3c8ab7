"""Matrices as MATLAB computes with them, as far as case files go. Faults are `ValueError`s."""

import math
import operator
from collections.abc import Callable, Sequence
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
    """A MATLAB matrix. It is never changed once made, so that variables can share it."""

    rows: list[list[float]]
    lines: list[int] = field(default_factory=list)
    """The script's line number of each row. Empty for a computed matrix."""
    is_logical: bool = False
    """Whether the matrix is a mask when used as an index, and not a list of positions."""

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
        """All cells, column by column as MATLAB counts them."""
        return [cell for column in zip(*self.rows, strict=True) for cell in column]

    @property
    def is_true(self) -> bool:
        return self.size > 0 and all(self.cells)

    def mapped(self, function: Callable[[float], float], *, is_logical: bool = False) -> "Matrix":
        return Matrix([[float(function(cell)) for cell in row] for row in self.rows], self.lines, is_logical)

    def transposed(self) -> "Matrix":
        return replace(self, rows=[list(column) for column in zip(*self.rows, strict=True)], lines=[])


Value = Matrix | str | None
"""A variable's value. None is a struct or a cell array whose content is not needed."""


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
    """Apply a function cell by cell, repeating a single row or column to fit the other side."""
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


Index = Matrix | None
"""A MATLAB index, where None is a bare colon."""
_SHARED_ROWS_PER_VALUE = 50
"""How many unchanged rows can be taken over in the time of computing one value."""


def part_of(whole: Matrix, indices: Sequence[Index], budget: Budget) -> Matrix:
    if len(indices) == 1:
        return _counted_through(whole, indices[0], budget)
    rows = _positions(indices[0], whole.height)
    columns = _positions(indices[1], whole.width)
    budget.spend(len(rows) * max(len(columns), 1))
    lines = [whole.lines[i] for i in rows] if whole.lines else []
    return replace(whole, rows=[[whole.rows[i][j] for j in columns] for i in rows], lines=lines)


def _counted_through(whole: Matrix, index: Index, budget: Budget) -> Matrix:
    """The cells at a linear index. They lie as `whole` does if that is a vector, or else as the index."""
    positions = _positions(index, whole.size)
    budget.spend(len(positions))
    cells = [whole.rows[k % whole.height][k // whole.height] for k in positions]
    if index is None:
        is_row = False
    elif whole.size > 1 and 1 in whole.shape:
        is_row = whole.height == 1
    else:
        is_row = index.height == 1
    if index and not index.is_logical and min(index.shape) > 1:
        raise ValueError("an index must be a row or a column")
    return replace(Matrix([cells]) if is_row else column_of(cells), is_logical=whole.is_logical)


def with_part(whole: Matrix, indices: Sequence[Index], value: Matrix, *, line: int, budget: Budget) -> Matrix:
    """The matrix after `whole(indices) = value`. It grows to fit, with zeros in the gaps."""
    if len(indices) == 1 and min(whole.shape) > 1:
        positions = _positions(indices[0], whole.size)
        places = [(k % whole.height, k // whole.height) for k in positions]
    else:
        row_index, column_index = _two_indices(whole, indices)
        rows = _positions(row_index, whole.height or value.height, may_grow=True)
        columns = _positions(column_index, whole.width or value.width, may_grow=True)
        is_vector = 1 in value.shape and 1 in (len(rows), len(columns))
        if value.size > 1 and not is_vector and value.shape != (len(rows), len(columns)):
            raise ValueError(f"{value.height} rows of {value.width} do not fit {len(rows)} of {len(columns)}")
        budget.spend(len(rows) * len(columns))
        places = [(i, j) for j in columns for i in rows]
    if value.size not in (1, len(places)):
        raise ValueError(f"{value.size} values do not fit {len(places)} places")
    height = max([whole.height, *(i + 1 for i, _ in places)])
    width = max([whole.width, *(j + 1 for _, j in places)])
    touched = {i for i, _ in places}
    budget.spend(height * width - whole.size + len(touched) * width + height // _SHARED_ROWS_PER_VALUE)
    changed = _grown(whole, height, width)
    for i in touched:
        changed[i] = list(changed[i])
    cells = value.cells * len(places) if value.size == 1 else value.cells
    for (i, j), cell in zip(places, cells, strict=True):
        changed[i][j] = cell
    lines = whole.lines + [line] * (height - whole.height) if whole.lines else []
    return Matrix(changed, lines, is_logical=value.is_logical and (whole.is_logical or not whole.size))


def _grown(whole: Matrix, height: int, width: int) -> list[list[float]]:
    rows = whole.rows if width == whole.width else [row + [0.0] * (width - whole.width) for row in whole.rows]
    return rows + [[0.0] * width] * (height - whole.height)


def without_part(whole: Matrix, indices: Sequence[Index], budget: Budget) -> Matrix:
    """What `whole(indices) = []` leaves."""
    row_index, column_index = _two_indices(whole, indices)
    rows = set(_positions(row_index, whole.height))
    columns = set(_positions(column_index, whole.width))
    budget.spend(whole.size)
    if column_index is None or (row_index is not None and len(columns) == whole.width):
        kept = [i for i in range(whole.height) if i not in rows]
        lines = [whole.lines[i] for i in kept] if whole.lines else []
        return replace(whole, rows=[whole.rows[i] for i in kept], lines=lines)
    if len(rows) == whole.height:
        return replace(whole, rows=[[x for j, x in enumerate(row) if j not in columns] for row in whole.rows])
    raise ValueError("only whole rows or columns can be deleted")


def _two_indices(whole: Matrix, indices: Sequence[Index]) -> Sequence[Index]:
    if len(indices) == 2:
        return indices
    if min(whole.shape) > 1:
        raise ValueError("a matrix takes a row and a column index here")
    first = Matrix([[1.0]])
    return [first, indices[0]] if whole.height <= 1 else [indices[0], first]


def _positions(index: Index, count: int, *, may_grow: bool = False) -> list[int]:
    """The positions that an index selects among `count`, counted from 0."""
    if index is None:
        return list(range(count))
    cells = index.cells
    if index.is_logical:
        cells = [k for k, cell in enumerate(cells, 1) if cell]
    for cell in cells:
        if not (1 <= cell <= (MAX_COMPUTED_VALUES if may_grow else count) and cell == int(cell)):
            raise ValueError(f"index {cell:g} is not one of 1 to {count}")
    return [int(cell) - 1 for cell in cells]
