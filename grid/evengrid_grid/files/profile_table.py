"""A profile's table: its header is found among the top rows, and pandas reads the rows below it."""

import io
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from datetime import datetime
from functools import cached_property
from itertools import takewhile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from evengrid_grid.arrays import Flags, Indices, Vector
from evengrid_grid.errors import GridError, suggestion
from evengrid_grid.fields import LARGEST
from evengrid_grid.files.profile_entry import ProfileFile
from evengrid_grid.files.profile_headings import is_step_heading, is_time_heading
from evengrid_grid.files.profile_units import is_unit
from evengrid_grid.files.stamps import split_stamp, with_colon
from evengrid_grid.files.table_files import COMMENT, DELIMITERS, TableFile, chosen_table, too_many_cells
from evengrid_grid.files.tables import (
    Numeral,
    Sheet,
    TableRecord,
    composed,
    decimal_mark,
    is_number,
    number_in,
)
from evengrid_grid.notes import listed

MOST_ROWS = 5_000_000
MOST_CELLS = 50_000_000
SAMPLE_ROWS = 300
"""The layout is told from this many rows at the top."""
MOST_HEADING_ROWS = 6
FIRST_COLUMNS = 8
"""Among this many columns, plain numbers may tell the time, and so are kept as they are written."""
_CELLS_AT_ONCE = 2_000_000
_USUAL_GAPS = ["", "-", "NaN", "nan", "NA", "N/A", "n/a", "#N/A", "null", "NULL", "None"]
_NO_READING = re.compile(r"\D*|#.*[!?]")
_WITH_UNIT = re.compile(r"(?P<number>.*\d) ?(?P<unit>[a-zA-Z]{1,5})")
_WORDS, _NUMBERS, _STAMPS = range(3)

Cells = NDArray[np.object_]
Piece = Any
"""A stretch of one column: an array of numbers, or a `pandas.Categorical` of text."""


