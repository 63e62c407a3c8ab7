"""Tables that stand one below the other, in one file or on one sheet."""

import sys

from evengrid_grid.files.table_files import TableFile
from evengrid_grid.files.tables import TableRecord, is_number
from evengrid_importers.csv_tables.choices import Choices
from evengrid_importers.csv_tables.header import Header


def unstacked(file: TableFile, choices: Choices) -> list[TableFile]:
    """Each starts with its header, after an empty row or a title. A file of one table stays as it is."""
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
    """Its title, unless that is the last row of the table above, with an empty row below it."""
    if header == 0 or not _is_a_title(records[header - 1]):
        return header
    is_close = records[header - 1].line + 1 == records[header].line
    return header - 1 if is_close or _follows_a_gap(records, header - 1) else header
