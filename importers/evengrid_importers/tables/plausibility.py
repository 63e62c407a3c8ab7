"""Plausibility checks: values that do not fit their unit, and columns and tables that went unused."""

from typing import NamedTuple

from evengrid_grid.errors import GridError
from evengrid_grid.files.tables import is_number
from evengrid_grid.notes import Caveat, listed
from evengrid_grid.numeric import Span
from evengrid_importers.options import ImportOptions
from evengrid_importers.parsed.network import SourceNetwork
from evengrid_importers.parsed.plausibility import in_volts
from evengrid_importers.tables.discovery import CandidateTable
from evengrid_importers.tables.headings import stated_unit
from evengrid_importers.tables.roles import BRANCH_ROLES
from evengrid_importers.tables.table import HeadedTable

_LIKELY = {
    "length_m": (Span(low=2, high=200_000), "m"),
    "max_a": (Span(low=3, high=10_000), "A"),
}
"""The plausible range of a column's largest value, and the unit of that range."""


def refuse_volts_as_kilovolts(network: SourceNetwork, tables: list[HeadedTable]) -> None:
    """Refuse nominal voltages that are plainly in volts, unless --column states their unit."""
    for table in tables:
        for column in table.all_of("vn_kv"):
            stated = {each.line: kv for each in table.sheet.records if (kv := table.number(each, "vn_kv"))}
            if stated and not column.is_chosen and (cause := in_volts(network, stated.values())):
                record = max(table.sheet.records, key=lambda each: stated.get(each.line, 0.0))
                remedy = f"write kilovolts, or add --column '{column.heading}=V'"
                raise table.fault(record, "vn_kv", f"{cause}; {remedy}")


def check_column_ranges(table: HeadedTable, notes: list[str]) -> None:
    for name, (likely, word) in _LIKELY.items():
        column = table.column(name)
        if column is None or column.unit is None or column.is_chosen:
            continue
        records = [each for each in table.sheet.records if is_number(each.cells[column.position])]
        most = max((table.rating(record, name) or 0.0 for record in records), default=0.0)
        if most and not likely.low <= most <= likely.high:
            cause = f"the largest value under {column.heading!r} is {most:,g} {word}; is that its unit?"
            notes.append(
                Caveat(f"{table.file.label}: {cause} State it with --column '{column.heading}=UNIT'")
            )


_LOAD_OR_RATING_UNITS = ("kw", "kva", "a")
_AC_UNITS = ("kvar", "ohm", "ohm/km", "siemens", "pu")


class _Unused(NamedTuple):
    table: HeadedTable
    position: int

    @property
    def heading(self) -> str:
        return self.table.sheet.header.cells[self.position] or str(self.position + 1)

    @property
    def kind(self) -> str:
        """The kind of unit that the heading states, or empty."""
        unit = stated_unit(self.heading)
        return unit.kind if unit else ""

    @property
    def is_numeric(self) -> bool:
        """Whether the column holds numbers other than zeros or the rows' own numbering."""
        cells = self.table.sheet.filled(self.position)
        counts = len(cells) > 2 and any(
            cells == [str(first + i) for i in range(len(cells))] for first in (0, 1)
        )
        has_values = self.table.sheet.is_numeric(self.position) and self.table.has_values(self.position)
        return has_values and not (counts and not self.kind)


def report_unused(
    network: SourceNetwork, tables: list[HeadedTable], unread: list[CandidateTable], options: ImportOptions
) -> None:
    columns = [_Unused(table, position) for table in tables for position in table.unused()]
    numeric = sorted(
        (each for each in columns if each.is_numeric), key=lambda each: each.kind not in _LOAD_OR_RATING_UNITS
    )
    beside = [each for each in unread if _may_matter(each)]
    if not (
        any(node.load_kw for node in network.nodes) or any(unit.kind == "load" for unit in network.units)
    ):
        loads = [each for each in beside if each.role != "ignore" or each.is_named]
        _refuse("no load", numeric, loads, meaning="load_kw", role="loads")
    is_rated = any(
        branch.port.rated_kva if branch.port else branch.capacity_kw for branch in network.branches
    )
    if network.branches and not (is_rated or options.gives_ratings):
        of_lines = [each for each in numeric if each.table.role in (*BRANCH_ROLES, "ratings")]
        ratings = [each for each in beside if each.role in ("", "lines", "ratings")]
        _refuse("no rating", of_lines, ratings, meaning="capacity_kva", role="ratings")
    for table in tables:
        _report_columns(network, [each for each in columns if each.table is table])
    ambiguous = [each.file.label for each in beside if each.role != "ignore"]
    if ambiguous:
        cause = f"these tables are not read: {listed(ambiguous)}"
        network.notes.append(Caveat(f"{cause}; say what one holds with --table NAME=ROLE, or NAME=ignore"))
    if others := [each.file.label for each in beside if each.role == "ignore"]:
        network.notes.append(f"not read: {listed(others, 6)}; a profile goes into the grid file's scenario")


def _may_matter(table: CandidateTable) -> bool:
    """Whether an unread table has numbers, or has a role but is empty, as after a failed export."""
    rows = list(table.file.top_rows())
    return any(any(map(is_number, cells)) for cells in rows) or (table.is_named and not rows)


def _refuse(
    lack: str, columns: list[_Unused], tables: list[CandidateTable], *, meaning: str, role: str
) -> None:
    if columns:
        first = columns[0]
        by_kind = (
            {"kw": "load", "kva": "load"}
            if role == "loads"
            else {"kw": "rating", "kva": "rating", "a": "rating"}
        )
        others = " (or max_a)" if role == "ratings" and first.kind not in by_kind else ""
        more = f", like {listed([repr(each.heading) for each in columns[1:]], 6)}" if columns[1:] else ""
        cause = (
            f"the grid has {lack}, and this column is not used{more}; if it holds the {role}, add "
            f"--column '{first.heading}={by_kind.get(first.kind, meaning)}'{others}, "
            f"and if not, --column '{first.heading}=ignore'"
        )
        raise first.table.sheet.header_fault(cause, column=first.position)
    if tables:
        label = tables[0].file.label
        raise GridError(
            f"the grid has {lack}, "
            f"and {listed([each.file.label for each in tables], 6)} beside it is not read; "
            f"if that holds the {role}, add --table '{label}={role}', and if not, --table '{label}=ignore'"
        )


def _report_columns(network: SourceNetwork, columns: list[_Unused]) -> None:
    """Note unused columns. Numbers get a caveat if their unit allows a load or a limit."""
    relevant = ("", *_LOAD_OR_RATING_UNITS, *(_AC_UNITS if network.ac else ()))
    suspect = [each for each in columns if each.is_numeric and each.kind in relevant]
    if suspect:
        cause = (
            f"these columns of numbers are not used: {listed([repr(each.heading) for each in suspect], 30)}"
        )
        remedy = "say what one holds with --column HEADING=MEANING, or HEADING=ignore"
        network.notes.append(Caveat(f"{suspect[0].table.file.label}: {cause}; {remedy}"))
    if others := [repr(each.heading) for each in columns if each not in suspect]:
        network.notes.append(
            f"{columns[0].table.file.label}: these columns are not used: {listed(others, 30)}"
        )
