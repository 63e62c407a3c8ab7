"""The value of a MATLAB expression."""

import math
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager

from evengrid_grid.errors import GridError
from evengrid_importers.matpower.matlab_functions import FUNCTIONS, called
from evengrid_importers.matpower.matlab_tokens import ENDS, Cursor, unexpected
from evengrid_importers.matpower.matlab_values import (
    Budget,
    Index,
    Matrix,
    Value,
    combined,
    part_of,
    scalar,
    side_by_side,
)

MAX_DEPTH = 32
_LOOSEST_FIRST = (("||",), ("&&",), ("|",), ("&",), ("==", "~=", "<", "<=", ">", ">="))


class Expressions(Cursor):
    """A recursive-descent evaluator. `in_row` is true directly inside [ ], where a space parts cells."""

    def __init__(self, script: str) -> None:
        super().__init__(script)
        self._variables: dict[str, Value] = {}
        self._budget = Budget()
        self._extents: list[int] = []
        """What `end` stands for in each index that is open."""
        self._depth = 0

    @contextmanager
    def _nested(self) -> Iterator[None]:
        self._depth += 1
        if self._depth > MAX_DEPTH:
            raise ValueError(f"it is nested deeper than the limit of {MAX_DEPTH} levels")
        yield
        self._depth -= 1

    def _expression(self, in_row: bool = False) -> Matrix:
        with self._nested():
            return self._tested(0, in_row)

    def _tested(self, rank: int, in_row: bool) -> Matrix:
        if rank == len(_LOOSEST_FIRST):
            return self._range(in_row)
        value = self._tested(rank + 1, in_row)
        while sign := self._accept(*_LOOSEST_FIRST[rank]):
            cell_sign = sign[0] if sign in ("||", "&&") else sign
            value = self._combined(cell_sign, value, self._tested(rank + 1, in_row))
        return value

    def _range(self, in_row: bool) -> Matrix:
        parts = [self._sum(in_row)]
        while len(parts) < 3 and self._accept(":"):
            parts.append(self._sum(in_row))
        if len(parts) == 1:
            return parts[0]
        first = parts[0].number
        step = parts[1].number if len(parts) == 3 else 1.0
        count = 0
        if step:
            last = parts[-1].number
            count = max(math.floor((last - first) / step + 1e-10) + 1, 0)
        self._budget.spend(count)
        return Matrix([[first + i * step for i in range(count)]])

    def _sum(self, in_row: bool) -> Matrix:
        value = self._product(in_row)
        while self._sees("+", "-") and not (in_row and self._sign_starts_a_cell()):
            sign = self._take().text
            value = self._combined(sign, value, self._product(in_row))
        return value

    def _sign_starts_a_cell(self) -> bool:
        """In a matrix, "1 -2" is two cells, while "1 - 2" and "1-2" are one."""
        return self._ahead[0].spaced and not self._ahead[1].spaced

    def _product(self, in_row: bool) -> Matrix:
        value = self._signed(in_row)
        while sign := self._accept("*", "/", ".*", "./"):
            value = self._combined(sign, value, self._signed(in_row))
        return value

    def _signed(self, in_row: bool, is_exponent: bool = False) -> Matrix:
        prefixes = []
        while sign := self._accept("+", "-", "~"):
            prefixes.append(sign)
        value = self._operand(in_row)
        while not is_exponent and (sign := self._accept("^", ".^", "'", ".'")):
            if sign.endswith("'"):
                self._budget.spend(value.size)
                value = value.transposed()
            else:
                value = self._combined(sign, value, self._signed(in_row, is_exponent=True))
        for sign in reversed(prefixes):
            if sign == "~":
                value = self._combined("==", value, scalar(0))
            else:
                value = self._combined("*", value, scalar(-1 if sign == "-" else 1))
        return value

    def _combined(self, sign: str, left: Matrix, right: Matrix) -> Matrix:
        return combined(sign, left, right, self._budget)

    def _operand(self, in_row: bool) -> Matrix:
        if self._ahead[0].kind == "number":
            return scalar(float(self._take().text.lower().replace("d", "e")))
        if self._accept("["):
            return self._matrix()
        if self._accept("("):
            value = self._expression()
            self._expect(")")
            return value
        name = self._name()
        has_brackets = not (in_row and self._ahead[0].spaced) and self._accept("(")
        if name in FUNCTIONS and name not in self._variables:
            return called(name, self._arguments() if has_brackets else [], self._budget)
        whole = self._matrix_named(name)
        return part_of(whole, self._indices(whole), self._budget) if has_brackets else whole

    def _matrix_named(self, name: str) -> Matrix:
        value = self._variables.get(name)
        if isinstance(value, Matrix):
            return value
        if name in self._variables:
            raise ValueError(f"{name} is not a number or a matrix")
        if name == "end" and self._extents:
            return scalar(self._extents[-1])
        raise ValueError(f"{name!r} is not a known variable or function, and no other file is run")

    def _arguments(self) -> list[Matrix]:
        """Read a call's arguments, from after its opening bracket."""
        arguments: list[Matrix] = []
        while not self._accept(")"):
            if arguments:
                self._expect(",")
            arguments.append(self._expression())
        return arguments

    def _indices(self, whole: Matrix) -> list[Index]:
        """Read one or two indices into `whole`, from after the opening bracket."""
        if self._has_comma():
            indices = [self._index(whole.height)]
            self._expect(",")
            indices.append(self._index(whole.width))
        else:
            indices = [self._index(whole.size)]
        self._expect(")")
        return indices

    def _index(self, count: int) -> Index:
        if self._accept(":"):
            return None
        self._extents.append(count)
        index = self._expression()
        self._extents.pop()
        return index

    def _matrix(self) -> Matrix:
        matrix = Matrix([], is_logical=True)
        opened = self._line
        while not self._accept("]"):
            token = self._ahead[0]
            if token.kind == "end":
                raise GridError("this [ is never closed", line=opened)
            if self._accept(*ENDS):
                continue
            written = Matrix([self._take().row or []]) if token.kind == "row" else self._written_rows()
            matrix.rows += written.rows
            matrix.lines += written.lines or [token.line] * written.height
            matrix.is_logical &= written.is_logical
        _refuse_ragged(matrix)
        return matrix

    def _written_rows(self) -> Matrix:
        parts = []
        while not self._sees(";", "\n", "]"):
            parts.append(self._expression(in_row=True))
            self._budget.spend(parts[-1].size)
            if not (self._accept(",") or self._sees(";", "\n", "]") or self._ahead[0].spaced):
                raise unexpected(self._take())
        rows = side_by_side(parts)
        lines = parts[0].lines if len(parts) == 1 and rows else []
        return Matrix(rows, lines, is_logical=all(part.is_logical for part in parts))


def _refuse_ragged(matrix: Matrix) -> None:
    widths = Counter(map(len, matrix.rows))
    if len(widths) < 2:
        return
    usual = max(widths, key=lambda width: widths[width])
    for line, row in zip(matrix.lines, matrix.rows, strict=True):
        if len(row) != usual:
            raise GridError(
                f"this row has {len(row)} values, and others of its matrix have {usual}", line=line
            )
