"""The loads of every table that has any, added up by bus."""

import math
from collections import defaultdict

from evengrid_grid.files.tables import TableRecord
from evengrid_grid.notes import Caveat, in_kw, listed
from evengrid_grid.phases import PhaseName
from evengrid_importers.parsed.network import SourceNetwork, SourceNode
from evengrid_importers.tables.buses import BusList, is_a_branch, is_a_total
from evengrid_importers.tables.headings import LOADS
from evengrid_importers.tables.phases import named_phases
from evengrid_importers.tables.roles import BRANCH_ROLES
from evengrid_importers.tables.table import HeadedTable

_Parts = dict[PhaseName | None, complex]
"""A load's part on each phase, and under None its balanced part."""


def add_loads(network: SourceNetwork, tables: list[HeadedTable], buses: BusList) -> None:
    counted: dict[str, dict[int, complex]] = {}
    for table in tables:
        parts_kva = _loads_kva(table, buses, network)
        loads_kva = {node: sum(parts.values(), 0j) for node, parts in parts_kva.items()}
        _check_sign(table, loads_kva, network.notes)
        duplicate = next((label for label, other in counted.items() if _are_alike(other, loads_kva)), None)
        if duplicate:
            network.notes.append(
                Caveat(f"{table.file.label} has the same loads as {duplicate}, so they count once")
            )
            loads_kva = {
                node: 1j * kva.imag for node, kva in loads_kva.items() if not counted[duplicate][node].imag
            }
        elif any(kva.real for kva in loads_kva.values()):
            counted[table.file.label] = loads_kva
        for node, kva in loads_kva.items():
            network.nodes[node].load_kw += kva.real
            network.nodes[node].load_kvar += kva.imag
        for node, parts in parts_kva.items() if network.keeps_phases else ():
            _place_on_phases(network.nodes[node], parts, is_duplicate=bool(duplicate))
    if len(counted) > 1:
        sums = [f"{in_kw(sum(loads.values()).real)} in {label}" for label, loads in counted.items()]
        remedy = "leave some out with --column 'TABLE:HEADING=ignore'"
        network.notes.append(Caveat(f"the loads of several tables are added: {listed(sums)}; {remedy}"))


def _place_on_phases(node: SourceNode, parts_kva: _Parts, *, is_duplicate: bool) -> None:
    """Say which part of a node's load is on single phases. Three equal parts are a balanced load."""
    by_phase_kva = {phase: kva for phase, kva in parts_kva.items() if phase and kva}
    is_even = len(by_phase_kva) == 3 and len(set(by_phase_kva.values())) == 1
    if not (is_even or (is_duplicate and node.phase_loads_kva)):
        for phase, kva in by_phase_kva.items():
            node.phase_loads_kva[phase] = node.phase_loads_kva.get(phase, 0j) + kva


def _loads_kva(table: HeadedTable, buses: BusList, network: SourceNetwork) -> dict[int, _Parts]:
    if not table.with_values(*LOADS, "load_kvar"):
        return {}
    beside_lines = table.role in BRANCH_ROLES
    at = "to" if beside_lines and not table.column("bus") else "bus"
    loads_kva: dict[int, _Parts] = defaultdict(lambda: defaultdict(complex))
    repeated = []
    for record in table.sheet.records:
        if beside_lines and is_a_total(record) and not is_a_branch(table, record):
            continue
        parts_kva = _parts_kva(table, record, network)
        if any(parts_kva.values()) and (table.role != "loads" or table.is_closed(record)):
            node = buses.node(table, record, at)
            repeated += [table.text(record, at)] if beside_lines and node in loads_kva else []
            for phase, kva in parts_kva.items():
                loads_kva[node][phase] += kva
    label = table.file.label
    if table.role == "loads" and (
        empty := [str(each.line) for each in table.sheet.records if _is_empty(table, each)]
    ):
        network.notes.append(Caveat(f"{label}: these rows state no load, and count as 0: {listed(empty, 6)}"))
    if repeated:
        network.notes.append(
            Caveat(f"{label}: several rows give a load for bus {listed(repeated, 4)}; they are added")
        )
    return dict(loads_kva)


def _check_sign(table: HeadedTable, loads_kva: dict[int, complex], notes: list[str]) -> None:
    if loads_kva and all(kva.real < 0 for kva in loads_kva.values()) and table.column("load_kw"):
        heading = table.all_of("load_kw")[0].heading
        cause = f"{heading!r} is negative throughout, and so feeds in"
        remedy = f"if it consumes, add --column '{heading}=injection'"
        notes.append(Caveat(f"{table.file.label}: {cause}; {remedy}"))


def _parts_kva(table: HeadedTable, record: TableRecord, network: SourceNetwork) -> _Parts:
    parts_kva: _Parts = {phase: _load_kva(table, record, network, phase) for phase in (None, *table.phases)}
    if parts_kva[None] and network.keeps_phases and (phases := named_phases(table, record, network.notes)):
        share_kva = parts_kva.pop(None) / len(phases)
        parts_kva |= {phase: parts_kva.get(phase, 0j) + share_kva for phase in phases}
    return parts_kva


def _load_kva(
    table: HeadedTable, record: TableRecord, network: SourceNetwork, phase: PhaseName | None
) -> complex:
    load_kw = _drawn(table, record, "kw", phase)
    load_kvar = _drawn(table, record, "kvar", phase) if network.ac or load_kw is None else 0.0
    if load_kvar is None and table.phases and table.number(record, "load_kvar"):
        load_kvar = 0.0  # the row states it in another column, so the power factor must not add to that
    size_kva = table.part(record, "load_kva", phase) if load_kw is None or load_kvar is None else None
    factor = _power_factor(table, record) if size_kva or (load_kw and load_kvar is None) else None
    if load_kw is None and size_kva:
        if factor is None and load_kvar is None:
            network.notes.append(
                Caveat(f"{table.file.label}: loads in kVA without a power factor count as kW")
            )
        load_kw = size_kva * factor if factor else _other_side(size_kva, load_kvar or 0.0)
    if load_kw and load_kvar is None:
        load_kvar = _other_side(load_kw / factor if factor else size_kva or 0.0, load_kw)
    scaling = table.number(record, "scaling")
    return complex(load_kw or 0.0, load_kvar or 0.0) * (1.0 if scaling is None else scaling)


def _is_empty(table: HeadedTable, record: TableRecord) -> bool:
    return not any(record.cells[column.position] for column in table.all_of(*LOADS))


def _drawn(table: HeadedTable, record: TableRecord, unit: str, phase: PhaseName | None) -> float | None:
    load = table.part(record, f"load_{unit}", phase)
    injection = table.part(record, f"injection_{unit}", phase)
    return load if load is not None or injection is None else -injection


def _power_factor(table: HeadedTable, record: TableRecord) -> float | None:
    factor = table.number(record, "power_factor", least=0)
    if factor and factor > 1:
        raise table.fault(record, "power_factor", f"must be at most 1, such as 0.95, not {factor:g}")
    return factor or None


def _other_side(size_kva: float, side: float) -> float:
    return math.copysign(math.sqrt(max(size_kva**2 - side**2, 0.0)), size_kva)


def _are_alike(one: dict[int, complex], other: dict[int, complex]) -> bool:
    return one.keys() == other.keys() and all(math.isclose(one[node].real, other[node].real) for node in one)
