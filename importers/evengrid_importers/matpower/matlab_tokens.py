"""The words of a MATLAB script, with the line and spacing that its matrices depend on."""

import re
from collections import deque
from collections.abc import Generator, Iterator
from typing import Literal, NamedTuple

from evengrid_grid.errors import GridError

_NUMBER = r"(?:\d++(?:\.(?![*/^']|\.\.)\d*+)?|\.\d++)(?:[eEdD][-+]?\d++)?"
_WORD = re.compile(
    rf"(?P<number>{_NUMBER})|(?P<name>[A-Za-z]\w*)|(?P<sign>\.[*/^']|[=~<>]=|&&|\|\||\S)",
    re.ASCII,
)
_TEXT = re.compile(r"""'(?:[^']|'')*+'|"(?:[^"]|"")*+\"""")
ENDS = (";", ",", "\n")
"""The signs that end a statement."""
_NOT_SPACE = re.compile(r"\S")
_PLAIN_ROW = re.compile(r"([-+\d.eE\s]++);?\s*+(?:%.*)?", re.ASCII)


class Token(NamedTuple):
    kind: Literal["number", "name", "text", "sign", "row", "end"]
    text: str
    line: int
    spaced: bool = False
    """Whether white space comes before the token."""
    row: list[float] | None = None


def tokens(script: str) -> Iterator[Token]:
    """A script's tokens. A line's end is a sign, and a matrix row of plain numbers is one token."""
    brackets: list[str] = []
    comment_depth = 0
    continued = False
    number = 0
    for number, line in enumerate(re.split(r"\r\n?|\n", script), 1):
        bare = line.strip()
        if bare == "%{":
            comment_depth += 1
            continue
        if bare == "%}":
            comment_depth = max(comment_depth - 1, 0)
            continue
        if comment_depth:
            continue
        if brackets[-1:] == ["["] and not continued:
            row = _plain_row(bare)
            if row:
                yield Token(kind="row", text="a row", line=number, row=row)
                continue
        continued = yield from _line_tokens(line, number, brackets)
        if not continued:
            yield Token(kind="sign", text="\n", line=number)
    while True:
        yield Token(kind="end", text="the end of the file", line=number)


def _line_tokens(line: str, number: int, brackets: list[str]) -> Generator[Token, None, bool]:
    """Yield a line's tokens, update the open `brackets`, and return whether the next line continues it."""
    position = 0
    after_value = False
    while visible := _NOT_SPACE.search(line, position):
        start = visible.start()
        if line[start] in "%#":
            break
        if line.startswith("...", start):
            return True
        spaced = start > position or position == 0
        # Directly after a value, a quote transposes it.
        may_be_text = spaced or not after_value
        if may_be_text and (match := _TEXT.match(line, start)):
            token = Token(kind="text", text=match[0][1:-1], line=number, spaced=spaced)
        elif match := _WORD.match(line, start):
            token = Token(kind=match.lastgroup, text=match[0], line=number, spaced=spaced)  # type: ignore[arg-type]
        else:
            raise GridError(f"cannot read {line[start]!r}", line=number)
        if token.kind == "sign" and token.text in "([{":
            brackets.append(token.text)
        elif token.kind == "sign" and token.text in ")]}" and brackets:
            brackets.pop()
        position = match.end()
        after_value = token.kind != "sign" or token.text[-1] in ")]}'"
        yield token
    return False


def _plain_row(line: str) -> list[float] | None:
    match = _PLAIN_ROW.fullmatch(line)
    if not match:
        return None
    try:
        return [float(cell) for cell in match[1].split()]
    except ValueError:  # arithmetic, such as 1 - 2
        return None


class Cursor:
    """A place in a script's tokens, with two of them in view."""

    def __init__(self, script: str) -> None:
        self._tokens = tokens(script)
        self._ahead = deque([next(self._tokens), next(self._tokens)])
        self._line = 1

    def _at_end(self) -> bool:
        return self._ahead[0].kind == "end"

    def _take(self) -> Token:
        if len(self._ahead) < 3:
            self._ahead.append(next(self._tokens))
        self._line = self._ahead[0].line
        return self._ahead.popleft()

    def _sees(self, *signs: str) -> bool:
        return self._ahead[0].kind == "sign" and self._ahead[0].text in signs

    def _accept(self, *signs: str) -> str | None:
        return self._take().text if self._sees(*signs) else None

    def _expect(self, *signs: str) -> None:
        if not self._accept(*signs):
            raise unexpected(self._take())

    def _name(self) -> str:
        token = self._take()
        if token.kind != "name":
            raise unexpected(token)
        if self._accept("."):
            with_field = f"{token.text}.{self._take().text}"
            while self._accept("."):
                with_field += f".{self._take().text}"
            return with_field
        return token.text

    def _names(self) -> list[str]:
        names = []
        while not self._accept("]"):
            names.append(self._accept("~") or self._name())
            self._accept(",")
        return names

    def _put_back(self, tokens: list[Token]) -> None:
        self._ahead.extendleft(reversed(tokens))

    def _has_comma(self) -> bool:
        """Whether a second index follows, found by looking ahead to the closing bracket."""
        seen: list[Token] = []
        depth = 0
        while depth >= 0 and not self._at_end() and not (depth == 0 and self._sees(",")):
            if self._sees("(", "["):
                depth += 1
            elif self._sees(")", "]"):
                depth -= 1
            seen.append(self._take())
        found = depth == 0 and self._sees(",")
        self._put_back(seen)
        return found


def unexpected(token: Token) -> ValueError:
    if token.text == "\n":
        shown = "the end of the line"
    elif token.kind == "end":
        shown = token.text
    else:
        shown = repr(token.text[:40])
    return ValueError(f"did not expect {shown}")
