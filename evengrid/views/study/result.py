"""What `evengrid.study` returns, and its text on the terminal."""

import os
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from evengrid.studying.study import Studying, StudyResult
from evengrid.views.labels import shortened
from evengrid.views.study import tables
from evengrid.views.study.series_csv import series_frame, write_series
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
        """Write the series, with a row for each step under each controller: CSV, or a workbook for .xlsx."""
        write_series([self], Path(path))

    def to_frame(self) -> Any:
        """The table of `write_csv` as a pandas data frame, whose `time` holds time stamps."""
        return series_frame([self])

    def __getattr__(self, name: str) -> Any:
        if name not in ("grid", "time_zone", "steps", "limit", "unrated", "left_out", "from", "to"):
            raise AttributeError(f"a study has no attribute {name!r}")
        return self.period_json()[name]

    def write_html(self, path: str | os.PathLike[str]) -> None:
        """Write the report as one HTML file that needs no other."""
        from evengrid.views.study.page import write_page  # matplotlib is slow to import

        write_page(self, Path(path), self.assumptions)


@dataclass(frozen=True, kw_only=True)
class Variants:
    """Studies side by side, of several sites or of one with varied values. Printing it gives the table."""

    variants: list[Study]
    complete: bool
    """Whether every study ran to its end. If not, some may be missing."""
    assumptions: list[str] = field(repr=False)

    def __str__(self) -> str:
        return "\n\n".join(f"{each.label}\n{each}" for each in self.variants)

    def as_json(self) -> dict[str, Any]:
        return {"complete": self.complete, "variants": [each.as_json() for each in self.variants]}

    def write_csv(self, path: str | os.PathLike[str]) -> None:
        """Write all the series as one table, with a further column that names the variant."""
        write_series(self.variants, Path(path), by_variant=True)

    def to_frame(self) -> Any:
        """The table of `write_csv` as a pandas data frame."""
        return series_frame(self.variants, by_variant=True)

    def write_html(self, path: str | os.PathLike[str]) -> None:
        """Write the report as one HTML file that needs no other."""
        raise NotImplementedError


def result_of(studies: Sequence[Studying], notes: list[str], *, side_by_side: bool) -> Study | Variants:
    """What these studies have found so far. At least one must have a result."""
    found = [Study(**vars(each.result()), assumptions=notes) for each in studies if each.has_result]
    if not side_by_side:
        return found[0]
    complete = len(found) == len(studies) and all(each.complete for each in found)
    return Variants(variants=found, complete=complete, assumptions=notes)
