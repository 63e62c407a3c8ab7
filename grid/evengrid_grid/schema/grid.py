"""Format 1, a grid in the paper's model, and the choice between it and format 2, a site.

A `Grid` that exists has passed every check.
"""

from collections.abc import Mapping
from typing import Self

from pydantic import field_validator, model_validator

from evengrid_grid.errors import GridError, KeyPath
from evengrid_grid.fields import Band, Id, Part, Positive
from evengrid_grid.notes import listed
from evengrid_grid.numeric import Span
from evengrid_grid.schema.checks import check_scenario, check_topology
from evengrid_grid.schema.forest import Forest, forest_of
from evengrid_grid.schema.parts import Bus, Control, Line, Relay, Supplier
from evengrid_grid.schema.scenario import QUANTITIES, Scenario, Target
from evengrid_grid.schema.site import SITE_FORMAT, Site
from evengrid_grid.schema.steady_state import steady_state

FORMAT = 1
FOR_SITES = "is for a site on AC physics, whose file starts with format: 2"


class Grid(Part):
    format: int = FORMAT
    name: Id = "grid"
    frequency_hz: Positive = 50.0
    frequency_band_hz: Band = 0.0
    """How far an optimiser may move the frequency: 0 if left out, or inf for no bound."""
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
        _check_grid(self)
        return self

    @property
    def suppliers(self) -> dict[str, Supplier]:
        return {bus.id: bus.supplier for bus in self.buses if bus.supplier}

    @property
    def supplied(self) -> list[bool]:
        """Whether each bus has a supplier."""
        return [bus.supplier is not None for bus in self.buses]

    @property
    def capacities_kw(self) -> list[float]:
        """Each line's capacity."""
        return [line.capacity_kw for line in self.lines]


AnyGrid = Grid | Site


def is_site_data(data: object) -> bool:
    return isinstance(data, Mapping) and str(data.get("format")) in (f"{SITE_FORMAT}", f"{SITE_FORMAT}.0")


def model_for(data: object) -> type[Grid] | type[Site]:
    """The model that a file's data is in. Raises `GridError` for a site that does not state its format."""
    if is_site_data(data):
        return Site
    if isinstance(data, Mapping) and str(data.get("format", 1)) == "1":
        for key in ("voltage_kv", "devices"):
            if key in data:
                raise GridError(FOR_SITES, (key,))
    return Grid


def _check_grid(grid: Grid) -> None:
    index = check_topology(grid)
    _check_supplied(grid, forest_of(grid))
    _check_coupling(grid)
    if grid.scenario.sessions:
        raise GridError(FOR_SITES, ("scenario", "sessions"))
    if not grid.scenario.is_empty:
        _check_scenario(grid, index)


def _check_supplied(grid: Grid, forest: Forest) -> None:
    if not grid.suppliers:
        raise GridError("the grid has no supplier; give at least one bus a supplier", ("buses",))
    for island in forest.islands:
        root = island[0]
        if not grid.buses[root].supplier:
            names = listed([grid.buses[bus].id for bus in island])
            raise GridError(f"no supplier is connected to {names}; is a line missing?", ("buses", root))


def _check_coupling(grid: Grid) -> None:
    """Check the condition of the paper's Theorem 6.1: every flow is below its line's coupling."""
    for k, (line, flow) in enumerate(zip(grid.lines, steady_state(grid).lines, strict=True)):
        if abs(flow.flow_kw) >= line.coupling_kw:
            raise GridError(
                f"line {line.name} must carry {abs(flow.flow_kw):g} kW, but its coupling of "
                f"{line.coupling_kw:g} kW is the most it can, so the grid cannot synchronise",
                ("lines", k, "coupling_kw"),
            )


def _check_scenario(grid: Grid, index: dict[str, int]) -> None:
    limits = {
        Target(bus=bus): Span(low=supplier.min_kw, high=supplier.max_kw)
        for bus, supplier in grid.suppliers.items()
    }

    def check_change(target: Target, keys: list[str], path: KeyPath) -> None:
        if target.device:
            raise GridError(FOR_SITES, (*path, "device"))
        for key in keys:
            if key not in (*QUANTITIES, "online"):
                raise GridError(f"{key} {FOR_SITES}", path)
            if key != "load_kw" and target not in limits:
                raise GridError(f"bus {target.bus!r} has no supplier to change", (*path, "bus"))

    check_scenario(grid, index, limits=limits, check_change=check_change)
