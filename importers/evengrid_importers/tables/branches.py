"""The rows of lines and transformers as branches: their voltages, ratings and circuits."""

import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import lru_cache

from evengrid_grid.errors import GridError
from evengrid_grid.files.tables import TableRecord, is_blank
from evengrid_grid.notes import Caveat, listed
from evengrid_grid.schema import cables
from evengrid_grid.schema.building import build_part
from evengrid_grid.schema.circuit import circuit_of
from evengrid_grid.schema.lines import SiteLine
from evengrid_grid.schema.vector_group import vector_group_of
from evengrid_importers.parsed.net_tables import Element
from evengrid_importers.parsed.network import SourceBranch, SourceNetwork, spread_voltages
from evengrid_importers.parsed.two_port import TwoPort, base_ohm, coupling_of, kva_of
from evengrid_importers.tables.buses import BusList, is_a_branch
from evengrid_importers.tables.header import Column
from evengrid_importers.tables.table import HeadedTable

_LIKELY_TRANSFORMER_PU = (0.015, 0.3)
"""The short-circuit voltages that transformers are built with."""
_SAME_LEVEL = 0.15
"""A winding's rated voltage is within this share of its bus's nominal one."""


@dataclass(kw_only=True)
class BranchRow:
    table: HeadedTable
    record: TableRecord
    branch: SourceBranch
    more: "BranchRow | None" = None
    """The branch's row in a table of ratings or line types, for what its own row does not state."""

    def fault(self, name: str, cause: str) -> GridError:
        holder = self._holder(name)
        return holder.table.fault(holder.record, name, cause)

    def column(self, name: str) -> Column | None:
        return self._holder(name).table.column(name)

    def text(self, name: str) -> str:
        holder = self._holder(name)
        return holder.table.text(holder.record, name)

    def number(self, name: str, *, least: float = -math.inf) -> float | None:
        holder = self._holder(name)
        return holder.table.number(holder.record, name, least=least)

    def rating(self, name: str) -> float | None:
        holder = self._holder(name)
        return holder.table.rating(holder.record, name)

    @property
    def is_transformer(self) -> bool:
        """Whether the row has a transformer's nameplate. Without one, `rated_kva` is a plain rating."""
        return bool(self.column("vk_percent") and self.number("rated_kva"))

    @property
    def is_in_per_unit(self) -> bool:
        units = [column.unit for name in ("r_ohm", "x_ohm") if (column := self.column(name))]
        return bool(units) and all(unit and unit.kind in ("pu", "percent") for unit in units)

    @property
    def count(self) -> float:
        """The number of parallel circuits. Every other value in the row describes one of them."""
        return self.number("parallel", least=0) or 1.0

    @property
    def derating(self) -> float:
        return self.number("derating", least=0) or 1.0

    def ratings_kva(self) -> list[float]:
        return [kva for name in ("capacity_kva", "rated_kva") if (kva := self.rating(name))]

    def currents_a(self) -> Iterator[tuple[str, float]]:
        """Each current rating with its column. A standard cable's counts unless the row states one."""
        for name in ("max_a", "fuse_a"):
            if current_a := self.rating(name):
                yield name, current_a
        cable = self.standard_cable()
        if cable and cable.max_a and not self.rating("max_a"):
            yield "cable", cable.max_a

    def standard_cable(self) -> cables.CableType | None:
        return _standard_cable(self.text("cable")[:100])

    def whole(self, name: str, *, voltage_kv: float) -> float | None:
        """An impedance in ohms, a susceptance in siemens or a capacitance, of the whole length."""
        column = self.column(name)
        value = self.number(name)
        if not (value and column and column.unit):
            return value
        if column.unit.kind.endswith("/km"):
            length_m = self.number("length_m", least=0)
            if length_m is None:
                raise self.fault(
                    name, "is per length, and the row has none; name its column with --column H=length_m"
                )
            return value * length_m / 1000
        if column.unit.kind in ("pu", "percent"):
            ohm = base_ohm(voltage_kv) / (self.own_base_kva or self.table.base_kva(column))
            share = value / 100 if column.unit.kind == "percent" else value
            return share / ohm if name == "b_siemens" else share * ohm
        return value

    @property
    def own_base_kva(self) -> float | None:
        """A transformer's rating, if its impedance is in percent or in per unit of that.

        Where a system's base is given, per unit is of that, unless only its own gives a likely impedance.
        """
        ratings_kva = self.ratings_kva() if self.table.role == "transformers" else []
        column = self.column("x_ohm") or self.column("r_ohm")
        if not (ratings_kva and column and column.unit and self.is_in_per_unit):
            return None
        impedance_pu = math.hypot(self.number("r_ohm") or 0.0, self.number("x_ohm") or 0.0)
        least_pu, most_pu = _LIKELY_TRANSFORMER_PU
        if column.unit.kind == "percent":
            is_own = True
        elif self.table.has_base:
            by_system_pu = impedance_pu * ratings_kva[0] / self.table.base_kva(column)
            is_own = least_pu <= impedance_pu <= most_pu and not least_pu <= by_system_pu <= most_pu
        else:
            is_own = impedance_pu <= most_pu
        return ratings_kva[0] if is_own else None

    def _holder(self, name: str) -> "BranchRow":
        return (
            self.more
            if self.more and not self.table.text(self.record, name) and self.more.text(name)
            else self
        )


