"""Works out the variables of a MATPOWER case without running it.

Assignments are understood, also inside `for` and `if`. Anything else that could change a value is
refused, because skipping a statement could leave loads a thousand times too large.
"""

import math
from typing import NamedTuple

from evengrid_grid.errors import GridError
from evengrid_importers.matpower.case import INDEX_FUNCTIONS
from evengrid_importers.matpower.matlab_expressions import Expressions
from evengrid_importers.matpower.matlab_tokens import ENDS, Token
from evengrid_importers.matpower.matlab_values import (
    Matrix,
    Value,
    column_of,
    scalar,
    with_part,
    without_part,
)

_ONLY_PRINT = ("clc", "disp", "fprintf", "format", "warning")
_BLOCKS = ("for", "if", "while", "switch", "try")
_BLOCK_ENDS = ("end", "endfor", "endif")
_STATES = {"closed": 1.0, "on": 1.0, "true": 1.0, "open": 0.0, "off": 0.0, "false": 0.0}
_VALUES_PER_REPEATED_TOKEN = 20
"""Reading a word again takes about as long as computing this many values."""


class _Clause(NamedTuple):
    """A block's tokens up to its end, or up to its next `elseif` or `else`."""

    tokens: list[Token]
    closed_by: str


def case_fields(script: str) -> dict[str, Value]:
    """The fields of the struct that the script returns."""
    return _Script(script).fields()


class _Script(Expressions):
    def __init__(self, script: str) -> None:
        super().__init__(script)
        self._results: list[str] = []
        self._has_returned = False

    def fields(self) -> dict[str, Value]:
        try:
            self._statements()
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

    def _statements(self) -> None:
        while not (self._has_returned or self._at_end()):
            if not self._accept(*ENDS):
                self._statement()
                if not (self._has_returned or self._at_end()):
                    self._expect(*ENDS)

    def _statement(self) -> None:
        if self._accept("["):
            self._assign_several()
            return
        name = self._name()
        if name in ("return", "end", "endfunction") or (name == "function" and self._results):
            self._has_returned = True
        elif name == "function":
            self._results = self._names() if self._accept("[") else [self._name()]
            while not self._sees("\n", ";") and not self._at_end():
                self._take()
        elif name == "define_constants":
            for numbered in INDEX_FUNCTIONS.values():
                self._variables.update({key: scalar(value) for key, value in numbered.items()})
        elif name == "for":
            self._loop()
        elif name == "if":
            self._choose()
        elif self._accept("="):
            self._variables[name] = self._value()
        elif name in _ONLY_PRINT or (name == "clear" and not self._variables):
            self._skip_statement()
        elif self._sees("(") and self._is_assignment():
            self._assign_part(name)
        else:
            raise ValueError(f"only assignments, for and if are understood, not {name!r}")

    def _skip_statement(self) -> list[Token]:
        skipped: list[Token] = []
        depth = 0
        while not (self._at_end() or (depth <= 0 and self._sees(*ENDS))):
            depth += self._sees("(", "[", "{") - self._sees(")", "]", "}")
            skipped.append(self._take())
        return skipped

    def _is_assignment(self) -> bool:
        rest = self._skip_statement()
        self._put_back(rest)
        return any(token.kind == "sign" and token.text == "=" for token in rest)

    def _assign_several(self) -> None:
        names = self._names()
        self._expect("=")
        function = self._name()
        arguments = self._arguments() if function in (*INDEX_FUNCTIONS, "size") and self._accept("(") else []
        values = list(INDEX_FUNCTIONS.get(function, {}).values())
        if function == "size" and len(names) == 2 and len(arguments) == 1:
            values = list(arguments[0].shape)
        if len(names) > len(values):
            raise ValueError(f"it calls {function}, and nothing is run")
        self._variables.update(zip(names, map(scalar, values), strict=False))

    def _assign_part(self, name: str) -> None:
        whole = self._matrix_named(name) if name in self._variables else Matrix([])
        self._expect("(")
        indices = self._indices(whole)
        self._expect("=")
        is_bracket = self._sees("[")
        value = self._expression()
        if is_bracket and not value.rows:
            self._variables[name] = without_part(whole, indices, self._budget)
        else:
            self._variables[name] = with_part(whole, indices, value, line=self._line, budget=self._budget)

    def _value(self) -> Value:
        if self._ahead[0].kind == "text":
            return self._take().text
        if self._ahead[0].text == "struct":
            if [token.text for token in self._skip_statement()[1:]] not in ([], ["(", ")"]):
                raise ValueError("struct is understood only without fields")
            return None
        return self._cell_array() if self._sees("{") else self._expression()

    def _cell_array(self) -> Matrix | None:
        """A cell array's numbers, with NaN for each text. None if it is no table, or has no number."""
        opened = self._ahead[0].line
        tokens = self._skip_statement()
        if self._at_end() and tokens[-1].text not in ("}", "'"):
            raise GridError("this { is never closed", line=opened)
        table = Matrix([])
        row: list[float] = []
        factor = 1.0
        for token in tokens[1:]:
            if token.kind == "number":
                row.append(factor * float(token.text.lower().replace("d", "e")))
            elif token.kind == "text" or token.text in _STATES:
                row.append(_STATES.get(token.text.lower(), math.nan))
            elif token.text not in (*ENDS, "}", "-") or (token.text == "-" and not token.spaced):
                return None
            elif row and token.text in (";", "\n", "}"):
                table.rows.append(row)
                table.lines.append(token.line)
                row = []
            factor = -1.0 if token.kind == "sign" and token.text == "-" else 1.0
        is_table = len(set(map(len, table.rows))) == 1
        return table if is_table and not all(map(math.isnan, table.cells)) else None

    def _loop(self) -> None:
        name = self._name()
        self._expect("=")
        columns = self._expression().transposed().rows
        body = self._clause(closers=_BLOCK_ENDS).tokens
        for column in columns:
            self._variables[name] = column_of(column)
            self._run(body)

    def _choose(self) -> None:
        chosen: list[Token] | None = None
        word = "if"
        while word not in _BLOCK_ENDS:
            applies = chosen is None and (word == "else" or self._expression().is_true)
            clause = self._clause(closers=(*_BLOCK_ENDS, "elseif", "else"))
            if applies:
                chosen = clause.tokens
            word = clause.closed_by
        self._run(chosen or [])

    def _clause(self, closers: tuple[str, ...]) -> _Clause:
        opened = self._line
        tokens: list[Token] = []
        blocks = brackets = 0
        while not self._at_end():
            brackets += self._sees("(", "[", "{") - self._sees(")", "]", "}")
            token = self._take()
            if token.kind == "name" and not brackets:
                if not blocks and token.text in closers:
                    return _Clause(tokens=tokens, closed_by=token.text)
                blocks += (token.text in _BLOCKS) - (token.text in _BLOCK_ENDS)
            tokens.append(token)
        raise GridError("this block has no end", line=opened)

    def _run(self, block: list[Token]) -> None:
        if self._has_returned:
            return
        self._budget.spend(_VALUES_PER_REPEATED_TOKEN * (len(block) + 1))
        self._put_back([*block, Token(kind="end", text="the end of the block", line=self._line)])
        with self._nested():
            self._statements()
        self._take()
