"""What a user gave as a grid, before its format is known."""

import re
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

from evengrid_grid.files.table_files import MAYBE_TABLES, TableFile, tables_beside
from evengrid_grid.files.text import read_typed_text
from evengrid_importers.options import ImportOptions

_OF_A_GRID_FILE = re.compile(r"""buses["']?\s*:|mpc\.bus|pandapowerNet""")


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
    def tables(self) -> list[TableFile]:
        """Those of its workbook, or of its folder. Empty unless it is a folder, a workbook or a table."""
        is_plain = (
            self.suffix in MAYBE_TABLES and self.path.is_file() and not _OF_A_GRID_FILE.search(self.text)
        )
        return tables_beside(self.path, self.options.encoding, is_table=is_plain or self.options.names_tables)

    @cached_property
    def text(self) -> str:
        """Read once, however many formats look at it."""
        return read_typed_text(self.path, self.options.encoding, self.notes)
