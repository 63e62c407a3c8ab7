"""What a site needs of the buses table: voltages, reactive power, and the kind of each device."""

from evengrid_grid.errors import suggestion
from evengrid_grid.files.tables import Record
from evengrid_grid.importing.csv_tables.columns import HeadedTable
from evengrid_grid.importing.csv_tables.layouts import OF_BATTERIES, OF_DEVICES
from evengrid_grid.importing.element import Element
from evengrid_grid.importing.network import AcData, Network, Node, Unit
from evengrid_grid.model.site.devices import KINDS

_ALLOWED = {
    "": (),
    "grid": ("voltage_pu", "min_kw", "max_kw", "min_kvar", "max_kvar"),
    "load": ("floor_kw", "max_kw"),
    "pv": ("p_kw", "max_kw", "q_kvar", "min_kvar", "max_kvar", "rated_kva", "ramp_kw_per_s"),
}
"""The columns that a kind has a use for. A generator has all but a battery's and a load's."""
_OF_SUPPLIERS = (
    "p_kw",
    "min_kw",
    "max_kw",
    "droop_kw_per_hz",
    "inertia_kw_s_per_hz",
    "ramp_kw_per_s",
    *OF_DEVICES,
)


def fill_node(node: Node, buses: HeadedTable, record: Record) -> None:
    node.voltage_kv = buses.number(record, "vn_kv", least=0) or 0.0
    node.load_kvar = buses.number(record, "load_kvar") or 0.0
    node.min_pu = buses.number(record, "min_pu", least=0) or None
    node.max_pu = buses.number(record, "max_pu", least=0) or None


def site_unit(
    supplier: Unit | None, buses: HeadedTable, record: Record, *, node: int, network: Network
) -> Unit | None:
    """`supplier` is what the row's active power alone makes of it."""
    kind = _kind(supplier, buses, record)
    _refuse_strays(kind, buses, record, notes=network.notes)
    if not kind:
        return None
    unit = supplier or Unit(element=Element("", ""), node=node, kind="generator", p_kw=None)
    unit.element = Element(f"{kind} at", buses.text(record, "id"))
    unit.ac = AcData(
        q_kvar=buses.number(record, "q_kvar") or 0.0,
        min_kvar=buses.number(record, "min_kvar"),
        max_kvar=buses.number(record, "max_kvar", least=0),
        rated_kva=buses.number(record, "rated_kva", least=0) or None,
        voltage_pu=buses.number(record, "voltage_pu", least=0) or None,
        capacity_kwh=buses.number(record, "capacity_kwh", least=0),
        soc=_share(buses, record, "soc"),
        efficiency=_share(buses, record, "efficiency"),
    )
    if unit.ac.min_kvar is None and unit.ac.max_kvar:
        unit.ac.min_kvar = -unit.ac.max_kvar  # as in a site's file
    if kind == "grid":
        unit.kind = "external"
    elif kind == "battery":
        unit.kind = "storage"
        unit.rated_kw = unit.ac.rated_kva or 0.0
    elif kind == "pv":
        unit.kind = "pv"
        if buses.number(record, "p_kw", least=0) is None:
            unit.p_kw = unit.max_kw or unit.ac.rated_kva or 0.0
            network.notes.append("PV without p_kw delivers its max_kw, or else its rating")
    elif kind == "load":
        _make_flexible(unit, network.nodes[node], buses, record)
    if kind in ("pv", "battery") and not (unit.p_kw or unit.min_kw or unit.max_kw or unit.ac.rated_kva):
        raise buses.fault(record, "kind", f"a device of kind {kind} needs p_kw, max_kw or rated_kva")
    return unit


def _kind(supplier: Unit | None, buses: HeadedTable, record: Record) -> str:
    """Empty for a bus without a device."""
    kind = buses.text(record, "kind").casefold()
    if kind and kind not in KINDS:
        hint = suggestion(kind, KINDS) or f"; the kinds are {', '.join(KINDS)}"
        raise buses.fault(record, "kind", f"unknown kind {kind[:60]!r}{hint}")
    if supplier and supplier.kind == "external":
        if kind not in ("", "grid"):
            raise buses.fault(
                record, "kind", f"an external grid is of kind grid; give the {kind} a bus of its own"
            )
        return "grid"
    return kind or ("generator" if supplier else "")


def _refuse_strays(kind: str, buses: HeadedTable, record: Record, notes: list[str]) -> None:
    """A value that nothing takes would be a load or a limit lost."""
    allowed = _ALLOWED.get(kind, (*_OF_SUPPLIERS, *(OF_BATTERIES if kind == "battery" else ())))
    for name in (*_OF_SUPPLIERS, *OF_BATTERIES, "floor_kw"):
        if name in allowed or not buses.number(record, name):
            continue
        if kind == "grid" and name in _OF_SUPPLIERS:
            notes.append(f"the mains balances its island, so its {name} is not used")
            continue
        owner = (
            f"a device of kind {kind} has no {name}"
            if kind
            else f"{name} is a device's, and this row has none"
        )
        hint = "the column for a load's reactive power is load_kvar" if name == "q_kvar" else "check its kind"
        raise buses.fault(record, name, f"{owner}; {hint}")


def _share(buses: HeadedTable, record: Record, name: str) -> float | None:
    share = buses.number(record, name, least=0)
    if share is not None and share > 1:
        raise buses.fault(record, name, f"must be from 0 to 1, not {share:g}; 50% is 0.5")
    return share


def _make_flexible(unit: Unit, node: Node, buses: HeadedTable, record: Record) -> None:
    """The row's load is the device's demand."""
    demand_kw = buses.number(record, "load_kw", least=0) or 0.0
    rated_kw = buses.number(record, "max_kw", least=demand_kw)
    unit.kind = "load"
    unit.p_kw = -demand_kw
    unit.min_kw = None if rated_kw is None else -rated_kw
    unit.max_kw = -(buses.number(record, "floor_kw", least=0) or 0.0)
    node.load_kw = 0.0
    if demand_kw:
        unit.ac.q_kvar = -node.load_kvar
        node.load_kvar = 0.0
