"""What must hold across the parts of a grid in the paper's model, beyond what holds for every grid."""

from evengrid_grid.errors import GridError, KeyPath
from evengrid_grid.notes import listed
from evengrid_grid.numeric import Span
from evengrid_grid.schema.checks import check_topology
from evengrid_grid.schema.forest import Forest, forest_of
from evengrid_grid.schema.parts import GridParts
from evengrid_grid.schema.scenario import QUANTITIES, Target
from evengrid_grid.schema.scenario_checks import check_scenario
from evengrid_grid.schema.steady_state import steady_state

FOR_SITES = "is for a site on AC physics, whose file starts with format: 2"


def check_grid(grid: GridParts) -> None:
    index = check_topology(grid)
    _check_supplied(grid, forest_of(grid))
    _check_coupling(grid)
    if grid.scenario.events or grid.scenario.profiles:
        _check_scenario(grid, index)


def _check_supplied(grid: GridParts, forest: Forest) -> None:
    if not grid.suppliers:
        raise GridError("the grid has no supplier; give at least one bus a supplier", ("buses",))
    for island in forest.islands:
        root = island[0]
        if not grid.buses[root].supplier:
            names = listed([grid.buses[bus].id for bus in island])
            raise GridError(f"no supplier is connected to {names}; is a line missing?", ("buses", root))


def _check_coupling(grid: GridParts) -> None:
    for k, (line, flow) in enumerate(zip(grid.lines, steady_state(grid).lines, strict=True)):
        if abs(flow.flow_kw) >= line.coupling_kw:
            raise GridError(
                f"line {line.name} must carry {abs(flow.flow_kw):g} kW, but its coupling of "
                f"{line.coupling_kw:g} kW is the most it can, so the grid cannot synchronise",
                ("lines", k, "coupling_kw"),
            )


def _check_scenario(grid: GridParts, index: dict[str, int]) -> None:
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
