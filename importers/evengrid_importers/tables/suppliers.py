"""The suppliers in the buses table, and in tables of their own."""

from collections import Counter

from evengrid_grid.devices.registry import KINDS
from evengrid_grid.errors import suggestion
from evengrid_grid.files.tables import TableRecord
from evengrid_grid.notes import Caveat
from evengrid_importers.parsed.net_tables import Element
from evengrid_importers.parsed.network import AcData, SourceNetwork, SourceNode, SourceUnit, curtailable_kind
from evengrid_importers.tables.buses import BusList
from evengrid_importers.tables.headings import OF_BATTERIES, OF_DEVICES, SETTINGS
from evengrid_importers.tables.phases import device_phases, named_phases
from evengrid_importers.tables.table import HeadedTable
from evengrid_importers.tables.words import CONCEPTS, words_of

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
    """Add a site's data to `unit`, which has been read from the row's active power alone."""
    _refuse_inapplicable(kind, table, record, notes=network.notes)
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
    if network.keeps_phases and kind != "grid":
        unit.ac.phases = device_phases(table, record, "load_kw" if kind == "load" else "p_kw", network.notes)
    if unit.ac.min_kvar is None and unit.ac.max_kvar:
        unit.ac.min_kvar = -unit.ac.max_kvar  # as in a site's file
    if kind == "pv":
        unit.kind = "pv"
        unit.ac.device_kind = curtailable_kind(table.text(record, "kind"), table.text(record, "type"))
        table.number(record, "p_kw", least=0)
    elif kind == "load":
        _make_flexible(unit, network.nodes[node], table, record)
    if kind in ("pv", "battery") and not (unit.p_kw or unit.min_kw or unit.max_kw or unit.ac.rated_kva):
        raise table.fault(record, "kind", f"a device of kind {kind} needs p_kw, max_kw or rated_kva")
    return unit


def _refuse_inapplicable(kind: str, table: HeadedTable, record: TableRecord, notes: list[str]) -> None:
    """Refuse a value that the row's kind has no use for, since a load or a limit would be lost."""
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
    """Turn the row's load into the demand of a device that can be dimmed."""
    demand_kw = table.number(record, "load_kw", least=0) or 0.0
    rated_kw = table.number(record, "max_kw", least=demand_kw)
    unit.kind = "load"
    unit.p_kw = -demand_kw
    unit.min_kw = None if rated_kw is None else -rated_kw
    unit.max_kw = -(table.number(record, "floor_kw", least=0) or 0.0)
    node.load_kw = 0.0
    node.phase_loads_kva.clear()
    if demand_kw:
        unit.ac.q_kvar = -node.load_kvar
        node.load_kvar = 0.0


def add_suppliers(
    network: SourceNetwork, table: HeadedTable, *, kinds: dict[int, str], buses: BusList
) -> None:
    _drop_sizes_without_device(table, kinds, network)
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
        if table.number(record, "pv_kw", least=0):
            _add_pv(network, table, record, node)


def _add_pv(network: SourceNetwork, table: HeadedTable, record: TableRecord, node: int) -> None:
    """Add the PV beside a row's own device, as one unit for each phase that has a column."""
    bus = table.text(record, "bus")
    if network.keeps_phases:
        parts_kw = {phase: table.part(record, "pv_kw", phase) for phase in (None, *table.phases)}
    else:
        parts_kw = {None: table.number(record, "pv_kw")}
    for phase, pv_kw in parts_kw.items():
        if pv_kw:
            element = Element("pv at", f"{bus} {phase}" if phase else bus)
            unit = SourceUnit(
                element=element, node=node, kind="pv" if network.ac else "generator", p_kw=pv_kw
            )
            if network.keeps_phases:
                unit.ac.phases = (phase,) if phase else named_phases(table, record, network.notes)
            network.units.append(unit)


def _drop_sizes_without_device(table: HeadedTable, kinds: dict[int, str], network: SourceNetwork) -> None:
    """Mark a column such as `Max kVA` as unused if none of its rows has a device: it may be their load."""
    for column in table.with_values("rated_kva", "max_kw"):
        rows = (record for record in table.sheet.records if table.sheet.number(record, column.position))
        is_refused_later = network.ac and column.is_own
        if not is_refused_later and not any(_kind(table, row, kinds[row.line], network) for row in rows):
            table.change(column)


