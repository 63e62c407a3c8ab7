"""Errors that a user can mend. The command line prints them without a traceback."""

from collections.abc import Iterable
from difflib import get_close_matches

KeyPath = tuple[str | int, ...]
"""The keys and list indices that lead to a value in a grid file."""


class EvengridError(Exception):
    """Something is wrong with an input or the surroundings; the message says what."""


class GridError(EvengridError):
    """A fault in an input, with as much of its place as is known."""

    def __init__(self, cause: str, path: KeyPath = (), file: str = "", line: int | None = None) -> None:
        super().__init__(cause)
        self.cause = cause
        self.path = path
        self.file = file
        self.line = line

    def __str__(self) -> str:
        where = f"{self.file}:{self.line}" if self.line else self.file
        keys = "".join(f"[{key}]" if isinstance(key, int) else f".{key}" for key in self.path)
        return ": ".join(printable(part) for part in (where, keys.removeprefix("."), self.cause) if part)


def printable(text: str) -> str:
    """Escape control characters, so that quoted input cannot steer a terminal or forge a log line."""
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)


def suggestion(typed: str, known: Iterable[str]) -> str:
    """The tail of an error message that offers the nearest known word, if one is near."""
    by_folded = {word.casefold(): word for word in known}
    near = get_close_matches(typed.casefold(), by_folded, n=1, cutoff=0.55)
    return f"; did you mean {by_folded[near[0]]!r}?" if near else ""
