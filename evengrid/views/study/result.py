"""What `evengrid.study` returns."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from evengrid.studying.result import json_key
from evengrid.studying.study import Studying, StudyResult
from evengrid.views.study.series_csv import series_frame, write_series
from evengrid.views.study.text import study_text, variants_text


@dataclass(frozen=True, kw_only=True)
class Study(StudyResult):
    """The result of a study under each controller. Printing it gives the tables."""

    assumptions: list[str] = field(repr=False)
    """What the importer had to assume on reading the grid."""

    def __str__(self) -> str:
        return study_text(self)

    def write_csv(self, path: str | os.PathLike[str]) -> None:
        """Write the series, with a row for each step under each controller: CSV, or a workbook for .xlsx."""
        write_series([self], Path(path))

    def to_frame(self) -> Any:
        """The table of `write_csv` as a pandas data frame, whose `time` holds time stamps."""
        return series_frame([self])

    def __getattr__(self, name: str) -> Any:
        return json_key(self, name)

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
        return variants_text(self.variants, is_complete=self.complete)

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
        from evengrid.views.study.page import write_variants_page  # matplotlib is slow to import

        write_variants_page(self.variants, Path(path), self.assumptions, is_complete=self.complete)


def result_of(studies: Sequence[Studying], notes: list[str], *, side_by_side: bool) -> Study | Variants:
    """What these studies have found so far. At least one must have a result."""
    found = [Study(**vars(each.result()), assumptions=notes) for each in studies if each.has_result]
    if not side_by_side:
        return found[0]
    complete = len(found) == len(studies) and all(each.complete for each in found)
    return Variants(variants=found, complete=complete, assumptions=notes)
