"""What a site needs of a row's device besides its active power."""

from evengrid_grid.files.tables import TableRecord
from evengrid_importers.csv_tables.columns import HeadedTable
from evengrid_importers.csv_tables.quantities import OF_BATTERIES, OF_DEVICES
from evengrid_importers.network import AcData, SourceNetwork, SourceNode, SourceUnit

_ALLOWED = {
    "": (),
    "grid": ("voltage_pu", "min_kw", "max_kw", "min_kvar", "max_kvar", "rated_kva"),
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


def site_unit(
    unit: SourceUnit | None,
    table: HeadedTable,
    record: TableRecord,
    *,
    node: int,
    kind: str,
    network: SourceNetwork,
) -> SourceUnit | None:
    """`unit` is what the row's active power alone makes of it."""
    _refuse_strays(kind, table, record, notes=network.notes)
    if unit is None:
        return None
    unit.ac = AcData(
        q_kvar=table.number(record, "q_kvar") or 0.0,
        min_kvar=table.number(record, "min_kvar"),
        max_kvar=table.number(record, "max_kvar", least=0),
        rated_kva=table.number(record, "rated_kva", least=0) or None,
        voltage_pu=table.number(record, "voltage_pu", least=0) or None,
        capacity_kwh=table.number(record, "capacity_kwh", least=0),
        soc=_share(table, record, "soc"),
        efficiency=_share(table, record, "efficiency"),
    )
    if unit.ac.min_kvar is None and unit.ac.max_kvar:
        unit.ac.min_kvar = -unit.ac.max_kvar  # as in a site's file
    if kind == "pv":
        unit.kind = "pv"
        table.number(record, "p_kw", least=0)
    elif kind == "load":
        _make_flexible(unit, network.nodes[node], table, record)
    if kind in ("pv", "battery") and not (unit.p_kw or unit.min_kw or unit.max_kw or unit.ac.rated_kva):
        raise table.fault(record, "kind", f"a device of kind {kind} needs p_kw, max_kw or rated_kva")
    return unit


def _refuse_strays(kind: str, table: HeadedTable, record: TableRecord, notes: list[str]) -> None:
    """A value that nothing takes would be a load or a limit lost."""
    allowed = _ALLOWED.get(kind, (*_OF_SUPPLIERS, *(OF_BATTERIES if kind == "battery" else ())))
    for name in (*_OF_SUPPLIERS, *OF_BATTERIES, "floor_kw"):
        column = table.column(name)
        if name in allowed or not column or not table.number(record, name):
            continue
        if name in OF_DEVICES and not column.is_own:  # such as every bus's starting voltage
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
        raise table.fault(record, name, f"{owner}; {hint}")


def _share(table: HeadedTable, record: TableRecord, name: str) -> float | None:
    share = table.number(record, name, least=0)
    if share is not None and share > 1:
        raise table.fault(record, name, f"must be from 0 to 1, not {share:g}; 50% is 0.5")
    return share


def _make_flexible(unit: SourceUnit, node: SourceNode, table: HeadedTable, record: TableRecord) -> None:
    """The row's load is the device's demand."""
    demand_kw = table.number(record, "load_kw", least=0) or 0.0
    rated_kw = table.number(record, "max_kw", least=demand_kw)
    unit.kind = "load"
    unit.p_kw = -demand_kw
    unit.min_kw = None if rated_kw is None else -rated_kw
    unit.max_kw = -(table.number(record, "floor_kw", least=0) or 0.0)
    node.load_kw = 0.0
    if demand_kw:
        unit.ac.q_kvar = -node.load_kvar
        node.load_kvar = 0.0