@dataclass
class ProfileTable:
    """The rows below a header, by column. `rows` are those that still count, in their order."""

    entry: ProfileFile
    sheet: Sheet
    """The header, with a sample of the rows."""
    title: list[list[str]]
    labels: list[list[str]]
    """The rows around the header that may say more of each column, such as its unit."""
    named: list[int]
    """The columns that are named as series, and so do not tell the time."""
    lines: Indices
    pieces: list[list[Piece]]
    """The columns, with those of stray cells beyond the header's."""
    rows: Indices
    footer: list[str] = field(default_factory=list)

    @property
    def headings(self) -> list[str]:
        return self.sheet.header.cells

    def column(self, heading: str) -> int:
        found = [i for i, each in enumerate(self.headings) if folded(each) == folded(heading)]
        if len(found) != 1:
            hint = suggestion(heading, self.headings) or f"; it has {listed(self.headings)}"
            cause = f"several columns {heading!r}" if found else f"no column {heading!r}{hint}"
            raise self.sheet.header_fault(f"has {cause}")
        return found[0]

    @cached_property
    def text_columns(self) -> list[int]:
        """The columns that were kept as they are written."""
        columns = enumerate(self.pieces[: len(self.headings)])
        return [i for i, pieces in columns if all(isinstance(piece, pd.Categorical) for piece in pieces)]

    def is_filled(self, column: int) -> Flags:
        filled: Flags = np.concatenate([pd.notna(piece) for piece in self.pieces[column]])[self.rows]
        return filled

    def text(self, column: int, count: int | None = None) -> Cells:
        """The column's cells as text, or only the first `count`."""
        rows = self.rows[:count]
        cells = np.empty(len(rows), dtype=object)
        first = 0
        for piece in self.pieces[column]:
            if (inside := (rows >= first) & (rows < first + len(piece))).any():
                codes, distinct = pd.factorize(piece[rows[inside] - first])
                cells[inside] = np.array([*map(_trimmed, distinct), ""], dtype=object)[codes]
            first += len(piece)
        return cells

    def of_rows(self, chosen: Indices) -> "ProfileTable":
        return replace(self, rows=self.rows[chosen])

    def words(self, column: int) -> set[str]:
        """The cells that pandas did not take for numbers."""
        pieces = (piece for piece in self.pieces[column] if isinstance(piece, pd.Categorical))
        return {_trimmed(cell) for piece in pieces for cell in piece.categories}

    def settle_decimal(self, columns: Sequence[int], stated: str | None) -> None:
        cells = {record.cells[i] for record in self.sheet.records for i in columns}
        cells = {split_unit(cell)[0] for cell in cells.union(*map(self.words, columns))}
        self.sheet.decimal = decimal_mark(cells, stated, self.sheet.delimiter)

    def numbers(self, column: int) -> Vector:
        """The column's numbers, with NaN for an empty cell or for text such as n/a."""
        faults: dict[str, str] = {}

        def number(cell: object) -> float:
            text = _trimmed(cell)
            try:
                is_gap = _NO_READING.fullmatch(text)
                return np.nan if is_gap else number_in(split_unit(text)[0], self.sheet.decimal)
            except ValueError as error:
                faults[text] = str(error)
                if not self.sheet.decimal and is_number(text):
                    remedy = f"if the decimal mark is a point, {self.entry.amended(decimal='point')}"
                    faults[text] = (
                        f"{text!r} can be read with a decimal mark or as thousands; {remedy}, else with comma"
                    )
                return np.inf

        pieces = [
            np.array([*map(number, each.categories), np.nan])[each.codes]
            if isinstance(each, pd.Categorical)
            else each
            for each in self.pieces[column]
        ]
        values: Vector = np.concatenate(pieces)[self.rows]
        if (wrong := np.abs(values) > LARGEST).any():
            typed = self.text(column)[wrong.argmax()]
            raise self.fault(
                wrong.argmax(), column, faults.get(typed, f"must be a finite number, not {typed}")
            )
        return values

    def keep(self, chosen: Flags | Indices) -> None:
        self.rows = self.rows[chosen]
        if not len(self.rows):
            raise self.sheet.header_fault("there are no rows below the header")

    def line(self, row: int | np.intp) -> int:
        return int(self.lines[self.rows[row]])

    def fault(self, row: int | np.intp, column: int | None, cause: str) -> GridError:
        return self.sheet.fault(TableRecord(self.line(row), []), column, cause)

    def check_widths(self) -> None:
        width = len(self.headings)
        for column in reversed(range(width, len(self.pieces))):
            if self.is_filled(column).any() and (stray := self.text(column) != "").any():
                raise self.fault(
                    stray.argmax(), None, too_many_cells(column + 1, width, self.sheet.delimiter)
                )
        if self.sheet.delimiter == " " and (short := ~self.is_filled(width - 1)).any():
            raise self.fault(
                short.argmax(), None, f"not {width} cells; between spaces, write - for an empty one"
            )


def folded(text: str) -> str:
    return " ".join(composed(text).casefold().split())


def split_unit(cell: str) -> tuple[str, str]:
    """The number and the unit of a cell such as `1.5 kWh`. Any other cell stays whole."""
    found = _WITH_UNIT.fullmatch(cell) if cell[-1:].isalpha() else None
    return (found["number"], found["unit"]) if found and is_unit(found["unit"]) else (cell, "")


def _trimmed(cell: object) -> str:
    if isinstance(cell, str):
        return cell if isinstance(cell, Numeral) else _as_typed(cell.replace("\xa0", " ").strip())
    return Numeral(str(cell).removesuffix(".0"))


def _as_typed(cell: str) -> str:
    """The text of a cell such as ="0015", which exports write to keep a spreadsheet from changing it."""
    return cell[2:-1] if cell.startswith('="') and cell.endswith('"') else cell


class _TableLayout(NamedTuple):
    """One way to take the top rows. Of two, the one with the greater `merit` is the likelier."""

    merit: tuple[int, ...]
    delimiter: str
    top: list[TableRecord]
    header: int | None
    body: int


