"""A grid's tables as a `SourceNetwork`."""

import re

from evengrid_grid.errors import GridError
from evengrid_grid.files.tables import plain_key
from evengrid_grid.notes import listed
from evengrid_importers.formats import ImportSource
from evengrid_importers.parsed.network import SourceNetwork
from evengrid_importers.parsed.plausibility import check_magnitudes
from evengrid_importers.tables import branches
from evengrid_importers.tables import sign_convention as sign_convention
from evengrid_importers.tables.branches import port_of
from evengrid_importers.tables.buses import BusList, add_the_mains
from evengrid_importers.tables.column_options import ColumnOptions
from evengrid_importers.tables.column_units import refuse_without_units, resolve_units
from evengrid_importers.tables.discovery import find_tables, shape_of
from evengrid_importers.tables.headings import LOADS
from evengrid_importers.tables.loads import add_loads
from evengrid_importers.tables.phases import resolve_phases
from evengrid_importers.tables.plausibility import (
    check_column_ranges,
    refuse_volts_as_kilovolts,
    report_unused,
)
from evengrid_importers.tables.roles import BRANCH_ROLES, DEVICE_ROLES, ROLES
from evengrid_importers.tables.suppliers import add_suppliers, kinds_by_line
from evengrid_importers.tables.table import HeadedTable

_IMPEDANCES = ("r_ohm", "x_ohm", "mm2", "cable", "vk_percent")
_OWN_HEADING = re.compile(r"(load|demand|p|min|max)(_l[123])?_[km]?w")
_ROLE_IN_A_NAME = re.compile(r"(?i)[-_. ]*(bus(es)?|(?<![a-z])(nodes?|lines?|branch(es)?)(?![a-z]))[-_. ]*")


def read_tables(source: ImportSource) -> SourceNetwork:
    return _Tables(source).network()


