"""The lines of an OpenDSS script as parameters, and parameters as text that OpenDSS reads just so."""

import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from evengrid_grid.errors import GridError, suggestion

_QUOTES = {"(": ")", "[": "]", "{": "}", '"': '"', "'": "'"}
_PLAIN = re.compile(r"[\w.+*%#:-]+")
_VARIABLE = re.compile(r"""(?<![\w.@])@[^\s.^,=()\[\]{}"']++(?!\s*=)""")
_NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?")
_AT_SIGN = "\ue000"
"""Stands for @ in OpenDSS's parser, which crashes on a variable outside a command."""


class Parameter(NamedTuple):
    name: str
    """Empty if it is given by position."""
    value: str

    def __str__(self) -> str:
        return f"{self.name}={quoted(self.value)}" if self.name else quoted(self.value)


class StatementParser:
    """OpenDSS's own parser, with the script's variables."""

    def __init__(self, parser: Any) -> None:
        self._parser = parser
        self.variables: dict[str, str] = {}

    def parameters(self, text: str) -> list[Parameter]:
        """The parameters up to the first without a value, which is where OpenDSS stops too."""
        text = _VARIABLE.sub(self._value_of, text)
        self._parser.CmdString = re.sub(r"^\s*~", "~ ", text).replace("@", _AT_SIGN)
        found: list[Parameter] = []
        while True:
            name = self._parser.NextParam.replace(_AT_SIGN, "@")
            value = self._parser.StrValue.replace(_AT_SIGN, "@")
            if not value:
                return found
            found.append(Parameter(name, value))

    def _value_of(self, variable: re.Match[str]) -> str:
        value = self.variables.get(variable[0].lower())
        return variable[0] if value is None else quoted(value)


def numbered_lines(text: str) -> Iterator[tuple[int, str]]:
    """The lines outside block comments, each with its number."""
    is_comment = False
    for number, line in enumerate(re.split(r"\r\n|\r|\n", text), start=1):
        is_comment |= line.lstrip().startswith("/*")
        if not is_comment:
            yield number, line.replace("\xa0", " ")
        is_comment &= "*/" not in line


def quoted(value: str) -> str:
    """A value as one parameter, whatever it holds."""
    if value.startswith("@"):
        raise GridError(f"the variable {value[:40]} has no value")
    if _PLAIN.fullmatch(value):
        return value
    for opening, closing in _QUOTES.items():
        if closing not in value:
            return f"{opening}{value}{closing}"
    raise GridError(f"{value[:40]!r} holds every kind of bracket and quote, so it cannot be one value")


def full_name(typed: str, names: Sequence[str], *, what: str) -> str:
    """The name that OpenDSS takes a word for: an equal one, or else the first that starts with it."""
    word = typed.lower()
    found = word if word in names else next((name for name in names if name.startswith(word)), None)
    if not (word and found):
        raise GridError(f"unknown {what} {typed[:40]!r}{suggestion(typed[:40], names)}")
    return found


def with_full_names(parameters: Iterable[Parameter], names: Sequence[str], *, what: str) -> list[Parameter]:
    """The parameters under their whole names. One without a name is the next after the one before it."""
    found = []
    position = -1
    for each in parameters:
        position = names.index(full_name(each.name, names, what=what)) if each.name else position + 1
        if position >= len(names):
            raise GridError(f"{each.value[:40]!r} belongs to no {what}")
        found.append(Parameter(names[position], each.value))
    return found


def column_of(path: Path, text: str, *, number: int | None = None, has_header: bool = False) -> list[str]:
    """The numbers in a column of a file. OpenDSS itself would take a gap or a word for 0, or lose a row."""
    values = []
    place = (number or 1) - 1
    for line, row in list(enumerate(text.rstrip().splitlines(), start=1))[has_header:]:
        if number is None and re.fullmatch(r"0,[0-9]{2,}", row.strip()):
            cause = f"{row.strip()[:40]} counts as two columns; write decimal points, or add column=1"
            raise GridError(cause, file=str(path), line=line)
        cells = re.split(r"\s*,\s*|\s+", row.strip())
        cell = cells[place].strip('"') if place < len(cells) else ""
        if not _NUMBER.fullmatch(cell):
            cause = f"column {place + 1} must be a number such as 0.5, not {cell[:40]!r}"
            raise GridError(cause, file=str(path), line=line)
        values.append(cell)
    if not values:
        raise GridError("it has no values", file=str(path))
    return values


def as_on_windows(folder: Path, typed: str) -> Path:
    """The path that a script means, though it was written for a system that ignores case and uses \\."""
    given = Path(typed.replace("\\", "/"))
    path = folder / given.anchor
    for part in given.parts[bool(given.anchor) :]:
        if not (path / part).exists() and path.is_dir():
            part = next(
                (each.name for each in sorted(path.iterdir()) if each.name.lower() == part.lower()), part
            )
        path /= part
    return path
