"""What a user can say about a file that does not say it itself."""

from collections.abc import Collection, Mapping
from datetime import date
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from evengrid_grid.errors import GridError
from evengrid_grid.fields import NonNegative, Number, Part, Positive
from evengrid_grid.schema.building import build_part
from evengrid_grid.schema.buses import Kilovolts

_OF_SOME_FORMATS = {
    "tables": "--table is for tables of your own",
    "columns": "--column is for tables of your own",
    "units": "--units is for tables of your own",
    "voltage_kv": "--voltage-kv is for tables of your own",
    "base_mva": "--base-mva is for tables of your own",
    "slack": "--slack is for tables of your own, and PyPSA's",
    "snapshot": "--snapshot is for PyPSA's time series",
}


def _split(given: object) -> object:
    return [word for word in given.split(",") if word.strip()] if isinstance(given, str) else given


SIMBENCH_ZONE = "Europe/Berlin"


class ImportOptions(Part):
    ac: bool = False
    """Read it as a site, on AC physics."""
    power_factor: Annotated[Positive, Field(le=1)] | None = None
    """Down to which a device without reactive limits may be asked for reactive power."""
    flexible: bool = False
    """SimBench's chargers and heat pumps become loads that may be dimmed."""
    floor_kw: NonNegative = 0.0
    """What each of those keeps."""
    study_case: str | None = None
    """Of SimBench, such as hL."""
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
    tables: dict[str, str] = Field(default_factory=dict)
    """What a file or a sheet holds, such as loads, by its name."""
    columns: dict[str, str] = Field(default_factory=dict)
    """What a column holds, such as load_kw, by its heading."""
    units: Annotated[tuple[str, ...], BeforeValidator(_split)] = ()
    """Of the columns whose headings state none, such as ("kW", "ohm")."""
    voltage_kv: Kilovolts | None = None
    """Of the buses that the tables give none."""
    base_mva: Positive | None = None
    """Of values in per unit."""
    slack: str | None = None
    """The bus at which the public grid feeds the tables' grid."""
    snapshot: str | None = None
    """Of PyPSA's time series."""
    decimal: Literal["point", "comma"] | None = None
    encoding: str | None = None

    @property
    def names_tables(self) -> bool:
        """Then the source is a table, whatever its name ends in."""
        return bool(self.lines or self.tables)

    @property
    def gives_ratings(self) -> bool:
        return bool(self.rating_kw or self.headroom or self.ratings_kw)

    def refuse_all_but(self, taken: Collection[str]) -> None:
        """Of the options that only some formats take. One that is passed over would mislead."""
        for name, purpose in _OF_SOME_FORMATS.items():
            if name not in taken and getattr(self, name):
                raise GridError(f"{purpose}, and does nothing for this source; leave it out")

    @model_validator(mode="after")
    def _go_together(self) -> Self:
        if not self.ac and (self.power_factor or self.flexible):
            flag = "--power-factor" if self.power_factor else "--flexible"
            raise ValueError(f"{flag} goes with --ac, since the lossless model has no such devices")
        if self.floor_kw and not self.flexible:
            raise ValueError("--floor goes with --flexible")
        if self.study_case is not None and self.day:
            raise ValueError("--study-case and --day each set the loads and the infeed; give one of them")
        return self


class WithYear(ImportOptions):
    """Unless a day is chosen, SimBench's whole year is read too, as a `Year`. Only a study can use that."""


def options_from(given: Mapping[str, Any]) -> ImportOptions:
    return build_part(ImportOptions, given)