def read_profile_table(
    entry: ProfileFile, *, folder: Path, is_series: Callable[[str], bool], noun: str, notes: list[str]
) -> ProfileTable:
    file = chosen_table(entry.file, folder=folder, sheet=entry.sheet, encoding=entry.encoding)
    usual = DELIMITERS[0] if file.workbook else DELIMITERS
    usual = usual.replace(",", ";") if entry.decimal == "comma" else usual
    layouts = [each for delimiter in usual for each in _layouts(file, delimiter, entry, is_series)]
    if not any(len(each.top[each.body].cells) > 1 for each in layouts):
        layouts += _layouts(file, " ", entry, is_series)
    if not layouts:
        error = file.no_header(f"a time column and a column for each {noun}, and rows of numbers below it")
        error.cause += (
            f"; if over {SAMPLE_ROWS} rows of other things come first, give their count as skip_rows"
        )
        raise error
    notes += file.notes
    _, delimiter, top, at, body = max(layouts, key=lambda each: each.merit)
    if at is None:
        header = TableRecord(top[body].line, [str(i + 1) for i in range(len(top[body].cells))])
        at = body
        below: list[TableRecord] = []
    else:
        at = [each.cells for each in top].index(top[at].cells)  # a header may be repeated
        header = top[at]
        below = list(takewhile(lambda each: _kind(each.cells, entry) == _WORDS, top[at + 1 :]))
        body = at + 1 + len(below)
    width = len(header.cells)
    sample = [TableRecord(line, (cells + [""] * width)[:width]) for line, cells in top[body:]]
    sheet = Sheet(
        place=file.place,
        delimiter=delimiter if width > 1 else "\t",  # so that a decimal comma stays in its cell
        header=header,
        records=sample,
        has_header=at != body,
    )
    above = [each.cells for each in reversed(top[:at][-MOST_HEADING_ROWS:]) if len(each.cells) == width]
    day_columns = interval_columns(sheet, is_series)
    is_headed = sheet.has_header or entry.columns or entry.multiplier
    named = [i for i, heading in enumerate(header.cells) if is_headed and is_series(heading)]
    lines, pieces = _body(file, sheet, entry, values=[*named, *day_columns])
    return ProfileTable(
        entry=entry,
        sheet=sheet,
        title=[each.cells for each in _top(file, delimiter, entry) if each.line < header.line],
        labels=[*((each.cells + [""] * width)[:width] for each in below), *above],
        named=named,
        lines=lines,
        pieces=pieces,
        rows=np.arange(len(lines)),
    )


def _top(file: TableFile, delimiter: str, entry: ProfileFile) -> list[TableRecord]:
    return file.top(delimiter, count=SAMPLE_ROWS, after_line=entry.skip_rows)


def _layouts(
    file: TableFile, delimiter: str, entry: ProfileFile, is_series: Callable[[str], bool]
) -> Iterator[_TableLayout]:
    """Each stretch of like rows as the start of the body, with no header or under each row just above it."""
    top = _top(file, delimiter, entry)
    top = [each for each in top if not COMMENT.match(each.cells[0]) or any(map(is_series, each.cells[1:]))]
    kinds = [_kind(each.cells, entry) for each in top]
    for body, kind in enumerate(kinds):
        if kind == _WORDS or (body and kinds[body - 1] == kind):
            continue
        alike = [top[i].cells for i in range(body, len(top))[:3] if set(kinds[body : i + 1]) == {kind}]
        length = sum(any(map(_is_value, cells)) for cells in alike)
        width = len(top[body].cells)
        yield _TableLayout((0, length, kind, -body, 0, 0, width), delimiter, top, header=None, body=body)
        for at in reversed(range(body)[-MOST_HEADING_ROWS:]):
            if kinds[at] >= kind or (kinds[at] != _WORDS and at != body - 1):
                break
            cells = top[at].cells
            names = sum(map(is_series, filter(None, cells)))
            is_timed = len(cells) > 1 and any(map(_names_time, cells))
            filled = sum(map(bool, cells))
            is_full = filled >= sum(map(bool, top[body].cells[1:])) and len(cells) >= width
            is_near = top[body].line - top[at].line == body - at
            if names or (is_timed and len(cells) >= width) or (is_full and is_near):
                merit = (bool(names), length, kind, -body, 1 + names, is_timed, filled)
                yield _TableLayout(merit, delimiter, top, header=at, body=body)


