"""What `evengrid.study` returns, and its text on the terminal."""

import os
import textwrap
from dataclasses import dataclass, field
from pathlib import Path

from evengrid.studying.study import StudyResult
from evengrid.views.labels import shortened
from evengrid.views.study import tables
from evengrid.views.study.series_csv import write_series
from evengrid.views.text.tables import NOTE_WIDTH, laid_out

MOST_DEVICES = 8
"""The terminal lists at most this many devices in each table."""


def _study_text(study: StudyResult) -> str:
    lines = [tables.heading(study), ""]
    for verdict in tables.verdicts(study):
        lines.append(f"{verdict.controller}: {verdict.headline}")
        lines += [f"  {each}" for each in verdict.lines]
    lines += [textwrap.fill(f"Note: {note}.", NOTE_WIDTH, subsequent_indent="  ") for note in study.notes]
    names = list(study.controllers)
    rows: list[list[str]] = []
    remarks = list(tables.hosting_remarks(study))
    by_device = list(tables.device_tables(study))
    shown = [tables.limits_table(study), tables.energy_table(study)]
    shown += [each._replace(rows=each.rows[:MOST_DEVICES]) for each in by_device]
    if any(len(each.rows) > MOST_DEVICES for each in by_device):
        remarks.append(
            f"Of each kind, the {MOST_DEVICES} devices that bear the most; --json and --html have all."
        )
    for table in filter(None, [*shown, tables.hosting_table(study)]):
        rows += [[""] * (1 + len(names)), [table.title, *names]]
        rows += [[f"  {shortened(row.label)}", *(cell.text for cell in row.cells)] for row in table.rows]
    return "\n".join([*lines, laid_out(rows, remarks)])


@dataclass(frozen=True, kw_only=True)
class Study(StudyResult):
    """The result of a study under each controller. Printing it gives the tables."""

    assumptions: list[str] = field(repr=False)
    """What the importer had to assume on reading the grid."""

    def __str__(self) -> str:
        return _study_text(self)

    def write_csv(self, path: str | os.PathLike[str]) -> None:
        """Write the series as CSV, with a row for each step under each controller."""
        write_series(self, Path(path))

    def write_html(self, path: str | os.PathLike[str]) -> None:
        """Write the report as one HTML file that needs no other."""
        from evengrid.views.study.page import write_page  # matplotlib is slow to import

        write_page(self, Path(path), self.assumptions)
