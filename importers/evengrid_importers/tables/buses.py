"""The buses of the tables, the bus that a cell names, and the one at which the public grid feeds."""

import re
from collections import Counter

from evengrid_grid.errors import GridError, suggestion
from evengrid_grid.files.tables import TableRecord, composed, is_blank
from evengrid_grid.names import id_fault
from evengrid_grid.notes import Caveat
from evengrid_importers.options import ImportOptions
from evengrid_importers.parsed.net_tables import Element
from evengrid_importers.parsed.network import SourceNetwork, SourceNode, SourceUnit
from evengrid_importers.tables.header import Column
from evengrid_importers.tables.headings import IDS, LOADS
from evengrid_importers.tables.table import HeadedTable
from evengrid_importers.tables.words import folded

_TOTAL = re.compile(r"(grand )?(totals?|totale|totaal|sum|summe|gesamt|suma|somme|итого|合计)( \w+)?\W*")
_WHOLE = re.compile(r"(?P<digits>\d+)[.,]0+")


class BusList:
    def __init__(
        self, network: SourceNetwork, *, buses: HeadedTable | None, branches: list[HeadedTable]
    ) -> None:
        self._network = network
        self._nodes: dict[str, int] = {}
        self._loosely: dict[str, int | None] = {}
        rows = [
            (table, record)
            for table in branches
            for record in table.sheet.records
            if is_a_branch(table, record)
        ]
        starts = [table.text(record, "from") for table, record in rows]
        ends = [table.text(record, "to") for table, record in rows]
        self._wired = set(map(_loose, starts + ends))
        if buses:
            self._add_rows(buses)
            # A table of the loaded buses often leaves out the substation.
            missing = {name for name in starts if self.named(name) is None}
            is_only_a_start = len(missing) == 1 and not missing.intersection(ends)
            if is_only_a_start and self._wired >= self._loosely.keys() and not buses.with_values("external"):
                network.notes.append(f"bus {min(missing)} is only in the lines table")
                self._add(missing.pop())
            return
        for pair in zip(starts, ends, strict=True):
            for name in pair:
                if not is_blank(name) and composed(_whole(name)) not in self._nodes:
                    self._add(_whole(name))

    def choose_key(self, table: HeadedTable) -> None:
        """Of columns such as `No.`, `Bus` and `Name`, the one that the lines refer to becomes `bus`."""
        candidates = table.all_of(*IDS)
        if table.role == "buses" and not table.sheet.header.cells[0]:  # a data frame's index
            candidates.append(Column(position=0, heading="", name="name", unit=None))
            table.add(candidates[-1])

        def merit(column: Column) -> tuple[float, ...]:
            """How well a column serves as the key, with the weightiest criterion first."""
            known = sum(_loose(cell) in self._wired for cell in table.sheet.filled(column.position))
            is_bus = column.name == "bus"
            if table.role != "buses":  # whose rows may be numbered just like buses
                return (column.is_chosen, is_bus, known)
            return (
                column.is_chosen,
                known,
                column.heading.casefold() == "id",
                is_bus,
                column.name == "number",
            )

        best = max(candidates, key=merit)
        for column in candidates:
            name = "bus" if column is best else "name" if column.name == "name" else "ignore"
            table.change(
                column, Column(position=column.position, heading=column.heading, name=name, unit=None)
            )
        table.sheet.records[:] = [each for each in table.sheet.records if not table.is_spare(each)]
        totals = [each for each in table.sheet.records if self._is_a_total(each)]
        for record in totals:
            self._network.notes.append(
                f"{table.file.label}: row {record.line} is a total, and is passed over"
            )
            table.sheet.records.remove(record)

    def node(self, table: HeadedTable, record: TableRecord, name: str) -> int:
        bus = table.text(record, name)
        found = self.named(bus)
        if found is None:
            cause = f"unknown bus {bus[:80]!r}{suggestion(bus[:80], self._nodes)}" if bus else "names no bus"
            raise table.fault(record, name, cause)
        return found

    def named(self, bus: str) -> int | None:
        """The node with this name, also in another case or written as 7.0 if that is unambiguous."""
        return self._nodes.get(composed(bus), self._loosely.get(_loose(bus)))

    def _add_rows(self, buses: HeadedTable) -> None:
        self.choose_key(buses)
        records = buses.sheet.records
        if not records:
            raise buses.sheet.header_fault("there are no buses below the header")
        times = Counter[str]()
        for record in records:
            bus = buses.text(record, "bus")
            times[composed(bus)] += 1
            if not bus or times[composed(bus)] > 1:
                hint = f"; if each row is a load, add --table '{buses.file.label}=loads'"
                cause = f"bus {bus[:80]!r} is repeated{hint if buses.all_of(*LOADS) else ''}"
                raise buses.fault(record, "bus", cause if bus else "an id cannot be empty")
            self._add(bus)

    def _add(self, bus: str) -> None:
        node = len(self._network.nodes)
        self._nodes[composed(bus)] = node
        self._loosely[_loose(bus)] = None if _loose(bus) in self._loosely else node
        # A name that is unfit for an id is made into one later, with a note.
        element = Element("bus", node + 1, bus) if id_fault(bus) else Element("bus", bus)
        self._network.nodes.append(SourceNode(element))

    def _is_a_total(self, record: TableRecord) -> bool:
        return is_a_total(record) and _loose(next(filter(None, record.cells))) not in self._wired