def _names_time(heading: str) -> bool:
    return len(heading) < 60 and (is_time_heading(heading) or is_step_heading(heading))


def _is_value(cell: str) -> bool:
    return is_number(split_unit(cell)[0])


def _is_stamp(cell: str, entry: ProfileFile) -> bool:
    if entry.time_format:
        with suppress(ValueError, re.error):
            return bool(datetime.strptime(cell, entry.time_format))
    return (len(cell) >= 8 or not is_number(cell)) and split_stamp(_as_typed(cell)) is not None


def _kind(cells: list[str], entry: ProfileFile) -> int:
    """Whether a row has time stamps, or else numbers, or else is one of words like a header."""
    has_values = any(map(_is_value, cells))
    stamps = (any if has_values else sum)(_is_stamp(cell, entry) for cell in cells)
    if stamps:
        return _STAMPS if has_values or stamps < 4 else _WORDS
    return _NUMBERS if has_values and not _names_time(cells[0]) else _WORDS


def interval_columns(sheet: Sheet, is_series: Callable[[str], bool]) -> dict[int, str]:
    """In a table with a row for each day, the clock time or the number of each column's interval."""
    headings = dict(enumerate(sheet.header.cells))
    if not sheet.has_header or any(map(is_series, sheet.header.cells)):
        return {}
    form = r"^\d{4}$" if {"0000", "2400"} & {*sheet.header.cells} else r"\d\d?[:.h]\d\d.*"
    clocks = {i: found[0] for i, each in headings.items() if (found := re.search(form, each))}
    clocks = {i: with_colon(re.sub(r" *[(\[].*| *[kM]?Wh?$", "", each)) for i, each in clocks.items()}
    if len(clocks) >= 4 and all(map(split_stamp, clocks.values())):
        return clocks
    if any(
        stamp.clock_s > 0
        for each in sheet.records[:2]
        for stamp in filter(None, map(split_stamp, each.cells))
    ):
        return {}
    numbered = (re.fullmatch(r"[^\W\d]{0,8}[ _]?(\d+)(?:h| ?- ?\d+h?)?", each) for each in headings.values())
    numbers = {i: found[1] for i, found in zip(headings, numbered, strict=True) if found}
    is_whole_day = (
        len(numbers) in (24, 25, 48, 50, 96, 100) and (np.diff([*map(int, numbers.values())]) == 1).all()
    )
    return numbers if is_whole_day else {}


def unfolded(table: ProfileTable, intervals: dict[int, str], *, heading: str) -> ProfileTable:
    """A table with a row for each day as one with a row for each interval. Its last column has the values."""
    count = len(intervals)
    others = [i for i in table.text_columns if i not in intervals]
    clocks = np.tile(np.array(list(intervals.values()), dtype=object), len(table.rows))
    texts = [*(table.text(i).repeat(count) for i in others), clocks]
    values = np.column_stack([table.numbers(i) for i in intervals]).ravel()
    header = TableRecord(table.sheet.header.line, [*(table.headings[i] for i in others), "time", heading])
    first = next(iter(intervals))
    return ProfileTable(
        entry=table.entry,
        sheet=Sheet(place=table.sheet.place, delimiter=table.sheet.delimiter, header=header, records=[]),
        title=table.title,
        labels=[[""] * len(texts) + [cells[first]] for cells in (table.headings, *table.labels)],
        named=[len(texts)],
        lines=table.lines[table.rows].repeat(count),
        pieces=[*([pd.Categorical(each)] for each in texts), [values]],
        rows=np.flatnonzero(~np.isnan(values)),
    )


