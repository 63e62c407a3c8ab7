"""The entry by which a site file names a table of charging sessions."""

from typing import Annotated, Literal

from pydantic import AfterValidator, Field

from evengrid_grid.fields import Part
from evengrid_grid.files.profile_entry import Texts
from evengrid_grid.schema.clock_time import zone_named

SessionColumn = Literal["charger", "arrival", "departure", "kwh", "phases", "max_kw"]


class SessionFile(Part):
    """A table with a row for each session, and a column for each of its keys."""

    file: str
    """A CSV file or a workbook, as seen from the site file's folder."""
    sheet: str | None = None
    """The sheet to read, if the workbook has several."""
    columns: dict[SessionColumn, Texts] = Field(default_factory=dict)
    """The heading of each key's column, if it is not a usual one. A date and a time of day may be a list."""
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    """The order of day, month and year, where the dates leave it open."""
    time_zone: Annotated[str, AfterValidator(lambda name: str(zone_named(name)))] | None = None
    """A zone such as Europe/Berlin. Times without an offset are read in it, and results shown in it."""
    decimal: Literal["point", "comma"] | None = None
    """The decimal mark, where the numbers leave it open."""
    encoding: str | None = None
    """The file's encoding, such as cp1252, if it is not found by itself."""