@lru_cache(maxsize=256)
def _standard_cable(name: str) -> cables.CableType | None:
    try:
        return cables.by_name(name) if name else None
    except ValueError:
        return None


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
    """Join each branch to its row in a table of ratings, by its ends, its type or its name."""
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


def note_own_bases(rows: list[BranchRow], notes: list[str]) -> None:
    for row in rows:
        column = row.column("x_ohm")
        if column and column.unit and column.unit.kind == "pu" and row.own_base_kva:
            note = f"{row.table.file.label}: per unit is taken as of each transformer's own rating"
            notes.append(
                Caveat(f"{note}, since --base-mva gives none a likely impedance")
                if row.table.has_base
                else note
            )


def assign_voltages(
    network: SourceNetwork, rows: list[BranchRow], *, given_kv: float | None, slack: int | None
) -> None:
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
    rated = [
        row
        for row in rows
        if _is_a_transformer(row) and all(row.number(name, least=0) for name in ("hv_kv", "lv_kv"))
    ]
    while rated := [row for row in rated if not all(_ends_kv(row, network))]:
        row = max(
            rated,
            key=lambda each: (any(_ends_kv(each, network)), slack in (each.branch.start, each.branch.end)),
        )
        _take_windings(row, network, given_kv=given_kv, slack=slack)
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


def _ends_kv(row: BranchRow, network: SourceNetwork) -> list[float]:
    return [network.nodes[node].voltage_kv for node in (row.branch.start, row.branch.end)]


def _take_windings(
    row: BranchRow, network: SourceNetwork, *, given_kv: float | None, slack: int | None
) -> None:
    """Give a transformer's buses its rated voltages, where the headings do not tell which end has which."""
    windings_kv = [row.number(name) or 0.0 for name in ("hv_kv", "lv_kv")]
    known_kv = _ends_kv(row, network)
    ends = [network.nodes[row.branch.start], network.nodes[row.branch.end]]

    def misfit(order: list[float]) -> float:
        return sum(abs(math.log(known / kv)) for known, kv in zip(known_kv, order, strict=True) if known)

    if any(known_kv):
        windings_kv = min(windings_kv, windings_kv[::-1], key=misfit)
    elif slack == row.branch.end:
        windings_kv.sort()
    for node, winding_kv in zip(ends, windings_kv, strict=True):
        is_given = given_kv and math.isclose(given_kv, winding_kv, rel_tol=_SAME_LEVEL)
        node.voltage_kv = node.voltage_kv or (is_given and given_kv) or winding_kv
    sides = " and ".join(f"{node.element} is at {node.voltage_kv:g} kV" for node in ends)
    network.notes.append(f"by the transformer's rated voltages, {sides}")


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
    """A branch's lossless capacity: its lowest rating, unless it states a capacity in kW."""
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
    if row.is_in_per_unit and not (row.table.has_base or row.own_base_kva):
        return None
    row.number("x_ohm", least=0)
    return coupling_of(
        base_kw=row.count * base_ohm(voltage_kv), reactance=row.whole("x_ohm", voltage_kv=voltage_kv)
    )