class _Tables:
    def __init__(self, source: ImportSource) -> None:
        self._options = source.options
        self._column_options = ColumnOptions(source.options)
        self._selection = find_tables(source, self._column_options)
        self._all = [
            HeadedTable(
                each.file,
                shape_of(each.role),
                role=each.role,
                column_options=self._column_options,
                options=source.options,
            )
            for each in sorted(self._selection.used, key=lambda each: ROLES.index(each.role))
        ]
        self._column_options.refuse_unused(
            [cell for table in self._all for cell in table.sheet.header.cells if cell]
        )
        if len(self._of("buses")) > 1:
            raise GridError(
                "--table names several tables of buses; give all but one another role, such as loads"
            )
        self._buses = next(iter(self._of("buses")), None)
        self._network = SourceNetwork(
            name=self._name(),
            is_hand_written=True,
            ac=source.options.ac,
            keeps_phases=source.options.keeps_phases,
        )
        self._notes = self._network.notes
        self._notes.append(f"read {listed([f'{table.role} from {table.file.label}' for table in self._all])}")
        self._notes.append("the tables state no frequency: 50 Hz")
        source.notes += [note for table in self._all for note in table.file.notes]

    def network(self) -> SourceNetwork:
        network = self._network
        buses = BusList(network, buses=self._buses, branches=self._of(*BRANCH_ROLES))
        if not network.nodes:
            raise self._all[0].sheet.header_fault("there are no lines below the header")
        for table in self._of("loads", *DEVICE_ROLES):
            buses.choose_key(table)
        kinds = {table: kinds_by_line(table, ac=network.ac) for table in self._of("buses", *DEVICE_ROLES)}
        self._resolve_columns(kinds)
        rows = branches.branch_rows(self._of(*BRANCH_ROLES), buses)
        network.branches = [row.branch for row in rows]
        for table in self._of("ratings"):
            branches.join_ratings(rows, table, self._notes)
        self._read_buses()
        add_loads(network, self._of("buses", "loads", *BRANCH_ROLES), buses)
        for table, kind_of in kinds.items():
            add_suppliers(network, table, kinds=kind_of, buses=buses)
        refuse_volts_as_kilovolts(network, self._all)
        slack = buses.named(self._options.slack or "")
        branches.assign_voltages(network, rows, given_kv=self._options.voltage_kv, slack=slack)
        branches.note_own_bases(rows, self._notes)
        if network.ac:
            self._require_impedances()
            self._require_voltages()
            for row in rows:
                row.branch.port = port_of(row, network)
            branches.read_vector_groups(rows, network)
        else:
            branches.rate_without_losses(network, rows)
        for table in self._of(*BRANCH_ROLES, "ratings"):
            check_column_ranges(table, self._notes)
        report_unused(network, self._all, self._selection.unread, self._options)
        add_the_mains(network, buses, self._options, may_be_an_island=self._uses_native_headings())
        check_magnitudes(network, remedy="State a column's unit with --column HEADING=UNIT")
        return network

    def _of(self, *roles: str) -> list[HeadedTable]:
        return [table for table in self._all if table.role in roles]

    def _resolve_columns(self, kinds: dict[HeadedTable, dict[int, str]]) -> None:
        for table in self._all:
            sign_convention.resolve_by_role(table)
            table.keep_the_clearest()
            resolve_units(table, self._column_options, self._notes)
        if self._buses:
            has_loads = any(table.with_values(*LOADS) for table in self._all if table is not self._buses)
            sign_convention.resolve_at_buses(
                self._buses, kinds[self._buses], has_loads_elsewhere=has_loads, notes=self._notes
            )
        has_loads = any(table.with_values(*LOADS) for table in self._of("buses", "loads"))
        for table in self._of(*BRANCH_ROLES):
            sign_convention.resolve_beside_branches(table, has_loads_elsewhere=has_loads, notes=self._notes)
        refuse_without_units(self._all, ac=self._network.ac)
        for table in self._all:
            resolve_phases(table, self._network)

    def _read_buses(self) -> None:
        buses = self._buses
        if buses is None:
            return
        wired = {node for branch in self._network.branches for node in (branch.start, branch.end)}
        for i, (node, record) in enumerate(zip(self._network.nodes, buses.sheet.records, strict=False)):
            if i not in wired and len(self._network.nodes) > 1:
                cause = (
                    f"no line reaches {buses.text(record, 'bus')!r}; add one, "
                    "or remove this row if it is no bus"
                )
                raise buses.fault(record, "bus", cause)
            node.voltage_kv = buses.number(record, "vn_kv", least=0) or 0.0
            if self._network.ac:
                node.min_pu = buses.number(record, "min_pu", least=0) or None
                node.max_pu = buses.number(record, "max_pu", least=0) or None
                if node.min_pu == node.max_pu:  # a slack's set-point, and no band
                    node.min_pu = node.max_pu = None

    def _require_impedances(self) -> None:
        tables = self._of(*BRANCH_ROLES, "ratings")
        if self._network.branches and not any(table.all_of(*_IMPEDANCES) for table in tables):
            raise tables[0].sheet.header_fault(
                "--ac needs each line's impedance: r_ohm and x_ohm, or length_m with mm2 or cable; "
                "name such columns with --column HEADING=r_ohm, or leave out --ac"
            )

    def _require_voltages(self) -> None:
        for i, node in enumerate(self._network.nodes):
            if not node.voltage_kv:
                if self._buses and i < len(self._buses.sheet.records):
                    cause = f"--ac needs the bus's voltage; {branches.GIVE_THE_VOLTAGE}"
                    raise self._buses.fault(self._buses.sheet.records[i], "vn_kv", cause)
                raise GridError(f"--ac needs the voltage of {node.element}; {branches.GIVE_THE_VOLTAGE}")

    def _uses_native_headings(self) -> bool:
        if self._buses is None or any(
            table.with_values(*LOADS) for table in self._of("loads", *BRANCH_ROLES)
        ):
            return False
        powers = self._buses.all_of(*LOADS, "p_kw", "pv_kw", "min_kw", "max_kw")
        is_own = all(_OWN_HEADING.fullmatch(plain_key(column.heading)) for column in powers)
        return (
            is_own
            and not self._of(*DEVICE_ROLES)
            and not any(each.lines for each in self._buses.all_of(*LOADS))
        )

    def _name(self) -> str:
        file = self._all[0].file
        if file.workbook:
            return file.path.stem
        name = _ROLE_IN_A_NAME.sub("", file.name)
        if name.isdigit() and "bus" not in file.name.casefold():
            return file.name
        return name or file.path.resolve().parent.name
