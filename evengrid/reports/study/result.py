"""What `evengrid.study` returns."""

import os
from dataclasses import dataclass, field
from pathlib import Path

from evengrid.reports.study.series_csv import write_series
from evengrid.reports.study.text import study_text
from evengrid.studying.study import Findings


@dataclass(frozen=True, kw_only=True)
class Study(Findings):
    """Print it for the tables."""

    assumptions: list[str] = field(repr=False)
    """Of reading the grid."""

    def __str__(self) -> str:
        return study_text(self)

    def write_csv(self, path: str | os.PathLike[str]) -> None:
        """The series, with a row for each step under each controller."""
        write_series(self, Path(path))

    def write_html(self, path: str | os.PathLike[str]) -> None:
        """The report, as one file that stands by itself."""
        from evengrid.reports.study.page import write_page  # matplotlib is slow to import

        write_page(self, Path(path), self.assumptions)
