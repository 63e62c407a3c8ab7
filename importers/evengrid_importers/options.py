"""What a user can say about a file that does not say it itself."""

from collections.abc import Collection, Mapping
from datetime import date
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from evengrid_grid.errors import GridError
from evengrid_grid.fields import NonNegative, Number, Part, Positive
from evengrid_grid.schema.building import build_part
from evengrid_grid.schema.parts import Kilovolts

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
    """Whether to read the source as a site, on AC physics."""
    balanced: bool = False
    """Whether a site sums the phases of the source's loads and generators."""
    cables: Literal["join", "keep"] | None = None
    """Whether a site joins cables in series. By default it does if it is unbalanced or from OpenDSS."""
    power_factor: Annotated[Positive, Field(le=1)] | None = None
    """The lowest power factor that may be asked of a device without reactive limits."""
    flexible: bool = False
    """Whether SimBench's chargers and heat pumps become loads that may be dimmed."""
    floor_kw: NonNegative = 0.0
    """The power below which a `flexible` load is never dimmed."""
    auto_tap: bool = False
    """Whether the tap changers that SimBench marks as automatic are so."""
    study_case: str | None = None
    """The SimBench study case to apply, such as hL."""
    rating_kw: Positive | None = None
    """The rating of every line that has none."""
    headroom: Positive | None = None
    """The multiple of its own flow at which a line without a rating is rated."""
    ratings_kw: dict[str, Positive] = Field(default_factory=dict)
    """Ratings that replace the file's, by line, as "A-B" or "line 7"."""
    suppliers: dict[str, Positive | tuple[Number, Number]] = Field(default_factory=dict)
    """Suppliers to add, by bus: each is its max_kw, or (min_kw, max_kw)."""
    island: bool = False
    open: tuple[str, ...] = ()
    """Switches and lines to open."""
    droop_percent: Positive = 4.0
    day: date | None = None
    """The day of SimBench's profiles to play as the scenario."""
    speed_up: Positive = 900.0
    lines: Path | None = None
    """The lines table that goes with a buses table."""
    tables: dict[str, str] = Field(default_factory=dict)
    """What a file or a sheet holds, such as loads, by its name."""
    columns: dict[str, str] = Field(default_factory=dict)
    """What a column holds, such as load_kw, by its heading."""
    units: Annotated[tuple[str, ...], BeforeValidator(_split)] = ()
    """The units of columns whose headings state none, such as ("kW", "ohm")."""
    voltage_kv: Kilovolts | None = None
    """The nominal voltage of buses for which the tables give none."""
    base_mva: Positive | None = None
    """The base power of values in per unit."""
    slack: str | None = None
    """The bus at which the public grid feeds the tables' grid."""
    snapshot: str | None = None
    """The snapshot of PyPSA's time series to read."""
    decimal: Literal["point", "comma"] | None = None
    encoding: str | None = None
    set: dict[str, Any] = Field(default_factory=dict)
    """Values that replace those of the grid as it is read, by ID.KEY. These apply to a grid file too."""

    @property
    def names_tables(self) -> bool:
        """Whether an option names tables, which makes the source a table whatever its suffix."""
        return bool(self.lines or self.tables)

    @property
    def keeps_phases(self) -> bool:
        return self.ac and not self.balanced

    @property
    def gives_ratings(self) -> bool:
        return bool(self.rating_kw or self.headroom or self.ratings_kw)

    def refuse_all_but(self, taken: Collection[str]) -> None:
        """Refuse each format-specific option that is set and not in `taken`, as ignoring it would mislead."""
        for name, purpose in _OF_SOME_FORMATS.items():
            if name not in taken and getattr(self, name):
                raise GridError(f"{purpose}, and does nothing for this source; leave it out")

    @model_validator(mode="after")
    def _go_together(self) -> Self:
        if not self.ac and (self.power_factor or self.flexible):
            flag = "--power-factor" if self.power_factor else "--flexible"
            raise ValueError(f"{flag} goes with --ac, since the lossless model has no such devices")
        if self.auto_tap and not self.ac:
            raise ValueError("--auto-tap goes with --ac, since the lossless model has no voltages")
        if self.cables == "join" and not self.ac:
            raise ValueError("--cables join goes with --ac")
        if self.floor_kw and not self.flexible:
            raise ValueError("--floor goes with --flexible")
        if self.study_case is not None and self.day:
            raise ValueError("--study-case and --day each set the loads and the infeed; give one of them")
        return self


class WithYear(ImportOptions):
    """Options that also read SimBench's whole year for a study, as a `Year`, unless a day is chosen."""


def options_from(given: Mapping[str, Any]) -> ImportOptions:
    return build_part(ImportOptions, given)
