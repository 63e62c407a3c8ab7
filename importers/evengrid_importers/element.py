"""How an element of another tool's file is known, in notes and on the way back to that file."""

from typing import NamedTuple


class Element(NamedTuple):
    """A row of the source file."""

    table: str
    key: int | str
    name: str = ""

    @property
    def label(self) -> str:
        return f"{self.table} {self.key}"

    def __str__(self) -> str:
        return f"{self.label} ({self.name})" if self.name else self.label
