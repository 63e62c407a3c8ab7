"""The switches of a source, set as they are in the grid that was imported from it."""

from collections.abc import Iterable

from evengrid.ac_check.table_edits import TableEdits
from evengrid_grid.errors import EvengridError
from evengrid_grid.schema.formats import AnyGrid
from evengrid_grid.schema.steady_state import LineFlow
from evengrid_importers.either_format import AnyImported
from evengrid_importers.element import Element
from evengrid_importers.network import SourceBranch


def check_same_wiring(original: AnyGrid, grid: AnyGrid) -> None:
    def wiring(of: AnyGrid) -> set[str]:
        closed = {" to ".join(sorted((line.from_bus, line.to_bus))) for line in of.lines if line.closed}
        return {f"bus {bus.id}" for bus in of.buses} | {f"a closed line from {ends}" for ends in closed}

    if differing := wiring(original) ^ wiring(grid):
        raise EvengridError(
            f"only one of the grid and its original has {min(differing)}; "
            "give the options that it was imported with, such as --open"
        )


def rewire(
    edits: TableEdits, imported: AnyImported, *, kept: set[Element], lines: Iterable[LineFlow]
) -> None:
    """By the import's options, and then as `lines` are switched. External grids not in `kept` go."""
    for element in imported.topology.opened:
        _set_closed(edits, element, closed=False)
    for unit in imported.topology.network.units:
        if unit.kind == "external" and unit.element not in kept:
            edits.set(unit.element, column="in_service", value=False)
    originals = {frozenset((line.from_bus, line.to_bus)): k for k, line in enumerate(imported.grid.lines)}
    for line in lines:
        k = originals.get(frozenset((line.from_bus, line.to_bus)))
        if k is None and line.closed:
            raise EvengridError(f"line {line.name} ends closed, and the original has no such line")
        if k is not None and line.closed != imported.grid.lines[k].closed:
            for branch in imported.links[k].branches:
                _switch(edits, branch, closed=line.closed)


def _switch(edits: TableEdits, branch: SourceBranch, *, closed: bool) -> None:
    if branch.winding and not (closed or branch.switches):
        raise EvengridError(
            f"the {branch.winding} winding of {branch.element} is open, and has no switch for that"
        )
    if closed or not branch.winding:
        _set_closed(edits, branch.element, closed=closed)
    if closed or branch.winding:
        for switch in branch.switches:
            _set_closed(edits, switch, closed=closed)


def _set_closed(edits: TableEdits, element: Element, *, closed: bool) -> None:
    edits.set(element, column="closed" if element.table == "switch" else "in_service", value=closed)