def _kind(table: HeadedTable, record: TableRecord, said: str, network: SourceNetwork) -> str:
    """The kind of a row's device, or empty. A bus's type may be a mere label, so it also needs a size."""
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
    """A row's unit from its active power alone, or None for a row without a device."""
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
    """Make the first generator at a slack bus that slack, as in a power flow. Return whether it was."""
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


GENERATING = ("pv", "battery", "generator")
_OF_ROLE = {"generators": "generator", "pv": "pv", "storage": "battery", "grids": "grid", "loads": "load"}
_OF_CONCEPT = {
    "load": "load",
    "slack": "grid",
    "pv": "pv",
    "storage": "battery",
    "gen": "generator",
    "source": "grid",
}
_OF_WORD = {"pq": "load", "sl": "grid", "diesel": "generator", "chp": "generator", "bhkw": "generator"}
_CODES = {f"{code}{end}": code for code in range(5) for end in ("", ".0", ",0")}
_PV_BUS = 2


def kinds_by_line(table: HeadedTable, *, ac: bool) -> dict[int, str]:
    """The kind that each row states, by its line number. It is empty for a row that states none."""
    records = table.sheet.records
    if table.role == "loads":
        return dict.fromkeys((record.line for record in records), "load")
    types = [table.text(record, "type") for record in records]
    is_coded = table.role == "buses" and any(types) and all(each in _CODES for each in types if each)
    by_type = _by_codes(types) if is_coded else [_by_words(each) for each in types]
    if table.with_values("external"):
        by_type = ["" if kind == "grid" else kind for kind in by_type]
    if "pq" in (each.casefold() for each in types):  # then PV is a bus that holds its voltage
        by_type = ["generator" if kind == "pv" else kind for kind in by_type]
    if table.role != "buses":  # a generator's control may be PQ
        by_type = ["" if kind == "load" else kind for kind in by_type]
    return {
        record.line: _stated(table, record, ac=ac) or kind or _OF_ROLE.get(table.role, "")
        for record, kind in zip(records, by_type, strict=True)
    }


def _stated(table: HeadedTable, record: TableRecord, *, ac: bool) -> str:
    word = table.text(record, "kind").casefold()
    kind = word if word in KINDS else _by_words(word)
    if ac and word and not kind:
        hint = suggestion(word, KINDS) or f"; the kinds are {', '.join(KINDS)}"
        raise table.fault(record, "kind", f"unknown kind {word[:60]!r}{hint}")
    if not table.flag(record, "external", default=False):
        return kind
    if ac and kind not in ("", "grid"):
        raise table.fault(
            record, "kind", f"an external grid is of kind grid; give the {kind} a bus of its own"
        )
    return "grid"


def _by_words(text: str) -> str:
    if not text:
        return ""
    words = text.casefold().split()
    if len(words) < 3 and words[:1] and words[0] in _OF_WORD:
        return _OF_WORD[words[0]]
    pieces = words_of(text[:60])
    if any(word not in CONCEPTS for word in pieces):
        return ""
    concepts = {concept for word in pieces for concept in CONCEPTS[word]}
    if concepts - {*_OF_CONCEPT, "bus", "v"}:
        return ""
    kinds = {kind for concept, kind in _OF_CONCEPT.items() if concept in concepts}
    kinds -= {"generator"} if len(kinds) > 1 else set()
    return kinds.pop() if len(kinds) == 1 else ""


def _by_codes(types: list[str]) -> list[str]:
    """Kinds from bus type codes. The slack is 1 or 3, whichever occurs once, and a generator is 2."""
    codes = [_CODES.get(each, 0) for each in types]
    counts = Counter(codes)
    once = [code for code in codes if code in (1, 3) and counts[code] == 1]
    slack = once[0] if once else None
    return ["grid" if code == slack else "generator" if code == _PV_BUS and slack else "" for code in codes]
