"""A year for studies, in which each load and device follows a weighted sum of a few shapes in one table."""

from typing import Annotated, Self

from pydantic import AfterValidator, Field, model_validator

from evengrid_grid.fields import Id, Number, Part, Quantity
from evengrid_grid.schema.clock_time import zone_named
from evengrid_grid.schema.scenario import SeriesKey, Target


class WeightedSeries(Part):
    """One quantity of one bus or device: `constant`, plus each of `columns` times its weight."""

    bus: Id | None = None
    device: Id | None = None
    quantity: Quantity = "load_kw"
    constant: Number = 0.0
    columns: dict[str, Number] = Field(default_factory=dict)
    """The weight of each of the table's columns, by its heading, in the quantity's unit."""

    @property
    def key(self) -> SeriesKey:
        return SeriesKey(Target(bus=self.bus, device=self.device), self.quantity)

    @model_validator(mode="after")
    def _has_one_target(self) -> Self:
        if (self.bus is None) == (self.device is None):
            raise ValueError("a series names either a bus or a device")
        return self


class YearTable(Part):
    """Only a study reads it, so that all else starts at once and takes the site's own values."""

    file: str
    """The table, with a time column and the shapes. Its path counts from the site's file."""
    time_zone: Annotated[str, AfterValidator(lambda name: str(zone_named(name)))] | None = None
    series: Annotated[tuple[WeightedSeries, ...], Field(min_length=1)]
