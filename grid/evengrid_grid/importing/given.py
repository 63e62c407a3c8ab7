"""What a user gave as a grid, before its format is known."""

from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

from evengrid_grid.files.text import read_typed_text
from evengrid_grid.importing.options import ImportOptions


@dataclass(kw_only=True)
class Given:
    name: str
    """As typed: a path, an example's name or a code."""
    path: Path
    options: ImportOptions
    notes: list[str] = field(default_factory=list)
    """What was assumed in reading the file."""

    @property
    def suffix(self) -> str:
        return self.path.suffix.lower()

    @cached_property
    def text(self) -> str:
        """Read once, however many formats look at it."""
        return read_typed_text(self.path, self.options.encoding, self.notes)
