"""The functions of MATLAB that case files use to edit their matrices."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from evengrid_importers.matpower.matlab_values import (
    Budget,
    Matrix,
    cellwise,
    column_of,
    scalar,
    side_by_side,
)

_Reduce = Callable[[list[float]], float]


class _Function(NamedTuple):
    compute: Callable[..., Matrix]
    """Computes the result from the budget and the MATLAB arguments."""
    fewest: int = 1
    most: int = 1


def called(name: str, arguments: list[Matrix], budget: Budget) -> Matrix:
    function = FUNCTIONS[name]
    if not function.fewest <= len(arguments) <= function.most:
        raise ValueError(f"{name} is not understood with {len(arguments)} arguments")
    return function.compute(budget, *arguments)


def _each_cell(function: Callable[[float], float], budget: Budget, matrix: Matrix) -> Matrix:
    budget.spend(matrix.size)
    return matrix.mapped(function, is_logical=function in (math.isnan, math.isinf))


def _shape(sizes: tuple[Matrix, ...]) -> list[int]:
    """The height and width that the arguments (), (n), (height, width) or ([height width]) stand for."""
    counts = [cell for each in sizes for cell in each.cells] or [1.0]
    if len(counts) > 2 or not all(count.is_integer() for count in counts):
        raise ValueError("a size is one or two whole numbers")
    return [max(int(count), 0) for count in (counts[0], counts[-1])]


def _repeated(budget: Budget, tile: Matrix, *sizes: Matrix) -> Matrix:
    down, across = _shape(sizes)
    budget.spend(max(tile.height * down, 1) * max(tile.width * across, 1))
    return replace(tile, rows=[row * across for row in tile.rows] * down, lines=[])


def _filled(value: float, budget: Budget, *sizes: Matrix) -> Matrix:
    return _repeated(budget, scalar(value), *sizes)


def _size(_: Budget, matrix: Matrix, dimension: Matrix | None = None) -> Matrix:
    if dimension is None:
        return Matrix([[float(matrix.height), float(matrix.width)]])
    return scalar(matrix.height if _is_down(dimension) else matrix.width)


def _is_down(dimension: Matrix) -> bool:
    if dimension.number not in (1, 2):
        raise ValueError("a dimension is 1 or 2")
    return dimension.number == 1


def _reduced(reduce: _Reduce, budget: Budget, matrix: Matrix, dimension: Matrix | None = None) -> Matrix:
    """Reduce a matrix along a dimension: by default down its columns, unless it is one row."""
    budget.spend(matrix.size)
    is_down = matrix.height != 1 if dimension is None else _is_down(dimension)
    if is_down:
        found = Matrix([[float(reduce(column)) for column in matrix.transposed().rows or [[]]]])
    else:
        found = column_of([float(reduce(row)) for row in matrix.rows])
    return replace(found, is_logical=reduce in (any, all))


def _extreme(pick: _Reduce, budget: Budget, matrix: Matrix, other: Matrix | None = None) -> Matrix:
    def of_numbers(cells: list[float]) -> float:
        return pick([cell for cell in cells if not math.isnan(cell)] or cells)

    if other is None:
        return _reduced(of_numbers, budget, matrix)
    return cellwise(lambda one, two: of_numbers([one, two]), matrix, other, budget)


def _found(budget: Budget, matrix: Matrix, most: Matrix | None = None) -> Matrix:
    budget.spend(matrix.size)
    positions = [float(k) for k, cell in enumerate(matrix.cells, 1) if cell]
    if most is not None:
        positions = positions[: _shape((most,))[0]]
    return Matrix([positions]) if matrix.height == 1 else column_of(positions)


def _members(budget: Budget, matrix: Matrix, among: Matrix) -> Matrix:
    budget.spend(matrix.size + among.size)
    return matrix.mapped(set(among.cells).__contains__, is_logical=True)


def _beside(budget: Budget, *parts: Matrix) -> Matrix:
    budget.spend(sum(part.size for part in parts))
    return Matrix(side_by_side(list(parts)))


def _stacked(budget: Budget, *parts: Matrix) -> Matrix:
    budget.spend(sum(part.size for part in parts))
    rows = [row for part in parts if part.size for row in part.rows]
    if len(set(map(len, rows))) > 1:
        raise ValueError("the parts differ in width")
    return Matrix(rows)


def _rounded(value: float) -> float:
    """Round as MATLAB does, with halves away from zero."""
    return math.copysign(math.floor(abs(value) + 0.5), value)


_AS_IN_PYTHON = ("sqrt", "sin", "cos", "tan", "asin", "acos", "atan", "exp", "log", "log10", "floor", "ceil")
_OF_A_CELL: dict[str, Callable[[float], float]] = {
    "abs": abs,
    "round": _rounded,
    "fix": math.trunc,
    "isnan": math.isnan,
    "isinf": math.isinf,
    **{name: getattr(math, name) for name in _AS_IN_PYTHON},
}
_FILLS: dict[str, float] = {
    "zeros": 0.0,
    "ones": 1.0,
    "Inf": math.inf,
    "inf": math.inf,
    "NaN": math.nan,
    "nan": math.nan,
    "true": True,
    "false": False,
}
_REDUCTIONS: dict[str, _Reduce] = {"sum": sum, "any": any, "all": all}
FUNCTIONS = (
    {name: _Function(partial(_each_cell, function)) for name, function in _OF_A_CELL.items()}
    | {name: _Function(partial(_filled, value), fewest=0, most=2) for name, value in _FILLS.items()}
    | {name: _Function(partial(_reduced, reduce), most=2) for name, reduce in _REDUCTIONS.items()}
    | {
        "pi": _Function(lambda _: scalar(math.pi), fewest=0, most=0),
        "repmat": _Function(_repeated, fewest=2, most=3),
        "size": _Function(_size, most=2),
        "length": _Function(lambda _, matrix: scalar(max(matrix.shape) if matrix.size else 0)),
        "numel": _Function(lambda _, matrix: scalar(matrix.size)),
        "isempty": _Function(lambda _, matrix: scalar(not matrix.size)),
        "min": _Function(partial(_extreme, min), most=2),
        "max": _Function(partial(_extreme, max), most=2),
        "find": _Function(_found, most=2),
        "ismember": _Function(_members, fewest=2, most=2),
        "horzcat": _Function(_beside, most=1000),
        "vertcat": _Function(_stacked, most=1000),
    }
)
