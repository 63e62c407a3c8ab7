"""A study, or several side by side, as text for the terminal."""

import textwrap
from collections.abc import Iterable, Sequence

from evengrid.studying.study import StudyResult
from evengrid.views.labels import short_names, shortened
from evengrid.views.study import summary, tables, variants
from evengrid.views.study.tables import ReportRow, ReportTable
from evengrid.views.text.tables import NOTE_WIDTH, laid_out
from evengrid_grid.errors import printable

MOST_DEVICES = 8
"""The terminal lists at most this many devices in each table."""
MOST_SESSIONS = 30
MOST_COLUMNS_READ = 12
LONGEST_LABEL = 40


def study_text(study: StudyResult) -> str:
    lines = [summary.heading(study), _wrapped(summary.limits_text(study.site)), ""]
    lines += [_wrapped(" ".join(summary.savings(study)), indent=""), ""]
    for verdict in summary.verdicts(study):
        lines.append(f"{verdict.controller}: {verdict.headline}")
        lines += [f"  {each}" for each in verdict.lines]
    if places := summary.places_text(study):
        lines.append(_wrapped(printable(places)))
    lines += [_wrapped(f"Note: {note}.") for note in study.notes]
    remarks = list(tables.hosting_remarks(study))
    by_device = list(filter(None, [tables.tap_table(study), *tables.device_tables(study)]))
    shown = [tables.limits_table(study), tables.energy_table(study), tables.charging_table(study)]
    if sessions := tables.sessions_table(study):
        rows = [
            row._replace(label=f"{row.label}, by {row.note.rpartition(' to ')[2]}", note="")
            for row in sessions.rows
        ]
        shown.append(sessions._replace(rows=rows[:MOST_SESSIONS]))
        if len(rows) > MOST_SESSIONS:
            remarks.append(f"The {MOST_SESSIONS} sessions that lack most; --json has all.")
    shown += [each._replace(rows=each.rows[:MOST_DEVICES]) for each in by_device]
    if any(len(each.rows) > MOST_DEVICES for each in by_device):
        remarks.append(
            f"Of each kind, the {MOST_DEVICES} devices that bear the most; --json and --html have all."
        )
    cells = _rows(study, filter(None, [*shown, tables.hosting_table(study)]))
    return "\n".join([*lines, laid_out(cells, remarks), *_what_was_read([study])])


def variants_text(studies: Sequence[StudyResult], *, is_complete: bool) -> str:
    lines = [*map(_wrapped, variants.context(studies, is_complete=is_complete)), ""]
    lines.append(_wrapped(" ".join(variants.findings(studies)), indent=""))
    lines += [_wrapped(f"Note: {note}.") for note in variants.notes(studies)]
    remarks = variants.shared_and_own({study.label: list(tables.hosting_remarks(study)) for study in studies})
    remarks.append(
        "Figures that are healthy and equal in all variants are left out; --json and --html have all."
    )
    rows = _rows(studies[0], variants.side_by_side(studies), cut=False)
    return "\n".join([*lines, laid_out(rows, remarks), *_what_was_read(studies)])


def _what_was_read(studies: Sequence[StudyResult]) -> list[str]:
    """Two lines for each column of the profiles' files, since one would be wider than a terminal."""
    entries: dict[str, None] = {}
    for row in (row for table in map(tables.read_table, studies) if table for row in table.rows):
        unit, period, energy, peak = (printable(cell.text) for cell in row.cells)
        amounts = f"peak {peak}" if energy == "-" else f"{energy}, peak {peak}"
        entries[f"  {row.label} from {printable(row.note)}, as {unit}\n    {period}: {amounts}"] = None
    more = len(entries) - MOST_COLUMNS_READ
    rest = [f"  and {more} more; --html has all"] if more > 0 else []
    return ["", "What was read", *list(entries)[:MOST_COLUMNS_READ], *rest] if entries else []


def _rows(study: StudyResult, shown: Iterable[ReportTable], *, cut: bool = True) -> list[list[str]]:
    names = short_names(study.controllers)
    rows: list[list[str]] = []
    for table in shown:
        rows += [[""] * (1 + len(names)), [table.title, *names]]
        rows += [
            [f"  {_label(row) if cut else row.label}", *(cell.text for cell in row.cells)]
            for row in table.rows
        ]
    return rows


def _label(row: ReportRow) -> str:
    """The row's label, with its note if both fit. An import's note only repeats the id."""
    has_note = row.note and row.label not in row.note and len(row.label) <= LONGEST_LABEL // 2
    return (
        f"{row.label} ({printable(shortened(row.note))})" if has_note else shortened(row.label, LONGEST_LABEL)
    )


def _wrapped(text: str, indent: str = "  ") -> str:
    return textwrap.fill(text, NOTE_WIDTH, subsequent_indent=indent, break_on_hyphens=False)
