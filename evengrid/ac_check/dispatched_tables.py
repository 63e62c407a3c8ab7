"""A dispatch put back into the pandapower tables that its grid came from."""

import math
from collections.abc import Mapping
from dataclasses import replace

from evengrid.ac_check.source_wiring import check_same_wiring, rewire
from evengrid.ac_check.table_edits import TableEdits
from evengrid_grid.errors import EvengridError
from evengrid_grid.minimax.solution import Solution
from evengrid_grid.schema.forest import forest_of
from evengrid_grid.schema.grid import Grid
from evengrid_importers.assembly import Imported
from evengrid_importers.either_format import AnyImported
from evengrid_importers.net_tables import NetTables, Table
from evengrid_importers.pandapower.cells import PHASES
from evengrid_importers.supply import SupplySource, shared_out


def electrical_tables(imported: AnyImported | None, purpose: str) -> NetTables:
    tables = imported.topology.network.electrical if imported else None
    if not tables:
        raise EvengridError(
            f"{purpose} needs impedances and voltages, which grid files and CSV tables do not hold; "
            "give the file that the grid was imported from, as GRID or with --original FILE"
        )
    return tables


def dispatched_tables(
    imported: Imported, solution: Solution, at_start: Grid | None = None
) -> dict[str, Table]:
    """The tables that differ from the source's once it carries the solution, as copies.

    The solution's grid may have been edited since it was imported, in anything but its wiring. If lines
    were switched in a run, `at_start` is the grid before that.
    """
    check_same_wiring(imported.grid, at_start or solution.grid)
    edits = TableEdits(electrical_tables(imported, "a dispatch"), imported.topology)
    kept = {each.unit.element for sources in imported.sources.values() for each in sources}
    rewire(edits, imported, kept=kept, lines=solution.lines)
    load_kw = {bus.id: bus.load_kw for bus in imported.grid.buses}
    for bus in solution.grid.buses:
        if not math.isclose(bus.load_kw, load_kw[bus.id], abs_tol=1e-9):
            change_mw = (bus.load_kw - load_kw[bus.id]) / 1000
            edits.add("load", bus=bus.id, purpose="change of load", p_mw=change_mw)
    for island in forest_of(solution.grid).islands:
        buses = [solution.grid.buses[i].id for i in island]
        sources_at = {bus: imported.sources.get(bus, []) for bus in buses}
        _dispatch_island(edits, sources_at, solution)
    return edits.changed


def _dispatch_island(
    edits: TableEdits, sources_at: Mapping[str, list[SupplySource]], solution: Solution
) -> None:
    """A power flow wants one slack in an island, and a stated power for everything else."""
    slack_bus = None
    for bus, sources in sources_at.items():
        is_supplier = bus in solution.outputs_kw
        if not is_supplier:
            powers_kw = [0.0] * len(sources)
        elif sources:
            powers_kw = source_powers_kw(sources, solution.outputs_kw[bus])
        else:
            edits.add("sgen", bus=bus, purpose="supplier", p_mw=solution.outputs_kw[bus] / 1000)
            continue
        for source, p_kw in zip(sources, powers_kw, strict=True):
            if is_supplier and source.is_external and slack_bus in (None, bus):
                slack_bus = bus
            else:
                _deliver(edits, bus=bus, source=source, p_kw=p_kw)
    if slack_bus is None:
        suppliers = solution.grid.suppliers
        largest = max((bus for bus in sources_at if bus in suppliers), key=lambda bus: suppliers[bus].max_kw)
        vm_pu = _held_voltage_pu(edits, sources_at[largest])
        edits.add("ext_grid", bus=largest, purpose="voltage reference", vm_pu=vm_pu)


def source_powers_kw(sources: list[SupplySource], output_kw: float) -> list[float]:
    """How the sources of one bus make up its output. External grids move first, as far as they can."""
    moved_kw = output_kw - sum(each.p_kw for each in sources)
    externals = [each for each in sources if each.is_external]
    room_kw = sum(each.room_kw(moved_kw) for each in externals)
    used = min(moved_kw / room_kw, 1.0) if room_kw else 0.0
    after = [
        replace(each, p_kw=each.p_kw + used * each.room_kw(moved_kw)) if each.is_external else each
        for each in sources
    ]
    return shared_out(moved_kw - used * room_kw, after)


def _held_voltage_pu(edits: TableEdits, sources: list[SupplySource]) -> float:
    """The set-point of the first generator among `sources`, or else nominal."""
    for source in sources:
        if source.unit.kind != "added":
            row = edits.row(source.unit.element)
            if row.table == "gen":
                return row.number("vm_pu", default=1.0)
    return 1.0


def _deliver(edits: TableEdits, *, bus: str, source: SupplySource, p_kw: float) -> None:
    element = source.unit.element
    p_mw = round(p_kw / 1000, 12) + 0.0  # adding 0.0 turns -0.0 into 0.0
    if source.unit.kind == "added":
        edits.add("sgen", bus=bus, purpose="supplier", p_mw=p_mw)
        return
    row = edits.row(element)
    if row.table == "ext_grid":
        edits.set(element, column="in_service", value=False)
        edits.add("gen", bus=bus, purpose=str(element), p_mw=p_mw, vm_pu=row.number("vm_pu", default=1.0))
        return
    if source.is_external:
        edits.set(element, column="slack", value=False)
    columns = PHASES if row.table == "asymmetric_sgen" else ("p_mw",)
    edits.set_total(element, columns=columns, total=-p_mw if row.table == "storage" else p_mw)
