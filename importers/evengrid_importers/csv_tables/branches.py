"""The branches of the tables, the voltage of their buses, and their ratings in the lossless model."""

import math
from collections import Counter

from evengrid_grid.errors import GridError
from evengrid_grid.files.tables import TableRecord
from evengrid_grid.notes import Caveat, listed
from evengrid_importers.csv_tables.branch_rows import BranchRow
from evengrid_importers.csv_tables.bus_list import BusList, is_a_branch
from evengrid_importers.csv_tables.columns import HeadedTable
from evengrid_importers.element import Element
from evengrid_importers.network import SourceBranch, SourceNetwork
from evengrid_importers.ratings import coupling_of
from evengrid_importers.two_port import base_ohm, kva_of
from evengrid_importers.voltage_levels import spread_voltages

GIVE_THE_VOLTAGE = "give it in kV, line to line, with --voltage-kv or in a column vn_kv"


def branch_rows(tables: list[HeadedTable], buses: BusList) -> list[BranchRow]:
    rows = []
    for table in tables:
        label = "row" if table is tables[0] else f"{table.file.name} row"
        for record in table.sheet.records:
            if not is_a_branch(table, record):
                continue
            start = buses.node(table, record, "from")
            end = buses.node(table, record, "to")
            if start == end:
                raise table.fault(record, "to", f"the line joins bus {table.text(record, 'to')!r} to itself")
            branch = SourceBranch(
                element=Element(label, record.line, table.text(record, "line")),
                start=start,
                end=end,
                capacity_kw=None,
                coupling_kw=None,
                closed=table.is_closed(record),
            )
            rows.append(BranchRow(table=table, record=record, branch=branch))
    return rows


def join_ratings(rows: list[BranchRow], ratings: HeadedTable, notes: list[str]) -> None:
    """By their ends, by their type, or by their name."""
    by_ends = bool(ratings.column("from") and ratings.column("to"))
    key_name = "cable" if ratings.column("cable") else "line"

    def ends(table: HeadedTable, record: TableRecord) -> str:
        return "\n".join(sorted(table.text(record, end).casefold() for end in ("from", "to")))

    records: dict[str, TableRecord] = {}
    for record in ratings.sheet.records:
        key = ends(ratings, record) if by_ends else ratings.text(record, key_name).casefold()
        if key and records.setdefault(key, record) is not record:
            raise ratings.fault(
                record, "to" if by_ends else key_name, "an earlier row is for the same line or type"
            )
    for row in rows:
        names = ("cable", "line") if key_name == "line" else ("cable",)
        keys = [ends(row.table, row.record)] if by_ends else [row.text(name).casefold() for name in names]
        if found := next((records[key] for key in keys if key in records), None):
            row.more = BranchRow(table=ratings, record=found, branch=row.branch)
    if not any(row.more for row in rows):
        notes.append(
            Caveat(f"{ratings.file.label} is not used, since no line has the ends, type or name of a row")
        )


def settle_voltages(network: SourceNetwork, rows: list[BranchRow], *, given_kv: float | None) -> None:
    nodes = network.nodes
    cables = []
    for row in rows:
        ends = (nodes[row.branch.start], nodes[row.branch.end])
        for node, name in zip(ends, ("hv_kv", "lv_kv"), strict=True):
            is_sided = any(
                each.heading.casefold().startswith(("hv", "high", "prim"))
                for each in row.table.all_of("from")
            )
            node.voltage_kv = node.voltage_kv or (is_sided and row.number(name, least=0)) or 0.0
        if not _is_a_cable(row, ac=network.ac):
            continue
        cables.append(row.branch)
        for node in ends if (voltage_kv := row.number("vn_kv", least=0)) else ():
            node.voltage_kv = node.voltage_kv or voltage_kv or 0.0
            if network.ac and voltage_kv and not math.isclose(node.voltage_kv, voltage_kv):
                raise row.fault(
                    "vn_kv", f"is {voltage_kv:g} kV, but {node.element} is at {node.voltage_kv:g} kV"
                )
    spread_voltages(nodes, cables)
    if given_kv is None:
        return
    if all(node.voltage_kv for node in nodes) and not any(
        math.isclose(node.voltage_kv, given_kv) for node in nodes
    ):
        raise GridError(
            "--voltage-kv differs from the tables' own voltages; overrule those with --column HEADING=ignore"
        )
    for row in rows:
        if _is_a_transformer(row) and not (
            nodes[row.branch.start].voltage_kv or nodes[row.branch.end].voltage_kv
        ):
            raise row.fault(
                "", "--voltage-kv cannot hold on both sides of a transformer; state one in a column vn_kv"
            )
    for node in nodes:
        node.voltage_kv = node.voltage_kv or given_kv


