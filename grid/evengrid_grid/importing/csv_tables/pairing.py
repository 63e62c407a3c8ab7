"""Finding the buses table and the lines table that belong together."""

import re
from pathlib import Path
from typing import NamedTuple

from evengrid_grid.errors import GridError

SUFFIXES = (".csv", ".tsv", ".txt")
_LAST_BUS = re.compile(r"bus(?P<plural>es)?(?!.*bus)")


class TablePaths(NamedTuple):
    buses: Path
    lines: Path


def table_paths(source: Path, lines: Path | None) -> TablePaths:
    """From their folder, or from either one."""
    if lines and not source.is_dir():
        return TablePaths(buses=source, lines=lines)
    folder = source if source.is_dir() else source.parent
    files = {
        path.name.casefold(): path for path in sorted(folder.iterdir()) if path.suffix.lower() in SUFFIXES
    }
    pairs = []
    for name, path in files.items():
        lines_name = _LAST_BUS.sub(lambda word: "lines" if word["plural"] else "line", name)
        partner = lines or files.get(lines_name)
        if partner and lines_name != name:
            pairs.append(TablePaths(buses=path, lines=partner))
    if not source.is_dir():
        pairs = [pair for pair in pairs if source.name in (pair.buses.name, pair.lines.name)]
    if len(pairs) != 1:
        raise GridError(
            "expected one pair of tables, named like buses.csv and lines.csv; or give the buses table, "
            "with --lines FILE"
        )
    return pairs[0]
