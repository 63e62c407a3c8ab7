"""Works out the variables of a MATPOWER case without running it.

Only assignments are understood. Anything else is refused, because skipping a statement could leave
loads a thousand times too large.
"""

import math
from collections import Counter

from evengrid_grid.errors import GridError
from evengrid_grid.importing.matpower.columns import INDEX_FUNCTIONS
from evengrid_grid.importing.matpower.matlab_tokens import Cursor, unexpected
from evengrid_grid.importing.matpower.matlab_values import (
    FUNCTIONS,
    Matrix,
    Selection,
    combined,
    scalar,
    side_by_side,
)

MAX_DEPTH = 32
MAX_COMPUTED_VALUES = 20_000_000

Value = Matrix | str | None
"""None is a cell array, whose content is not needed."""
_CONSTANTS = {
    "pi": math.pi,
    "Inf": math.inf,
    "inf": math.inf,
    "NaN": math.nan,
    "nan": math.nan,
    "true": 1,
    "false": 0,
}
_ENDS = (";", ",", "\n")


def case_fields(script: str) -> dict[str, Value]:
    """The fields of the struct that the script returns."""
    return _Script(script).fields()


class _Script(Cursor):
    def __init__(self, script: str) -> None:
        super().__init__(script)
        self._variables: dict[str, Value] = {}
        self._results: list[str] = []
        self._extents: list[int] = []
        self._depth = 0
        self._computed = 0

    def fields(self) -> dict[str, Value]:
        while not self._at_end():
            if self._accept(*_ENDS):
                continue
            try:
                if not self._statement():
                    break
                if not self._at_end():
                    self._expect(*_ENDS)
            except (ValueError, OverflowError) as error:
                raise GridError(f"cannot evaluate this statement: {error}", line=self._line) from None
        if len(self._results) > 1:  # format 1 returns each matrix by itself
            return {name: self._variables[name] for name in self._results if name in self._variables}
        prefix = f"{self._results[0]}." if self._results else "mpc."
        return {
            name.removeprefix(prefix): each
            for name, each in self._variables.items()
            if name.startswith(prefix)
        }

    def _statement(self) -> bool:
        """False where the case ends."""
        if self._accept("["):
            names = self._names()
            self._expect("=")
            function = self._name()
            if len(names) > len(INDEX_FUNCTIONS.get(function, ())):
                raise ValueError(f"it calls {function}, and nothing is run")
            self._variables.update(zip(names, map(scalar, INDEX_FUNCTIONS[function].values()), strict=False))
            if self._accept("("):
                self._expect(")")
            return True
        name = self._name()
        if name in ("return", "end", "endfunction") or (name == "function" and self._results):
            return False
        if name == "function":
            self._results = self._names() if self._accept("[") else [self._name()]
            while not self._sees("\n", ";") and not self._at_end():
                self._take()
        elif name == "define_constants":
            for numbered in INDEX_FUNCTIONS.values():
                self._variables.update({key: scalar(value) for key, value in numbered.items()})
        elif self._accept("="):
            self._variables[name] = self._value()
        elif name in self._variables and self._accept("("):
            whole = self._matrix_named(name)
            selection = self._selection(whole)
            self._expect("=")
            self._spend(whole.height + len(selection.rows) * whole.width)
            self._variables[name] = whole.with_part(selection, self._range())
        else:
            raise ValueError(f"only assignments are understood, not {name!r}")
        return True

    def _value(self) -> Value:
        if self._ahead[0].kind == "text":
            return self._take().text
        if not self._accept("{"):
            return self._range()
        depth = 1
        line = self._line
        while depth:
            if self._sees("{"):
                depth += 1
            elif self._sees("}"):
                depth -= 1
            if self._take().kind == "end":
                raise GridError("this { is never closed", line=line)
        self._accept("'")
        return None

    def _matrix_named(self, name: str) -> Matrix:
        value = self._variables.get(name)
        if isinstance(value, Matrix):
            return value
        if name in self._variables:
            raise ValueError(f"{name} is not a number or a matrix")
        if name == "end" and self._extents:
            return scalar(self._extents[-1])
        if name in _CONSTANTS:
            return scalar(_CONSTANTS[name])
        raise ValueError(f"{name!r} is not a known variable or function")

    def _selection(self, whole: Matrix) -> Selection:
        """After the opening bracket. A vector may take a single index."""
        along_the_row = whole.height == 1 and not self._has_comma()
        first = self._index(whole.width if along_the_row else whole.height)
        if self._accept(","):
            second = self._index(whole.width)
            self._expect(")")
            self._spend(len(first) * len(second))
            return Selection(rows=first, columns=second)
        self._expect(")")
        if whole.height == 1:
            return Selection(rows=[0], columns=first)
        if whole.width == 1:
            return Selection(rows=first, columns=[0])
        raise ValueError("a matrix takes a row and a column index")

    def _index(self, count: int) -> list[int]:
        if self._accept(":"):
            return list(range(count))
        self._extents.append(count)
        positions = self._range().as_positions(count)
        self._extents.pop()
        return positions

    def _spend(self, count: float) -> None:
        if not self._computed + count <= MAX_COMPUTED_VALUES:
            raise ValueError(f"the file computes more than the limit of {MAX_COMPUTED_VALUES:,} values")
        self._computed += int(count)

    def _range(self, in_row: bool = False) -> Matrix:
        self._depth += 1
        if self._depth > MAX_DEPTH:
            raise ValueError(f"it is nested deeper than the limit of {MAX_DEPTH} levels")
        parts = [self._sum(in_row)]
        while len(parts) < 3 and self._accept(":"):
            parts.append(self._sum(in_row))
        self._depth -= 1
        if len(parts) == 1:
            return parts[0]
        first = parts[0].number
        step = parts[1].number if len(parts) == 3 else 1.0
        count = 0
        if step:
            last = parts[-1].number
            count = max(math.floor((last - first) / step + 1e-10) + 1, 0)
        self._spend(count)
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
        negative = False
        while sign := self._accept("+", "-"):
            if sign == "-":
                negative = not negative
        value = self._operand(in_row)
        while not is_exponent and (sign := self._accept("^", ".^", "'")):
            if sign == "'":
                self._spend(value.size)
                value = value.transposed()
            else:
                value = self._combined(sign, value, self._signed(in_row, is_exponent=True))
        return self._combined("*", value, scalar(-1)) if negative else value

    def _combined(self, sign: str, left: Matrix, right: Matrix) -> Matrix:
        self._spend(max(left.size, right.size))
        return combined(sign, left, right)

    def _operand(self, in_row: bool) -> Matrix:
        if self._ahead[0].kind == "number":
            return scalar(float(self._take().text.lower().replace("d", "e")))
        if self._accept("["):
            return self._matrix()
        if self._accept("("):
            return self._enclosed()
        name = self._name()
        if (in_row and self._ahead[0].spaced) or not self._accept("("):
            return self._matrix_named(name)
        if name in FUNCTIONS and name not in self._variables:
            argument = self._enclosed()
            self._spend(argument.size)
            return argument.mapped(FUNCTIONS[name])
        whole = self._matrix_named(name)
        return whole.part(self._selection(whole))

    def _enclosed(self) -> Matrix:
        value = self._range()
        self._expect(")")
        return value

    def _matrix(self) -> Matrix:
        matrix = Matrix([])
        opened = self._line
        while not self._accept("]"):
            token = self._ahead[0]
            if token.kind == "end":
                raise GridError("this [ is never closed", line=opened)
            if self._accept(*_ENDS):
                continue
            rows = [self._take().row or []] if token.kind == "row" else self._written_rows()
            matrix.rows += rows
            matrix.lines += [token.line] * len(rows)
        _refuse_ragged(matrix)
        return matrix

    def _written_rows(self) -> list[list[float]]:
        parts = []
        while not self._sees(";", "\n", "]"):
            parts.append(self._range(in_row=True))
            self._spend(parts[-1].size)
            if not (self._accept(",") or self._sees(";", "\n", "]") or self._ahead[0].spaced):
                raise unexpected(self._take())
        return side_by_side(parts)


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
