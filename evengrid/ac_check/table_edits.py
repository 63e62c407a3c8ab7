"""Changes to a pandapower net's tables. Each table is copied when it is first touched."""

import cmath
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from evengrid_grid.errors import EvengridError
from evengrid_grid.network import Network
from evengrid_grid.schema.grid import AnyGrid
from evengrid_grid.schema.steady_state import LineFlow
from evengrid_importers.assembly.imported import Imported
from evengrid_importers.assembly.topology import Topology
from evengrid_importers.parsed.net_tables import Element, NetTables, Row, Table
from evengrid_importers.parsed.network import SourceBranch

_NEW_ROWS: dict[str, dict[str, Any]] = {
    "load": {"q_mvar": 0.0, "scaling": 1.0},
    "sgen": {"q_mvar": 0.0, "scaling": 1.0, "controllable": False, "current_source": True},
    "asymmetric_load": {"scaling": 1.0, "type": "wye"},
    "asymmetric_sgen": {"scaling": 1.0, "type": "wye"},
    "gen": {"scaling": 1.0, "slack": False, "slack_weight": 0.0, "controllable": False},
    "shunt": {"step": 1, "max_step": 1, "step_dependency_table": False},
    "ext_grid": {"va_degree": 0.0, "slack_weight": 1.0, "controllable": False},
}


class TableEdits:
    def __init__(self, tables: NetTables, topology: Topology) -> None:
        self._tables = tables
        self._topology = topology
        self.changed: dict[str, Table] = {}
        self._positions: dict[str, dict[int, int]] = {}

    def row(self, element: Element) -> Row:
        """A copy of the element's row, in which later edits do not show."""
        table = self._table_of(element)
        columns = {name: i for i, name in enumerate(table.columns)}
        cells = list(self._cells_of(element))
        return Row(table=table.name, key=int(element.key), columns=columns, cells=cells)

    def set(self, element: Element, *, column: str, value: Any) -> None:
        table = self._table_of(element)
        _widen(table, {column: True if column == "in_service" else None})
        self._cells_of(element)[table.columns.index(column)] = value

    def set_total(self, element: Element, *, columns: Sequence[str], total: float) -> None:
        """Scale the columns in proportion, so that they add up to `total` after the row's scaling."""
        row = self.row(element)
        scaling = row.number("scaling", default=1)
        if not scaling:
            scaling = 1.0
            self.set(element, column="scaling", value=scaling)
        before = [row.number(column, default=0) for column in columns]
        for column, value in zip(columns, before, strict=True):
            share = value / sum(before) if sum(before) else 1 / len(columns)
            self.set(element, column=column, value=total / scaling * share + 0.0)

    def add(self, table_name: str, *, bus: str, purpose: str, **values: float) -> None:
        topology = self._topology
        table = self._copy(table_name)
        node = topology.network.nodes[topology.node_named(bus)].element
        if node.table != "bus":
            raise EvengridError(f"{bus} is inside a transformer, where pandapower can connect nothing")
        _widen(table, dict.fromkeys(("bus", *values)) | {"in_service": True})
        if table_name.startswith("asymmetric"):
            _widen(table, {"name": None} | _NEW_ROWS[table_name])
        row: dict[str, Any] = {column: 0.0 for column in table.columns if column.startswith("const_")}
        row |= _NEW_ROWS[table_name]
        row |= {"name": f"evengrid: {purpose}", "bus": node.key, "in_service": True}
        row |= values
        table.data.append([row.get(column) for column in table.columns])
        table.index.append(max(table.index, default=-1) + 1)

    def _table_of(self, element: Element) -> Table:
        return self._copy(self._tables.table_names.get(element, element.table))

    def _cells_of(self, element: Element) -> list[Any]:
        table = self._table_of(element)
        return table.data[self._positions[table.name][int(element.key)]]

    def _copy(self, name: str) -> Table:
        if name not in self.changed:
            table = self._tables[name]
            self.changed[name] = Table(
                name=name,
                columns=list(table.columns),
                index=list(table.index),
                data=[list(row) for row in table.data],
            )
            self._positions[name] = {key: i for i, key in enumerate(table.index)}
        return self.changed[name]


def _widen(table: Table, defaults: Mapping[str, Any]) -> None:
    for column, default in defaults.items():
        if column not in table.columns:
            table.columns.append(column)
            for row in table.data:
                row.append(default)


def check_same_circuit(original_grid: AnyGrid, edited_grid: AnyGrid) -> None:
    """Refuse a grid whose wiring, nominal voltages or impedances differ from its original's.

    Loads, shunts, devices, ratings and bands may have been edited, since a copy can follow those.
    """
    original = Network(original_grid)
    edited = Network(edited_grid)
    if differing := _wiring(original) ^ _wiring(edited):
        raise EvengridError(
            f"only one of the grid and its original has {min(differing)}; "
            "give the options that it was imported with, such as --open"
        )
    if not (original.has_voltages and edited.has_voltages):
        return
    for bus, voltage_kv in zip(edited.bus_ids, edited.voltages_kv, strict=True):
        stated_kv = original.voltages_kv[original.bus_index[bus]]
        if voltage_kv != stated_kv:
            raise EvengridError(f"bus {bus} is at {voltage_kv:g} kV, but {stated_kv:g} in the original")
    positions = _line_positions(original_grid)
    for line, circuit in zip(edited.lines, edited.circuits, strict=True):
        k = positions.get(frozenset((line.from_bus, line.to_bus)))
        if k is None:
            continue
        is_same = all(
            cmath.isclose(getattr(circuit, key), getattr(original.circuits[k], key), rel_tol=1e-6)
            for key in ("series_ohm", "shunt_siemens", "ratio")
        )
        if not is_same or getattr(line, "breaker_at", None) != getattr(original.lines[k], "breaker_at", None):
            raise EvengridError(
                f"line {line.name} differs from the original's in its impedance, tap or breaker, so a copy "
                "would not have these voltages; change it in the original, and import that again"
            )


def _wiring(network: Network) -> set[str]:
    """Each bus and each closed line, in the words of a message."""
    closed = {" to ".join(sorted((line.from_bus, line.to_bus))) for line in network.lines if line.closed}
    return {f"bus {bus}" for bus in network.bus_ids} | {f"a closed line from {ends}" for ends in closed}


def _line_positions(grid: AnyGrid) -> dict[frozenset[str], int]:
    """Each line's index, by the ids of its two buses."""
    return {frozenset((line.from_bus, line.to_bus)): k for k, line in enumerate(grid.lines)}


def rewired(imported: Imported[AnyGrid], tables: NetTables, lines: Iterable[LineFlow]) -> TableEdits:
    """Edits that open what the import opened, drop the external grids it left out, and switch as `lines`."""
    edits = TableEdits(tables, imported.topology)
    kept = {each.unit.element for sources in imported.sources.values() for each in sources}
    kept |= {unit.element for units in imported.units.values() for unit in units}
    for element in imported.topology.opened:
        _set_closed(edits, element, closed=False)
    for unit in imported.topology.network.units:
        if unit.kind == "external" and unit.element not in kept:
            edits.set(unit.element, column="in_service", value=False)
    originals = _line_positions(imported.grid)
    for line in lines:
        k = originals.get(frozenset((line.from_bus, line.to_bus)))
        if k is None and line.closed:
            raise EvengridError(f"line {line.name} ends closed, and the original has no such line")
        if k is not None and line.closed != imported.grid.lines[k].closed:
            for branch in imported.links[k].branches:
                _switch(edits, branch, closed=line.closed)
    return edits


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
