"""Which of the tables in a folder or a workbook make up the grid, and what each holds."""

import sys
from dataclasses import dataclass
from pathlib import Path

from evengrid_grid.errors import GridError, suggestion
from evengrid_grid.files.profile_headings import is_step_heading, is_time_heading
from evengrid_grid.files.table_files import TableFile, tables_in
from evengrid_grid.files.tables import TableRecord, is_number
from evengrid_grid.notes import listed
from evengrid_importers.formats import ImportSource
from evengrid_importers.options import ImportOptions
from evengrid_importers.tables.column_options import ColumnOptions
from evengrid_importers.tables.header import Header, Shape
from evengrid_importers.tables.headings import IDS, meaning_of
from evengrid_importers.tables.roles import BRANCH_ROLES, ROLES, lines_partner, named


def unstacked(file: TableFile, column_options: ColumnOptions) -> list[TableFile]:
    """Split a file into its stacked tables, each of which has a header after an empty row or a title."""
    headers = (
        Header(file, "branches", role="lines", column_options=column_options),
        Header(file, "at buses", role="buses", column_options=column_options),
    )
    for records in file.readings():
        starts = [
            i
            for i, record in enumerate(records)
            if _follows_a_gap(records, i)
            and not any(map(is_number, record.cells))
            and any(header.score(record.cells) > 1 for header in headers)
        ]
        if len({tuple(records[i].cells) for i in starts}) > 1:
            break
    else:
        return [file]
    tops = [_top(records, i) for i in starts]
    ends = [records[top].line for top in tops[1:]] + [sys.maxsize]
    return [
        file.section(
            range(records[start].line, end), caption="" if top == start else _filled(records[start - 1])[0]
        )
        for start, top, end in zip(starts, tops, ends, strict=True)
    ]


def _filled(record: TableRecord) -> list[str]:
    return [cell for cell in record.cells if cell]


def _is_a_title(record: TableRecord) -> bool:
    return len(_filled(record)) == 1 and not is_number(_filled(record)[0])


def _follows_a_gap(records: list[TableRecord], i: int) -> bool:
    return i == 0 or records[i - 1].line + 1 < records[i].line or _is_a_title(records[i - 1])


def _top(records: list[TableRecord], header: int) -> int:
    """The index of a stacked table's first row: its title if it has one, or else its header."""
    if header == 0 or not _is_a_title(records[header - 1]):
        return header
    is_close = records[header - 1].line + 1 == records[header].line
    return header - 1 if is_close or _follows_a_gap(records, header - 1) else header


_LARGEST_UNNAMED_BYTES = 20 * 2**20
"""The size above which a file whose name tells no role is not looked into."""


@dataclass(eq=False)
class CandidateTable:
    file: TableFile
    role: str
    """What the table holds. Empty if neither its name nor its header tells."""
    grid_name: str
    is_named: bool
    """Whether the role comes from the table's name or from the user, and not from its header alone."""


@dataclass
class TableSelection:
    used: list[CandidateTable]
    unread: list[CandidateTable]
    """The tables that are not used, but may belong to this grid too."""


def shape_of(role: str) -> Shape:
    return "branches" if role in BRANCH_ROLES else "of lines" if role == "ratings" else "at buses"


def find_tables(source: ImportSource, column_options: ColumnOptions) -> TableSelection:
    files = [
        part
        for file in source.tables
        for part in (
            unstacked(file, column_options) if file.path == source.path or len(source.tables) == 1 else [file]
        )
    ]
    stated = _stated_tables(source.options, files)
    is_whole = source.path.is_dir() or any(file.workbook for file in source.tables)
    others = [
        _classified(file, column_options)
        for file in files
        if not any(_same(file, each.file) for each in stated)
    ]
    pairs = _pairs(others)
    own = (
        None if is_whole else next((each for each in stated + others if each.file.path == source.path), None)
    )
    used = [each for each in stated if each.role != "ignore"]
    if own and own not in stated:
        has_lines = any(each.role == "lines" for each in stated)
        own.role = own.role if own.role not in ("", "ignore") else "buses" if has_lines else "lines"
        used.append(own)
    grids = [each for each in stated + others if each.role == "lines"]
    if not any(each.role == "lines" for each in used):
        used.append(_the_lines(grids, own=own, pairs=pairs, tables=files))
    lines = next(each for each in used if each.role == "lines")
    grid_names = {lines.grid_name, *([own.grid_name] if own else [])}
    for role in ROLES:
        if role == "ignore" or any(each.role == role for each in used):
            continue
        candidates = [each for each in others if each.role == role]
        matching = [each for each in candidates if pairs.get(each) is lines]
        matching = matching or [each for each in candidates if each.grid_name in grid_names and each.is_named]
        if not matching and len(grids) == 1 and (is_whole or role == "buses"):
            matching = [each for each in candidates if each.is_named] or (candidates if is_whole else [])
        if len(matching) == 1:
            used += matching
    other_grids = {each.grid_name for each in grids if each.is_named} - grid_names
    unread = [each for each in others if each not in used and each.grid_name not in other_grids]
    return TableSelection(
        used=used,
        unread=[each for each in unread if is_whole or each.is_named or each.grid_name in grid_names],
    )


