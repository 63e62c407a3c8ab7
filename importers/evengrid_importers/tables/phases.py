"""The phases of a table's rows: from a column that names them, or from a column of powers for each."""

import math
import re
from dataclasses import replace

from evengrid_grid.files.tables import TableRecord, is_blank, plain_key
from evengrid_grid.notes import Caveat, listed
from evengrid_grid.phases import PHASES, PhaseName
from evengrid_importers.parsed.network import SourceNetwork
from evengrid_importers.parsed.phase_loads import PHASES_SUMMED
from evengrid_importers.tables.headings import BY_PHASE, stated_unit
from evengrid_importers.tables.table import HeadedTable
from evengrid_importers.tables.words import PHASE_OF_MARK, folded

_ALL_THREE = re.compile(r"(3|three|tri|drei) ?-?(~|p|ph|f|phases?|phasig|fasica)n?|balanced|all")
_ONE_OF_THEM = re.compile(r"(1|one|single|mono|ein) ?-?(~|p|ph|f|phases?|phasig|fasica)n?")
_NO_SUCH_PHASE = re.compile(r"(?<![a-z0-9])(l|phase_?)[04-9](?![a-z0-9])")
_ROUNDED_SHARE = 0.02
"""The share by which a rounded total may differ from the sum of its rounded parts."""


def resolve_phases(table: HeadedTable, network: SourceNetwork) -> None:
    """Settle what the table's columns of phases mean, and warn where the phases are summed."""
    for position in table.unused():
        heading = table.sheet.header.cells[position]
        if _NO_SUCH_PHASE.search(plain_key(heading)) and stated_unit(heading) and network.keeps_phases:
            cause = (
                f"names no phase; they are L1, L2 and L3. To pass over it, add --column '{heading}=ignore'"
            )
            raise table.sheet.header_fault(cause, column=position)
    for name in BY_PHASE:
        _leave_out_totals(table, name, network.notes)
    _drop_unless_named(table, network)
    column = table.column("phases")
    cells = table.sheet.filled(column.position) if column else []
    is_unbalanced = table.phases or any(_named(cell) != PHASES for cell in cells)
    if is_unbalanced and not network.keeps_phases:
        network.notes.append(Caveat(f"{table.file.label}: {PHASES_SUMMED}"))


def named_phases(table: HeadedTable, record: TableRecord, notes: list[str]) -> tuple[PhaseName, ...] | None:
    """The one or two phases that a row's cell names, or None for all three."""
    cell = table.text(record, "phases")
    if is_blank(cell):
        return None
    phases = _named(cell)
    if phases is None:
        cause = f"there is no phase {cell[:20]!r}; write L1, L2 or L3, A, B or C, or nothing for all three"
        raise table.fault(record, "phases", cause)
    if len(phases) == 2:
        notes.append(f"{table.file.label}: a row on two phases has half its power on each, to the neutral")
    return phases if len(phases) < len(PHASES) else None


def device_phases(
    table: HeadedTable, record: TableRecord, name: str, notes: list[str]
) -> tuple[PhaseName, ...] | None:
    """The phases of a row's device: those that it names, or those on which its quantity `name` is."""
    powers = {phase: value for phase in PHASES if (value := table.part(record, name, phase))}
    if not powers:
        return named_phases(table, record, notes)
    if len(set(powers.values())) > 1 or table.part(record, name, None):
        cause = "a device has the same power on each of its phases; give each phase a row, or add --balanced"
        raise table.fault(record, name, cause)
    return tuple(powers) if len(powers) < len(PHASES) else None


def _named(cell: str) -> tuple[PhaseName, ...] | None:
    """The phases in a text such as B, L2-N, ABC or L1,L3, or None if it is no such text."""
    text = folded(cell).strip()
    if _ALL_THREE.fullmatch(text):
        return PHASES
    marks = re.sub(r"phase|\.0$|n\W*$|l(?=\d)|[\W_]", "", text)
    phases = [PHASE_OF_MARK[mark] for mark in marks if mark in PHASE_OF_MARK]
    return tuple(sorted(phases)) if 0 < len(marks) == len(set(phases)) else None


def _drop_unless_named(table: HeadedTable, network: SourceNetwork) -> None:
    """Pass over a column `phases` that counts them, and a column `Phase` that holds something else."""
    column = table.column("phases")
    cells = (
        {folded(cell).removesuffix(".0") for cell in table.sheet.filled(column.position)} if column else set()
    )
    if not column or column.is_chosen:
        return
    is_plural = plain_key(column.heading).endswith("s")
    are_counts = cells <= ({"1", "2", "3"} if is_plural else {"1", "3"})
    if are_counts or any(map(_ONE_OF_THEM.fullmatch, cells)):
        table.change(column, replace(column, name="ignore"))
        if any(cell != "3" and _named(cell) != PHASES for cell in cells):
            cause = f"{column.heading!r} is read as a number of phases, which does not say which ones"
            remedy = f"write L1, L2 or L3, or if 1 is L1, add --column '{column.heading}=phases'"
            network.notes.append(Caveat(f"{table.file.label}: {cause}, so the {PHASES_SUMMED}; {remedy}"))
    elif not (any(map(_named, cells)) or any(map(_NO_SUCH_PHASE.fullmatch, cells))):
        table.change(column)


def _leave_out_totals(table: HeadedTable, name: str, notes: list[str]) -> None:
    """Count a column only in the rows without phases, if in the others it is just their sum."""
    columns = table.all_of(name)
    whole = next((each for each in columns if not each.phase), None)
    if whole is None or whole.is_own or not any(each.phase for each in columns):
        return
    sums = {
        record.line: sum(table.part(record, name, phase) or 0.0 for phase in PHASES)
        for record in table.sheet.records
    }
    are_totals = [
        math.isclose(stated, sums[record.line], rel_tol=_ROUNDED_SHARE)
        for record in table.sheet.records
        if sums[record.line] and (stated := table.part(record, name, None))
    ]
    parts = listed([repr(each.heading) for each in columns if each.phase])
    if are_totals and all(are_totals):
        lines = frozenset(line for line, total in sums.items() if not total and line in (whole.lines or sums))
        table.change(whole, replace(whole, lines=lines))
        notes.append(
            f"{table.file.label}: {whole.heading!r} is the sum of {parts}, so it is not added to them"
        )
    elif are_totals:
        cause = f"{whole.heading!r} is not the sum of {parts}, so it is a balanced power on top of them"
        notes.append(Caveat(f"{table.file.label}: {cause}; if not, add --column '{whole.heading}=ignore'"))
