"""A buses table and a lines table as a `Network`."""

import math
import re

from evengrid_grid.errors import suggestion
from evengrid_grid.files.tables import Record, composed
from evengrid_grid.importing.csv_tables.columns import HeadedTable
from evengrid_grid.importing.csv_tables.layouts import BUSES, LINES, SETTINGS, SITE_BUSES, SITE_LINES
from evengrid_grid.importing.csv_tables.pairing import TablePaths
from evengrid_grid.importing.csv_tables.site_buses import fill_node, site_unit
from evengrid_grid.importing.csv_tables.site_lines import add_circuits
from evengrid_grid.importing.element import Element
from evengrid_grid.importing.network import Branch, Network, Node, Unit
from evengrid_grid.importing.options import ImportOptions
from evengrid_grid.importing.ratings import coupling_of
from evengrid_grid.names import id_fault


def tables_network(paths: TablePaths, options: ImportOptions) -> Network:
    name = re.sub(r"(?i)[-_. ]*bus(es)?[-_. ]*", "", paths.buses.stem) or paths.buses.resolve().parent.name
    network = Network(name=name, as_typed=True, ac=options.ac, notes=["the tables state no frequency: 50 Hz"])
    # A column that a site does not use may well hold a load or a limit.
    notes = network.caveats if options.ac else network.notes
    buses = HeadedTable(paths.buses, SITE_BUSES if options.ac else BUSES, options=options, notes=notes)
    lines = HeadedTable(paths.lines, SITE_LINES if options.ac else LINES, options=options, notes=notes)
    nodes: dict[str, int] = {}
    for node, record in enumerate(buses.sheet.records):
        bus = buses.text(record, "id")
        fault = f"bus {bus!r} is repeated" if composed(bus) in nodes else id_fault(bus)
        if fault:
            raise buses.fault(record, "id", fault)
        nodes[composed(bus)] = node
        network.nodes.append(Node(Element("bus", bus), load_kw=buses.number(record, "load_kw") or 0.0))
        unit = _unit(buses, record, node)
        if options.ac:
            fill_node(network.nodes[node], buses, record)
            unit = site_unit(unit, buses, record, node=node, network=network)
        if unit:
            network.units.append(unit)
    if not nodes:
        raise buses.sheet.header_fault("there are no buses below the header")
    network.branches = [_branch(lines, record, nodes, ac=options.ac) for record in lines.sheet.records]
    wired = {node for branch in network.branches for node in (branch.start, branch.end)}
    for node, record in enumerate(buses.sheet.records):
        if node not in wired and len(nodes) > 1:
            bus = buses.text(record, "id")
            raise buses.fault(
                record, "id", f"no line reaches {bus!r}; add one, or remove this row if it is no bus"
            )
    if options.ac:
        add_circuits(network, buses=buses, lines=lines)
    return network


def _unit(buses: HeadedTable, record: Record, node: int) -> Unit | None:
    p_kw = buses.number(record, "p_kw")
    min_kw = buses.number(record, "min_kw")
    max_kw = buses.number(record, "max_kw")
    stated = {name: buses.number(record, name, least=0) for name in SETTINGS}
    settings = {name: value for name, value in stated.items() if value}
    if min_kw is not None and max_kw is not None and min_kw > max_kw:
        raise buses.fault(record, "min_kw", f"min_kw ({min_kw:g}) is above max_kw ({max_kw:g})")
    is_external = buses.flag(record, "external", default=False)
    if not is_external:
        if p_kw is not None and not _is_within(p_kw, min_kw=min_kw, max_kw=max_kw):
            raise buses.fault(record, "p_kw", f"{p_kw:g} is outside min_kw to max_kw")
        if settings and p_kw is None and max_kw is None:
            raise buses.fault(record, "max_kw", "a supplier needs p_kw or max_kw")
        if not (p_kw or min_kw or max_kw or settings):
            return None
    return Unit(
        element=Element("supplier at", buses.text(record, "id")),
        node=node,
        kind="external" if is_external else "generator",
        p_kw=None if is_external else p_kw,
        min_kw=min_kw,
        max_kw=max_kw,
        settings=settings,
    )


def _is_within(p_kw: float, *, min_kw: float | None, max_kw: float | None) -> bool:
    return (min_kw is None or p_kw >= min_kw) and (max_kw is None or p_kw <= max_kw)


def _branch(lines: HeadedTable, record: Record, nodes: dict[str, int], *, ac: bool) -> Branch:
    def bus_under(name: str) -> str:
        bus = composed(lines.text(record, name))
        if bus not in nodes:
            raise lines.fault(record, name, f"unknown bus {bus[:80]!r}{suggestion(bus[:80], nodes)}")
        return bus

    from_bus = bus_under("from")
    to_bus = bus_under("to")
    if from_bus == to_bus:
        raise lines.fault(record, "to", f"the line joins bus {to_bus!r} to itself")
    branch = Branch(
        element=Element("row", record.line),
        start=nodes[from_bus],
        end=nodes[to_bus],
        capacity_kw=None,
        coupling_kw=None,
    )
    if not ac:
        _rate_without_losses(branch, lines, record)
    branch.closed = lines.flag(record, "closed", default=True)
    return branch


def _rate_without_losses(branch: Branch, lines: HeadedTable, record: Record) -> None:
    capacity_kw = lines.rating(record, "capacity_kw")
    coupling_kw = lines.number(record, "coupling_kw", least=0)
    voltage_kv = lines.number(record, "vn_kv", least=0)
    current_a = lines.rating(record, "max_i_a")
    x_ohm = lines.number(record, "x_ohm", least=0)
    if voltage_kv:
        if current_a and not capacity_kw:
            capacity_kw = math.sqrt(3) * voltage_kv * current_a
        if not coupling_kw:
            coupling_kw = coupling_of(base_kw=1000 * voltage_kv**2, reactance=x_ohm)
    elif (current_a and not capacity_kw) or (x_ohm and not coupling_kw):
        raise lines.fault(record, "vn_kv", "a current or a reactance needs the voltage, in a column vn_kv")
    branch.capacity_kw = capacity_kw
    branch.coupling_kw = coupling_kw or None
