"""A dispatch put back into the pandapower tables that its grid came from."""

import math
from collections.abc import Mapping
from typing import Any

from evengrid_grid.errors import EvengridError
from evengrid_grid.importing.assembly import Imported
from evengrid_grid.importing.network import Element
from evengrid_grid.importing.pandapower.network import PHASES
from evengrid_grid.importing.pandapower.tables import NetTables, Row, Table
from evengrid_grid.importing.supply import Source, shared_out
from evengrid_grid.model.forest import forest_of
from evengrid_grid.model.grid import Grid
from evengrid_grid.optimum.solution import Solution

_NEW_ROWS: dict[str, dict[str, Any]] = {
    "load": {"q_mvar": 0.0, "scaling": 1.0},
    "sgen": {"q_mvar": 0.0, "scaling": 1.0, "controllable": False, "current_source": True},
    "gen": {"scaling": 1.0, "slack": False, "slack_weight": 0.0, "controllable": False},
    "ext_grid": {"va_degree": 0.0, "slack_weight": 1.0, "controllable": False},
}


def electrical_tables(imported: Imported | None, purpose: str) -> NetTables:
    if not imported or not (tables := imported.topology.network.electrical):
        raise EvengridError(
            f"{purpose} needs impedances and voltages, which grid files and CSV tables do not hold; "
            "give the file that the grid was imported from, as GRID or with --original FILE"
        )
    return tables


def dispatched_tables(imported: Imported, solution: Solution) -> dict[str, Table]:
    """The tables that differ from the source's once it carries the solution, as copies.

    The solution's grid may have been edited since it was imported, in anything but its wiring.
    """
    _check_same_wiring(imported.grid, solution.grid)
    edits = _Edits(imported)
    for element in imported.topology.opened:
        edits.set(element, "closed" if element.table == "switch" else "in_service", False)
    kept = {each.unit.element for sources in imported.sources.values() for each in sources}
    for unit in imported.topology.network.units:
        if unit.kind == "external" and unit.element not in kept:
            edits.set(unit.element, "in_service", False)
    load_kw = {bus.id: bus.load_kw for bus in imported.grid.buses}
    for bus in solution.grid.buses:
        if not math.isclose(bus.load_kw, load_kw[bus.id], abs_tol=1e-9):
            edits.add("load", bus.id, "change of load", p_mw=(bus.load_kw - load_kw[bus.id]) / 1000)
    for island in forest_of(solution.grid).islands:
        edits.dispatch([solution.grid.buses[i].id for i in island], solution)
    return edits.changed


def _check_same_wiring(original: Grid, grid: Grid) -> None:
    def wiring(of: Grid) -> set[str]:
        closed = {" to ".join(sorted((line.from_bus, line.to_bus))) for line in of.lines if line.closed}
        return {f"bus {bus.id}" for bus in of.buses} | {f"a closed line from {ends}" for ends in closed}

    if differing := wiring(original) ^ wiring(grid):
        raise EvengridError(
            f"only one of the grid and its original has {min(differing)}; "
            "give the options that it was imported with, such as --open"
        )


class _Edits:
    def __init__(self, imported: Imported) -> None:
        self._imported = imported
        self._tables = electrical_tables(imported, "a dispatch")
        self.changed: dict[str, Table] = {}
        self._positions: dict[str, dict[int, int]] = {}

    def dispatch(self, buses: list[str], solution: Solution) -> None:
        """One island. A power flow wants one slack in it, and a stated power for everything else."""
        slack_bus = None
        for bus in buses:
            sources = self._imported.sources.get(bus, [])
            output_kw = solution.outputs_kw.get(bus, 0.0)
            powers_kw = [0.0] * len(sources)
            if bus in solution.outputs_kw and not sources:
                self.add("sgen", bus, "supplier", p_mw=output_kw / 1000)
            elif bus in solution.outputs_kw:
                powers_kw = shared_out(output_kw - sum(each.p_kw for each in sources), sources)
            for source, p_kw in zip(sources, powers_kw, strict=True):
                if source.unit.kind == "external" and bus in solution.outputs_kw and slack_bus in (None, bus):
                    slack_bus = bus
                else:
                    self._deliver(bus, source, p_kw)
        if slack_bus is None:
            supplying = solution.grid.suppliers
            suppliers = {bus: supplying[bus] for bus in buses if bus in supplying}
            bus = max(suppliers, key=lambda bus: suppliers[bus].max_kw)
            held = (
                self._row(each.unit.element)
                for each in self._imported.sources.get(bus, ())
                if each.unit.kind != "added"
            )
            vm_pu = next((row.number("vm_pu", 1.0) for row in held if row.table == "gen"), 1.0)
            self.add("ext_grid", bus, "voltage reference", vm_pu=vm_pu)

    def _deliver(self, bus: str, source: Source, p_kw: float) -> None:
        element = source.unit.element
        p_mw = round(p_kw / 1000, 12) + 0.0
        if source.unit.kind == "added":
            self.add("sgen", bus, "supplier", p_mw=p_mw)
            return
        row = self._row(element)
        if row.table == "ext_grid":
            self.set(element, "in_service", False)
            self.add("gen", bus, str(element), p_mw=p_mw, vm_pu=row.number("vm_pu", 1.0))
            return
        if source.unit.kind == "external":
            self.set(element, "slack", False)
        if not (scaling := row.number("scaling", 1)):
            self.set(element, "scaling", scaling := 1.0)
        columns = PHASES if row.table == "asymmetric_sgen" else ("p_mw",)
        before_mw = [row.number(column, 0) for column in columns]
        wanted_mw = (-p_mw if row.table == "storage" else p_mw) / scaling
        for column, mw in zip(columns, before_mw, strict=True):
            share = mw / sum(before_mw) if sum(before_mw) else 1 / len(columns)
            self.set(element, column, wanted_mw * share + 0.0)

    def set(self, element: Element, column: str, value: Any) -> None:
        table, position = self._place(element)
        _widen(table, {column: True if column == "in_service" else None})
        table.data[position][table.columns.index(column)] = value

    def add(self, name: str, bus: str, purpose: str, **values: float) -> None:
        topology = self._imported.topology
        table = self._copy(name)
        node = topology.network.nodes[topology.node_named(bus)].element
        if node.table != "bus":
            raise EvengridError(f"{bus} is inside a transformer, where pandapower can connect nothing")
        row = _NEW_ROWS[name] | {"name": f"evengrid: {purpose}", "bus": node.key, "in_service": True} | values
        _widen(table, dict.fromkeys(("bus", *values)) | {"in_service": True})
        table.data.append(
            [row.get(column, 0.0 if column.startswith("const_") else None) for column in table.columns]
        )
        table.index.append(max(table.index, default=-1) + 1)

    def _row(self, element: Element) -> Row:
        table, position = self._place(element)
        columns = {name: i for i, name in enumerate(table.columns)}
        return Row(table.name, int(element.key), columns, list(table.data[position]))

    def _place(self, element: Element) -> tuple[Table, int]:
        table = self._copy(self._tables.homes.get(element, element.table))
        return table, self._positions[table.name][int(element.key)]

    def _copy(self, name: str) -> Table:
        if name not in self.changed:
            table = self._tables[name]
            self.changed[name] = Table(name, [*table.columns], [*table.index], [[*row] for row in table.data])
            self._positions[name] = {key: i for i, key in enumerate(table.index)}
        return self.changed[name]


def _widen(table: Table, defaults: Mapping[str, Any]) -> None:
    for column, default in defaults.items():
        if column not in table.columns:
            table.columns.append(column)
            for row in table.data:
                row.append(default)
