"""What `evengrid.study` returns."""

import os
from dataclasses import dataclass, field
from pathlib import Path

from evengrid.studying.study import StudyResult
from evengrid.views.study.series_csv import write_series
from evengrid.views.study.text import study_text


@dataclass(frozen=True, kw_only=True)
class Study(StudyResult):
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
        from evengrid.views.study.page import write_page  # matplotlib is slow to import

        write_page(self, Path(path), self.assumptions)