def rate_without_losses(network: SourceNetwork, rows: list[BranchRow]) -> None:
    side_by_side = Counter(frozenset((row.branch.start, row.branch.end)) for row in rows if row.branch.closed)
    passed_over = []
    for row in rows:
        branch = row.branch
        ends_kv = [network.nodes[node].voltage_kv for node in (branch.start, branch.end)]
        voltage_kv = row.number("vn_kv", least=0) or min(ends_kv)
        branch.capacity_kw = _capacity_kw(row, voltage_kv)
        branch.coupling_kw = row.number("coupling_kw", least=0) or _coupling_kw(row, voltage_kv)
        if branch.coupling_kw is None and (column := row.column("x_ohm")) and row.number("x_ohm"):
            if side_by_side[frozenset((branch.start, branch.end))] > 1:
                cause = (
                    "divides the flow between parallel lines, so it needs its unit, "
                    "and the voltage or the base"
                )
                raise row.fault("x_ohm", f"{cause}; add --units, and --voltage-kv or --base-mva")
            passed_over.append(repr(column.heading))
    if passed_over:
        headings = listed(list(dict.fromkeys(passed_over)))
        network.notes.append(
            f"{headings} is not used, for want of its unit or the voltage; no steady flow depends on it"
        )


def _capacity_kw(row: BranchRow, voltage_kv: float) -> float | None:
    """The lowest rating counts, but a capacity in kW is the model's own and stands."""
    ratings_kw = row.ratings_kva()
    capacity = row.column("capacity_kva")
    is_final = capacity and capacity.unit and capacity.unit.kind == "kw" and row.rating("capacity_kva")
    if is_final:
        ratings_kw = ratings_kw[:1]
    for name, current_a in () if is_final else row.currents_a():
        if not voltage_kv:
            raise row.fault(name, f"a rating in amperes needs the voltage; {GIVE_THE_VOLTAGE}")
        ratings_kw.append(kva_of(current_a=current_a, voltage_kv=voltage_kv))
    return min(ratings_kw) * row.count * row.derating if ratings_kw else None


def _coupling_kw(row: BranchRow, voltage_kv: float) -> float | None:
    if row.is_transformer and (vk_percent := row.number("vk_percent", least=0)):
        return row.count * (row.number("rated_kva") or 0.0) * 100 / vk_percent
    if row.is_in_per_unit:
        voltage_kv = voltage_kv or 1.0  # it cancels
    column = row.column("x_ohm")
    length = row.column("length_m")
    if not (voltage_kv and column and column.unit):
        return None
    if column.unit.kind == "ohm/km" and not (length and length.unit):
        return None
    if row.is_in_per_unit and not row.table.has_base:
        return None
    row.number("x_ohm", least=0)
    return coupling_of(
        base_kw=row.count * base_ohm(voltage_kv), reactance=row.whole("x_ohm", voltage_kv=voltage_kv)
    )


def _is_a_transformer(row: BranchRow) -> bool:
    return row.is_transformer or row.table.role == "transformers"


def _is_a_cable(row: BranchRow, *, ac: bool) -> bool:
    """Without --ac, a row with nothing but a capacity may be a transformer."""
    if _is_a_transformer(row):
        return False
    return ac or any(row.currents_a()) or any(row.text(name) for name in ("vn_kv", "x_ohm", "length_m"))