def _is_a_transformer(row: BranchRow) -> bool:
    return row.is_transformer or row.table.role == "transformers"


def _is_a_cable(row: BranchRow, *, ac: bool) -> bool:
    """Whether both ends have one voltage. Without --ac, a row with only a capacity may be a transformer."""
    if _is_a_transformer(row):
        return False
    return ac or any(row.currents_a()) or any(row.text(name) for name in ("vn_kv", "x_ohm", "length_m"))


_NAMEPLATE = ("rated_kva", "vk_percent", "vkr_percent", "ratio", "pfe_kw", "i0_percent", "hv_kv", "lv_kv")
_METALS = {"kupfer": "copper", "cuivre": "copper", "cobre": "copper", "aluminio": "aluminium"}
_TAP_RANGE = (0.5, 2.0)


def port_of(row: BranchRow, network: SourceNetwork) -> TwoPort:
    start = network.nodes[row.branch.start]
    end = network.nodes[row.branch.end]
    voltages = f"{start.element} at {start.voltage_kv:g} kV and {end.element} at {end.voltage_kv:g} kV"
    is_level = math.isclose(start.voltage_kv, end.voltage_kv)
    if row.is_transformer and is_level:
        raise row.fault(
            "rated_kva", f"a transformer joins {voltages}; a cable's rating goes under max_a or capacity_kva"
        )
    if not (row.is_transformer or is_level or row.is_in_per_unit):
        raise row.fault(
            "rated_kva", f"a line joins {voltages}; a transformer takes rated_kva, vk_percent and vkr_percent"
        )
    ratings_kva = row.ratings_kva()
    for name, current_a in row.currents_a():
        if not is_level:
            raise row.fault(name, "a transformer's ends differ in current; rate it in kVA")
        ratings_kva.append(kva_of(current_a=current_a, voltage_kv=start.voltage_kv))
    port = _circuit(row, network, start_kv=start.voltage_kv, end_kv=end.voltage_kv)
    port = replace(port, rated_kva=min(ratings_kva) * row.derating if ratings_kva else None)
    return replace(port, parallel=int(row.count)) if row.count.is_integer() else port.scaled(row.count)


def _circuit(row: BranchRow, network: SourceNetwork, *, start_kv: float, end_kv: float) -> TwoPort:
    low_kv = min(start_kv, end_kv)
    keys = _nameplate(row) if row.is_transformer else _cable(row, network, voltage_kv=low_kv)
    is_a_switch = row.table.role == "switches" and keys.keys() == {"max_a"}
    if is_a_switch or keys.get("r_ohm") == keys.get("x_ohm") == 0:
        return TwoPort(series_pu=0j)
    zero_keys = _zero_sequence(row, voltage_kv=low_kv) if network.keeps_phases else {}
    try:  # it is stated and checked as in a site's file
        line = build_part(SiteLine, {"from": "start", "to": "end"} | keys | zero_keys)
    except GridError as error:
        raise row.fault(str(error.path[0]) if error.path else "", error.cause) from None
    if row.is_transformer:
        circuit = circuit_of(line, from_kv=start_kv, to_kv=end_kv, frequency_hz=network.frequency_hz)
    else:
        circuit = circuit_of(line, from_kv=low_kv, to_kv=low_kv, frequency_hz=network.frequency_hz)
    ohm = base_ohm(low_kv)
    ratio = circuit.ratio if row.is_transformer else _tap(row)
    port = TwoPort(
        series_pu=circuit.series_ohm / ohm,
        zero_pu=circuit.zero_ohm / ohm if zero_keys else None,
        shunt_pu=circuit.shunt_siemens * ohm,
        ratio=ratio,
    )
    return port if circuit.from_is_high else port.flipped()