def _stated_tables(options: ImportOptions, tables: list[TableFile]) -> list[CandidateTable]:
    roles = dict(options.tables) | ({str(options.lines): "lines"} if options.lines else {})
    stated = []
    for name, role in roles.items():
        if role not in ROLES and name in ROLES:  # people expect either order
            stated.append(_stated_table(options, tables, name=role, role=name))
        else:
            stated.append(_stated_table(options, tables, name=name, role=role))
    return stated


def _stated_table(options: ImportOptions, tables: list[TableFile], *, name: str, role: str) -> CandidateTable:
    if role not in ROLES:
        raise GridError(f"--table {name}={role}: a table holds one of {', '.join(ROLES)}")
    beside = [file for file in tables if name.casefold() in (file.name.casefold(), file.label.casefold())]
    is_elsewhere = Path(name).is_file() and (not beside or Path(name) == options.lines)
    files = tables_in(Path(name), options.encoding) if is_elsewhere else beside
    if len(files) != 1:
        labels = [file.label for file in tables]
        cause = "holds several tables" if files else f"is no file or sheet{suggestion(name, labels)}"
        raise GridError(f"{name!r}, the table of {role}, {cause}")
    return CandidateTable(files[0], role, grid_name=named(files[0].name).grid_name, is_named=True)


def _same(one: TableFile, other: TableFile) -> bool:
    return (one.title, one.span) == (other.title, other.span) and one.path.resolve() == other.path.resolve()


def _classified(file: TableFile, column_options: ColumnOptions) -> CandidateTable:
    """A table with its role. The header overrules the name, since ieee33bus.csv may hold the lines."""
    role, grid_name = named(file.name)

    def has(shape: Shape, as_role: str) -> bool:
        return Header(file, shape, role=as_role, column_options=column_options).is_found()

    if file.span:
        role = named(file.caption).role
        if has("branches", "lines"):
            role = role if role in (*BRANCH_ROLES, "ratings", "ignore") else "lines"
        elif role in ("", *BRANCH_ROLES):
            role = "buses"
        return CandidateTable(file, role, grid_name, is_named=True)
    if not (role or file.workbook) and file.path.stat().st_size > _LARGEST_UNNAMED_BYTES:
        return CandidateTable(file, "", grid_name, is_named=False)
    if role == "ignore":
        return CandidateTable(file, role, grid_name, is_named="load" in file.name.casefold())
    if role and not file.is_readable():  # its fault is told if it turns out to be needed
        return CandidateTable(file, role, grid_name, is_named=True)
    if role != "ratings" and has("branches", role if role in BRANCH_ROLES else "lines"):
        return CandidateTable(
            file, role if role in BRANCH_ROLES else "lines", grid_name, is_named=role in BRANCH_ROLES
        )
    if role not in ("buses", "lines") and _is_over_time(file):
        # With a column of buses it may yet be a table of loads, with a date that means nothing here.
        return CandidateTable(
            file, "" if role and has("at buses", role) else "ignore", grid_name, is_named=bool(role)
        )
    if role == "lines" and "cable" in file.name.casefold() and has("of lines", "ratings"):
        return CandidateTable(file, "ratings", grid_name, is_named=True)
    if role in ("buses", "lines") or (role and has(shape_of(role), role)):
        return CandidateTable(file, role, grid_name, is_named=True)
    if role:
        return CandidateTable(file, "", grid_name, is_named=True)
    return CandidateTable(file, "buses" if _has_buses_and_more(file) else "", grid_name, is_named=False)


def _is_over_time(file: TableFile) -> bool:
    headers = (cells for cells in file.top_rows() if len(cells) > 1 and not any(map(is_number, cells)))
    return any(_tells_time(cell) for cells in headers for cell in cells)


def _tells_time(heading: str) -> bool:
    """Whether a heading clearly names a time or a step. Short words and an index do not count."""
    is_telling = len(heading) > 3 and not heading.casefold().startswith(("min", "index"))
    return is_telling and (is_time_heading(heading) or is_step_heading(heading))


def _has_buses_and_more(file: TableFile) -> bool:
    for cells in file.top_rows():
        names = {each.name for cell in cells if (each := meaning_of(cell, of_branches=False))}
        if names.intersection(IDS) and names - {*IDS, "ignore"}:
            return True
    return False


def _pairs(tables: list[CandidateTable]) -> dict[CandidateTable, CandidateTable]:
    """Each buses table with the lines table that is named just like it."""
    lines = {each.file.label.casefold(): each for each in tables if each.role == "lines"}
    pairs = {
        each: lines[name] for each in tables if (name := lines_partner(each.file.label)) in lines and name
    }
    for buses in pairs:
        buses.role = "buses"
    return pairs


def _the_lines(
    grids: list[CandidateTable],
    *,
    own: CandidateTable | None,
    pairs: dict[CandidateTable, CandidateTable],
    tables: list[TableFile],
) -> CandidateTable:
    if own:
        matching = (
            [pairs[own]] if own in pairs else [each for each in grids if each.grid_name == own.grid_name]
        )
    else:
        matching = list(pairs.values()) or [each for each in grids if each.is_named]
    matching = matching or grids
    if len(matching) == 1:
        return matching[0]
    if matching:
        labels = listed([each.file.label for each in matching], 6)
        raise GridError(f"expected one table of lines, and found {labels}; choose with --table NAME=lines")
    seen = f"looked at {listed([file.label for file in tables], 8)}" if tables else "there is no CSV file"
    raise GridError(
        f"found no table of lines, with columns from and to ({seen}); name it with --table NAME=lines, "
        "and its columns with --column HEADING=from"
    )