def is_a_total(record: TableRecord) -> bool:
    return bool(_TOTAL.fullmatch(folded(next(filter(None, record.cells), ""))))


def is_a_branch(table: HeadedTable, record: TableRecord) -> bool:
    """Whether a row is a branch, and no root without parent, total, spare row or rest of a longer table."""
    has_start = not is_blank(table.text(record, "from"))
    has_end = not is_blank(table.text(record, "to"))
    if has_start and has_end:
        return True
    is_the_root = has_end and any(
        each.heading.casefold().startswith(("parent", "upstream")) for each in table.all_of("from")
    )
    is_the_rest = table.column("bus") and not (has_start or has_end)
    return not (is_the_root or is_the_rest or is_a_total(record) or table.is_spare(record))


def _whole(name: str) -> str:
    """The name without the ".0" with which pandas saves whole numbers in a column that has a gap."""
    match = _WHOLE.fullmatch(name)
    return match["digits"] if match else name


def _loose(name: str) -> str:
    return composed(_whole(name)).casefold()


def add_the_mains(
    network: SourceNetwork, buses: BusList, options: ImportOptions, *, may_be_an_island: bool
) -> None:
    """Connect the public grid if the tables mark none, unless they supply themselves as an island."""
    if options.slack is not None:
        node = buses.named(options.slack)
        if node is None:
            names = [_name(network, i) for i in range(len(network.nodes))]
            raise GridError(f"--slack: unknown bus {options.slack!r}{suggestion(options.slack, names)}")
        marked = [unit for unit in network.units if unit.kind == "external"]
        if marked and all(unit.node != node for unit in marked):
            cause = f"the tables mark bus {_name(network, marked[0].node)} as the external grid"
            raise GridError(f"--slack: {cause}; to overrule that, add --column HEADING=ignore")
        if not marked:
            _connect(network, node)
        return
    supplied = {unit.node for unit in network.units if unit.kind != "load"}
    supplied |= {node for bus in options.suppliers if (node := buses.named(bus)) is not None}
    if options.island or any(unit.kind == "external" for unit in network.units):
        return
    if supplied and may_be_an_island:
        return
    root = _root(network)
    if root is None and not supplied:
        raise GridError(
            "nothing supplies this grid; name the bus of the public grid with --slack BUS, "
            "or add a supplier with --supplier BUS=KW"
        )
    if root is None or (root in supplied and not _has_only_fixed_infeed(network, root, options)):
        if not options.suppliers:
            cause = "no bus is marked as the external grid, so this is an island"
            network.notes.append(Caveat(f"{cause}; if it is none, add --slack BUS"))
        return
    _connect(network, root)
    name = _name(network, root)
    network.notes.append(
        Caveat(
            f"no bus is marked as the external grid, so it is put at bus {name}, where the lines start; "
            f"confirm that with --slack '{name}', or name another"
        )
    )


def _has_only_fixed_infeed(network: SourceNetwork, root: int, options: ImportOptions) -> bool:
    """Whether the root has only infeed such as rooftop PV, which cannot be what supplies the feeder."""
    if _name(network, root) in options.suppliers:
        return False
    return all(unit.max_kw is None or unit.kind == "pv" for unit in network.units if unit.node == root)


def _root(network: SourceNetwork) -> int | None:
    """The one bus that no closed line runs to."""
    ends = {branch.end for branch in network.branches if branch.closed}
    roots = [node for node in range(len(network.nodes)) if node not in ends]
    return roots[0] if len(roots) == 1 else None


def _connect(network: SourceNetwork, node: int) -> None:
    element = Element("grid at" if network.ac else "supplier at", _name(network, node))
    network.units.insert(0, SourceUnit(element=element, node=node, kind="external", p_kw=None))


def _name(network: SourceNetwork, node: int) -> str:
    element = network.nodes[node].element
    return element.name or str(element.key)