def _zero_sequence(row: BranchRow, *, voltage_kv: float) -> dict[str, float]:
    """The row's r0_ohm and x0_ohm, where it states them in a known unit."""
    stated = (name for name in ("r0_ohm", "x0_ohm") if (column := row.column(name)) and column.unit)
    ohms = {name: ohm for name in stated if (ohm := row.whole(name, voltage_kv=voltage_kv)) is not None}
    return ohms if any(ohms.values()) else {}


def read_vector_groups(rows: list[BranchRow], network: SourceNetwork) -> None:
    """Read the transformers' vector groups. Only an unbalanced site needs them, and refuses a wrong one."""
    for row in rows if network.keeps_phases else ():
        if not is_blank(text := row.text("vector_group")):
            try:
                row.branch.vector_group = str(vector_group_of(text[:20]))
            except ValueError as error:
                if network.is_unbalanced:
                    raise row.fault("vector_group", str(error)) from None


def _nameplate(row: BranchRow) -> dict[str, object]:
    """A transformer's nameplate keys, without the zeros that a spreadsheet has where none applies."""
    numbers = {name: row.number(name) for name in _NAMEPLATE}
    if 0 < (numbers["hv_kv"] or 0) < (numbers["lv_kv"] or 0):  # the primary of one that steps up
        numbers |= {"hv_kv": numbers["lv_kv"], "lv_kv": numbers["hv_kv"]}
    return {name: value for name, value in numbers.items() if value or (value == 0 and name == "vkr_percent")}


def _cable(row: BranchRow, network: SourceNetwork, *, voltage_kv: float) -> dict[str, object]:
    """A cable's keys in a site's file: from its ohms, or else its name, or else its cross-section."""
    keys: dict[str, object] = {"max_a": 1}  # its rating is read apart, since the options may supply it
    siemens = row.whole("b_siemens", voltage_kv=voltage_kv) or 0.0
    if c_nf := row.whole("c_nf", voltage_kv=voltage_kv) or 1e9 * siemens / (math.tau * network.frequency_hz):
        keys["c_nf"] = c_nf
    ohms = {
        name: value
        for name in ("r_ohm", "x_ohm")
        if (value := row.whole(name, voltage_kv=voltage_kv)) is not None
    }
    cable = row.column("cable")
    is_named = row.standard_cable() or (
        row.text("cable") and cable and cable.is_own and not row.number("mm2")
    )
    if any(ohms.values()) or not (is_named or row.number("mm2")):
        return keys | ohms
    if length_m := row.number("length_m"):
        keys["length_m"] = length_m
    if is_named:
        return keys | {"cable": row.text("cable")}
    metal = row.text("metal")
    if not metal:
        cause = "a cable without a metal counts as aluminium, which drops more voltage than copper"
        network.notes.append(Caveat(f"{row.table.file.label}: {cause}; state it in a column metal"))
    return keys | {"mm2": row.number("mm2"), "metal": _METALS.get(metal.casefold(), metal or "aluminium")}


def _tap(row: BranchRow) -> float:
    """The tap ratio at the branch's start, where 0 means none as in MATPOWER."""
    ratio = row.number("ratio") or 1.0
    low, high = _TAP_RANGE
    if not low <= ratio <= high:
        raise row.fault("ratio", f"must be near 1, such as 1.025, not {ratio:g}")
    return ratio
