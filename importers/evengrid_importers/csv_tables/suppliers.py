"""The suppliers in the buses table, and in tables of their own."""

from evengrid_grid.files.tables import TableRecord
from evengrid_grid.notes import Caveat
from evengrid_importers.csv_tables.bus_list import BusList
from evengrid_importers.csv_tables.columns import HeadedTable
from evengrid_importers.csv_tables.quantities import SETTINGS
from evengrid_importers.csv_tables.site_devices import site_unit
from evengrid_importers.element import Element
from evengrid_importers.network import SourceNetwork, SourceUnit


def add_suppliers(
    network: SourceNetwork, table: HeadedTable, *, kinds: dict[int, str], buses: BusList
) -> None:
    _pass_over_sizes_of_nothing(table, kinds, network)
    for record in table.sheet.records:
        if not table.is_closed(record):
            network.notes.append(f"{table.file.label}: row {record.line} is out of service, so left out")
            continue
        node = buses.node(table, record, "bus")
        kind = _kind(table, record, kinds[record.line], network)
        unit = _unit(table, record, node=node, kind=kind, network=network)
        if network.ac:
            unit = site_unit(unit, table, record, node=node, kind=kind, network=network)
        if unit and not _joins_the_mains(network, unit, table, record):
            network.units.append(unit)
        if pv_kw := table.number(record, "pv_kw", least=0):
            element = Element("pv at", table.text(record, "bus"))
            network.units.append(
                SourceUnit(element=element, node=node, kind="pv" if network.ac else "generator", p_kw=pv_kw)
            )


def _pass_over_sizes_of_nothing(table: HeadedTable, kinds: dict[int, str], network: SourceNetwork) -> None:
    """`Max kVA` in rows without a device may be their load, so it must be told as unused."""
    for column in table.with_values("rated_kva", "max_kw"):
        rows = (record for record in table.sheet.records if table.sheet.number(record, column.position))
        is_refused_later = network.ac and column.is_own
        if not is_refused_later and not any(_kind(table, row, kinds[row.line], network) for row in rows):
            table.change(column)


def _kind(table: HeadedTable, record: TableRecord, said: str, network: SourceNetwork) -> str:
    """Empty for a row without a device. Only `kind` makes one by itself; a bus's type may be a mere label."""
    if said == "grid" or (network.ac and table.text(record, "kind").casefold() == said != ""):
        return said
    sizes = ("p_kw", "min_kw", "max_kw", *SETTINGS, *(("rated_kva",) if said not in ("", "load") else ()))
    if not any(table.number(record, name) for name in sizes):
        return ""
    if said == "load":
        return "generator" if table.number(record, "p_kw") else ""
    return said or "generator"


def _unit(
    table: HeadedTable, record: TableRecord, *, node: int, kind: str, network: SourceNetwork
) -> SourceUnit | None:
    """From the row's active power alone."""
    if not kind:
        return None
    p_kw = table.number(record, "p_kw")
    min_kw = table.number(record, "min_kw")
    max_kw = table.number(record, "max_kw")
    rated_kw = table.number(record, "rated_kva", least=0) or 0.0
    stated = {name: table.number(record, name, least=0) for name in SETTINGS}
    settings = {name: value for name, value in stated.items() if value}
    if min_kw is not None and max_kw is not None and min_kw > max_kw:
        raise table.fault(record, "min_kw", f"min_kw ({min_kw:g}) is above max_kw ({max_kw:g})")
    if kind != "grid":
        if p_kw is not None and not _is_within(p_kw, min_kw=min_kw, max_kw=max_kw):
            raise table.fault(record, "p_kw", f"{p_kw:g} is outside min_kw to max_kw")
        if settings and p_kw is None and max_kw is None and not rated_kw:
            raise table.fault(record, "max_kw", "a supplier needs p_kw or max_kw")
    if kind == "pv" and p_kw is None:
        p_kw = max_kw or rated_kw
        network.notes.append("PV without p_kw delivers its max_kw, or else its rating")
    if kind == "grid" and rated_kw:
        min_kw = -rated_kw if min_kw is None else min_kw
        max_kw = rated_kw if max_kw is None else max_kw
        network.notes.append("the external grid's rating in kVA is its limit in kW, where it states no other")
    if kind == "generator" and p_kw is None and max_kw is None and rated_kw:
        max_kw = rated_kw
    return SourceUnit(
        element=Element(f"{kind if network.ac else 'supplier'} at", table.text(record, "bus")),
        node=node,
        kind="external" if kind == "grid" else "storage" if kind == "battery" else "generator",
        p_kw=None if kind == "grid" else p_kw,
        min_kw=min_kw,
        max_kw=max_kw,
        rated_kw=rated_kw,
        settings=settings,
    )


def _is_within(p_kw: float, *, min_kw: float | None, max_kw: float | None) -> bool:
    return (min_kw is None or p_kw >= min_kw) and (max_kw is None or p_kw <= max_kw)


def _joins_the_mains(
    network: SourceNetwork, unit: SourceUnit, table: HeadedTable, record: TableRecord
) -> bool:
    """As in a power flow, the first generator at a slack bus is that slack."""
    if table.role == "buses" or unit.kind not in ("generator", "external"):
        return False
    for i, mains in enumerate(network.units):
        is_bare = mains.kind == "external" and mains.min_kw is None and mains.max_kw is None
        if is_bare and mains.node == unit.node and not mains.element.name:
            if unit.kind == "generator":
                cause = f"the generator in row {record.line} is at the slack bus, so it is the external grid"
                network.notes.append(Caveat(f"{table.file.label}: {cause}, with its limits"))
            unit.element = mains.element._replace(name=f"row {record.line}")
            unit.kind = "external"
            unit.p_kw = None
            unit.ac.voltage_pu = unit.ac.voltage_pu or mains.ac.voltage_pu
            network.units[i] = unit
            return True
    return False
