"""Format 1: a grid in the paper's model. A `Grid` that exists has passed every check."""

from typing import Self

from pydantic import field_validator, model_validator

from evengrid_grid.fields import Band, Id, Part, Positive
from evengrid_grid.schema.grid_checks import check_grid
from evengrid_grid.schema.parts import Bus, Control, Line, Relay, Supplier
from evengrid_grid.schema.scenario import Scenario

FORMAT = 1


class Grid(Part):
    format: int = FORMAT
    name: Id = "grid"
    frequency_hz: Positive = 50.0
    frequency_band_hz: Band = 0.0
    buses: tuple[Bus, ...]
    lines: tuple[Line, ...] = ()
    control: Control = Control()
    relay: Relay | None = None
    scenario: Scenario = Scenario()
    left_out: tuple[str, ...] = ()
    """The buses of an imported file that no supply reaches. Every summary names them."""

    @field_validator("format")
    @classmethod
    def _is_known(cls, version: int) -> int:
        if version != FORMAT:
            raise ValueError(f"this evengrid reads formats 1 and 2, not {version}; a newer one may read it")
        return version

    @model_validator(mode="after")
    def _is_sound(self) -> Self:
        check_grid(self)
        return self

    @property
    def suppliers(self) -> dict[str, Supplier]:
        return {bus.id: bus.supplier for bus in self.buses if bus.supplier}

    @property
    def supplied(self) -> list[bool]:
        """By bus."""
        return [bus.supplier is not None for bus in self.buses]

    @property
    def capacities_kw(self) -> list[float]:
        """By line."""
        return [line.capacity_kw for line in self.lines]
