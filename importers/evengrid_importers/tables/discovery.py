"""Which of the tables in a folder or a workbook make up the grid, and what each holds."""

import sys
from dataclasses import dataclass
from pathlib import Path

from evengrid_grid.errors import GridError, suggestion
from evengrid_grid.files.table_files import TableFile, tables_in
from evengrid_grid.files.tables import TableRecord, is_number
from evengrid_grid.files.time_column import is_step_heading, is_time_heading
from evengrid_grid.notes import listed
from evengrid_importers.formats import Given
from evengrid_importers.options import ImportOptions
from evengrid_importers.tables.column_options import Choices
from evengrid_importers.tables.header import Header, Shape
from evengrid_importers.tables.headings import IDS, meaning_of
from evengrid_importers.tables.roles import BRANCH_ROLES, ROLES, lines_partner, named


def unstacked(file: TableFile, choices: Choices) -> list[TableFile]:
    """Split a file into its stacked tables, each of which has a header after an empty row or a title."""
    headers = (
        Header(file, "branches", role="lines", choices=choices),
        Header(file, "at buses", role="buses", choices=choices),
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
class Found:
    file: TableFile
    role: str
    """What the table holds. Empty if neither its name nor its header tells."""
    family: str
    is_named: bool
    """Whether the role comes from the table's name or from the user, and not from its header alone."""


@dataclass
class Finding:
    used: list[Found]
    unread: list[Found]
    """The tables that are not used, but may belong to this grid too."""


def shape_of(role: str) -> Shape:
    return "branches" if role in BRANCH_ROLES else "of lines" if role == "ratings" else "at buses"


def find_tables(given: Given, choices: Choices) -> Finding:
    files = [
        part
        for file in given.tables
        for part in (
            unstacked(file, choices) if file.path == given.path or len(given.tables) == 1 else [file]
        )
    ]
    told = _told(given.options, files)
    is_whole = given.path.is_dir() or any(file.workbook for file in given.tables)
    others = [_looked_at(file, choices) for file in files if not any(_same(file, each.file) for each in told)]
    pairs = _pairs(others)
    own = None if is_whole else next((each for each in told + others if each.file.path == given.path), None)
    used = [each for each in told if each.role != "ignore"]
    if own and own not in told:
        has_lines = any(each.role == "lines" for each in told)
        own.role = own.role if own.role not in ("", "ignore") else "buses" if has_lines else "lines"
        used.append(own)
    grids = [each for each in told + others if each.role == "lines"]
    if not any(each.role == "lines" for each in used):
        used.append(_the_lines(grids, own=own, pairs=pairs, tables=files))
    lines = next(each for each in used if each.role == "lines")
    families = {lines.family, *([own.family] if own else [])}
    for role in ROLES:
        if role == "ignore" or any(each.role == role for each in used):
            continue
        rivals = [each for each in others if each.role == role]
        kin = [each for each in rivals if pairs.get(each) is lines]
        kin = kin or [each for each in rivals if each.family in families and each.is_named]
        if not kin and len(grids) == 1 and (is_whole or role == "buses"):
            kin = [each for each in rivals if each.is_named] or (rivals if is_whole else [])
        if len(kin) == 1:
            used += kin
    strangers = {each.family for each in grids if each.is_named} - families
    unread = [each for each in others if each not in used and each.family not in strangers]
    return Finding(
        used=used, unread=[each for each in unread if is_whole or each.is_named or each.family in families]
    )


def _told(options: ImportOptions, tables: list[TableFile]) -> list[Found]:
    roles = dict(options.tables) | ({str(options.lines): "lines"} if options.lines else {})
    told = []
    for name, role in roles.items():
        if role not in ROLES and name in ROLES:  # people expect either order
            told.append(_told_one(options, tables, name=role, role=name))
        else:
            told.append(_told_one(options, tables, name=name, role=role))
    return told


def _told_one(options: ImportOptions, tables: list[TableFile], *, name: str, role: str) -> Found:
    if role not in ROLES:
        raise GridError(f"--table {name}={role}: a table holds one of {', '.join(ROLES)}")
    beside = [file for file in tables if name.casefold() in (file.name.casefold(), file.label.casefold())]
    is_elsewhere = Path(name).is_file() and (not beside or Path(name) == options.lines)
    files = tables_in(Path(name), options.encoding) if is_elsewhere else beside
    if len(files) != 1:
        labels = [file.label for file in tables]
        cause = "holds several tables" if files else f"is no file or sheet{suggestion(name, labels)}"
        raise GridError(f"{name!r}, the table of {role}, {cause}")
    return Found(files[0], role, family=named(files[0].name).family, is_named=True)


def _same(one: TableFile, other: TableFile) -> bool:
    return (one.title, one.span) == (other.title, other.span) and one.path.resolve() == other.path.resolve()


def _looked_at(file: TableFile, choices: Choices) -> Found:
    """A table with its role. The header overrules the name, since ieee33bus.csv may hold the lines."""
    role, family = named(file.name)

    def has(shape: Shape, as_role: str) -> bool:
        return Header(file, shape, role=as_role, choices=choices).is_found()

    if file.span:
        role = named(file.caption).role
        if has("branches", "lines"):
            role = role if role in (*BRANCH_ROLES, "ratings", "ignore") else "lines"
        elif role in ("", *BRANCH_ROLES):
            role = "buses"
        return Found(file, role, family, is_named=True)
    if not (role or file.workbook) and file.path.stat().st_size > _LARGEST_UNNAMED_BYTES:
        return Found(file, "", family, is_named=False)
    if role == "ignore":
        return Found(file, role, family, is_named="load" in file.name.casefold())
    if role and not file.is_readable():  # its fault is told if it turns out to be needed
        return Found(file, role, family, is_named=True)
    if role != "ratings" and has("branches", role if role in BRANCH_ROLES else "lines"):
        return Found(file, role if role in BRANCH_ROLES else "lines", family, is_named=role in BRANCH_ROLES)
    if role not in ("buses", "lines") and _is_over_time(file):
        # With a column of buses it may yet be a table of loads, with a date that means nothing here.
        return Found(file, "" if role and has("at buses", role) else "ignore", family, is_named=bool(role))
    if role == "lines" and "cable" in file.name.casefold() and has("of lines", "ratings"):
        return Found(file, "ratings", family, is_named=True)
    if role in ("buses", "lines") or (role and has(shape_of(role), role)):
        return Found(file, role, family, is_named=True)
    if role:
        return Found(file, "", family, is_named=True)
    return Found(file, "buses" if _has_buses_and_more(file) else "", family, is_named=False)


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


def _pairs(tables: list[Found]) -> dict[Found, Found]:
    """Each buses table with the lines table that is named just like it."""
    lines = {each.file.label.casefold(): each for each in tables if each.role == "lines"}
    pairs = {
        each: lines[name] for each in tables if (name := lines_partner(each.file.label)) in lines and name
    }
    for buses in pairs:
        buses.role = "buses"
    return pairs


def _the_lines(
    grids: list[Found], *, own: Found | None, pairs: dict[Found, Found], tables: list[TableFile]
) -> Found:
    if own:
        kin = [pairs[own]] if own in pairs else [each for each in grids if each.family == own.family]
    else:
        kin = list(pairs.values()) or [each for each in grids if each.is_named]
    kin = kin or grids
    if len(kin) == 1:
        return kin[0]
    if kin:
        labels = listed([each.file.label for each in kin], 6)
        raise GridError(f"expected one table of lines, and found {labels}; choose with --table NAME=lines")
    seen = f"looked at {listed([file.label for file in tables], 8)}" if tables else "there is no CSV file"
    raise GridError(
        f"found no table of lines, with columns from and to ({seen}); name it with --table NAME=lines, "
        "and its columns with --column HEADING=from"
    )
