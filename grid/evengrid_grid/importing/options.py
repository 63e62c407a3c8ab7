"""What a user can say about a file that does not say it itself."""

from collections.abc import Mapping
from datetime import date
from pathlib import Path
from typing import Any, Literal

from pydantic import Field

from evengrid_grid.model.building import build_part
from evengrid_grid.model.fields import Number, Part, Positive


class ImportOptions(Part):
    rating_kw: Positive | None = None
    """For every line that has no rating."""
    headroom: Positive | None = None
    """Or rate those lines at this multiple of their flow."""
    ratings_kw: dict[str, Positive] = Field(default_factory=dict)
    """By line, as "A-B" or "line 7". These replace the file's."""
    suppliers: dict[str, Positive | tuple[Number, Number]] = Field(default_factory=dict)
    """To add, by bus: max_kw, or (min_kw, max_kw)."""
    island: bool = False
    open: tuple[str, ...] = ()
    """Switches and lines to open."""
    droop_percent: Positive = 4.0
    day: date | None = None
    """Of the SimBench profiles, to play as the scenario."""
    speed_up: Positive = 900.0
    lines: Path | None = None
    """The lines table that goes with a buses table."""
    decimal: Literal["point", "comma"] | None = None
    encoding: str | None = None


def options_from(given: Mapping[str, Any]) -> ImportOptions:
    return build_part(ImportOptions, given)