def _body(
    file: TableFile, sheet: Sheet, entry: ProfileFile, values: list[int]
) -> tuple[Indices, list[list[Piece]]]:
    """The line of each row from the sample's first on, and the columns."""
    first_line = sheet.records[0].line
    if file.workbook:
        records = file.top(sheet.delimiter, count=MOST_ROWS, after_line=first_line - 1)
        columns = zip(*(each.cells for each in records), strict=True)
        cells = (np.array([cell or None for cell in column], dtype=object) for column in columns)
        return np.array([each.line for each in records]), [[_piece(each)] for each in cells]
    named = {folded(each) for each in (*(entry.time or ()), *(entry.where or ()))}
    as_written = [
        i
        for i, heading in enumerate(sheet.header.cells)
        if folded(heading) in named
        or (i not in values and (i < FIRST_COLUMNS or not is_number(cell := sheet.records[0].cells[i])))
        or (i not in values and _is_stamp(cell, entry))
    ]
    sample = {record.cells[i] for record in sheet.records for i in values}
    decimal = decimal_mark(sample, entry.decimal, sheet.delimiter)
    pieces: list[list[Piece]] = []
    for frame in _frames(file.bytes_from(first_line), sheet, as_written=as_written, decimal=decimal):
        pieces = pieces or [[] for _ in frame]
        for column, (_, cells) in zip(pieces, frame.items(), strict=True):
            column.append(_piece(cells.to_numpy(object if cells.dtype.kind not in "fiu" else float)))
    return first_line + np.arange(sum(map(len, pieces[0]))), pieces


def _piece(cells: NDArray[Any]) -> Piece:
    if cells.dtype != object:
        return cells
    codes, distinct = pd.factorize(cells)
    return pd.Categorical.from_codes(codes, pd.Index(distinct, dtype=object), validate=False)


def _frames(
    raw: bytes, sheet: Sheet, *, as_written: list[int], decimal: str | None
) -> Iterator[pd.DataFrame]:
    """The rows, a stretch at a time, so that text among numbers never turns a whole column into objects."""
    delimiter = sheet.delimiter
    width = len(sheet.header.cells)
    ends = (raw[: 2**16] + b"\n" + raw[-(2**16) :]).splitlines()
    widest = 2 + max(width - 1, *(len(line.split(delimiter.strip(" ").encode() or None)) for line in ends))
    row_count = raw.count(b"\n") or raw.count(b"\r")
    if row_count > MOST_ROWS or row_count * widest > MOST_CELLS:
        cause = f"more than the limit of {MOST_ROWS:,} rows or {MOST_CELLS:,} cells; export a shorter time"
        raise GridError(cause, file=sheet.place)
    if b"\0" in raw:
        line = sheet.records[0].line + raw.count(b"\n", 0, raw.index(b"\0"))
        raise GridError("not valid CSV: it holds a null byte", file=sheet.place, line=line)
    gaps = [""] if delimiter == " " else _USUAL_GAPS
    try:
        yield from pd.read_csv(
            io.BytesIO(raw),
            sep=r"\s+" if delimiter == " " else delimiter,
            names=range(widest),
            index_col=False,
            dtype=dict.fromkeys(as_written, object),
            decimal=decimal or "\x01",  # while the mark is in doubt, no fraction is a number yet
            na_values={i: [""] if i in as_written else gaps for i in range(widest)},
            keep_default_na=False,
            skipinitialspace=True,
            skip_blank_lines=False,
            low_memory=False,
            chunksize=max(_CELLS_AT_ONCE // widest, 1),
        )
    except pd.errors.ParserError as error:
        first_line = sheet.records[0].line
        if wide := re.search(r"in line (\d+), saw (\d+)", str(error)):
            cause = too_many_cells(int(wide[2]), width, delimiter)
            raise GridError(cause, file=sheet.place, line=first_line + int(wide[1]) - 1) from None
        if unclosed := re.search(r"string starting at row (\d+)", str(error)):
            cause = "not valid CSV: a quote is never closed"
            raise GridError(cause, file=sheet.place, line=first_line + int(unclosed[1])) from None
        raise GridError(f"not valid CSV: {error}", file=sheet.place) from None
