"""A CSV file or a workbook's sheet, in which a table is found below any title and under any delimiter."""

import io
import os
import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import islice, takewhile
from pathlib import Path

from evengrid_grid.errors import GridError, suggestion
from evengrid_grid.files import workbooks
from evengrid_grid.files.tables import Sheet, TableRecord, csv_records
from evengrid_grid.files.text import read_typed_text
from evengrid_grid.notes import listed

MOST_TITLE_ROWS = 50
DELIMITERS = ",;\t|"
_SUFFIXES = (".csv", ".tsv")
MAYBE_TABLES = (".txt", ".dat")
_OTHER_WORKBOOKS = (".xls", ".xlsb", ".ods", ".numbers")
COMMENT = re.compile(r"#(\s|$)")  # the space tells it from an error such as #REF!

Score = Callable[[list[str]], int]
"""Tells how much a row looks like the one that is sought; 0 if not at all."""


class NoHeader(GridError):
    """No row looks like the wanted header, so the file may well be a table of another kind."""


@dataclass(eq=False)
class TableFile:
    """A CSV file or a workbook's sheet, or some of its rows, before its header has been found."""

    path: Path
    encoding: str | None = None
    workbook: workbooks.Workbook | None = None
    title: str = ""
    """The sheet's title in a workbook."""
    notes: list[str] = field(default_factory=list)
    """What was assumed in decoding the file, to be shown if it is used."""
    span: range | None = None
    """The table's rows, if other tables stand above or below it."""
    caption: str = ""
    """The title above the rows of `span`."""

    @property
    def name(self) -> str:
        return self.title or self.path.stem

    @property
    def label(self) -> str:
        label = self.title or self.path.name
        return f"{label}:{self.span.start}" if self.span else label

    @property
    def place(self) -> str:
        return self.workbook.place_of(self.title) if self.workbook else str(self.path)

    def sheet(self, *, score: Score, wanted: str, has_header: bool = True) -> Sheet:
        """Read the table from the first top row with the best `score`, under whichever delimiter gives it.

        Unless `has_header`, `score` is for rows of values. A full row just above them is still a header.
        """
        found = self._best_row(score, DELIMITERS) or self._best_row(score, " ")
        if found is None:
            raise self.no_header(wanted)
        delimiter, first = found
        width = len(first.cells)
        if not has_header:
            above = list(takewhile(lambda record: not score(record.cells), self._top(delimiter)))
            first = next(islice(self._top(delimiter), len(above), None))
            if (
                above
                and above[-1].line + 1 == first.line
                and len(above[-1].cells) == width
                and all(above[-1].cells[1:])
            ):
                has_header = True
                first = above[-1]
        if width == 1:
            delimiter = "\t"  # so that a decimal comma stays in its cell
        header = first if has_header else TableRecord(first.line, [str(i + 1) for i in range(width)])
        sheet = Sheet(place=self.place, delimiter=delimiter, header=header, records=[], has_header=has_header)
        for line, cells in self._records(delimiter, strict=True):
            if line < first.line or (has_header and cells == first.cells) or COMMENT.match(cells[0]):
                continue
            if any(cells[width:]):
                raise GridError(too_many_cells(len(cells), width, delimiter), file=self.place, line=line)
            if delimiter == " " and len(cells) < width:
                cause = f"{len(cells)} cells, not {width}; between spaces, write - for an empty one"
                raise GridError(cause, file=self.place, line=line)
            sheet.records.append(TableRecord(line, cells[:width] + [""] * (width - len(cells))))
        return sheet

    def no_header(self, wanted: str) -> NoHeader:
        top = self._start()
        seen = f"it starts with {top!r}" if top else "it is empty"
        return NoHeader(f"found no header row with {wanted}; {seen}", file=self.place)

    def top(self, delimiter: str, *, count: int, after_line: int = 0) -> list[TableRecord]:
        """The first rows that are not empty, up to any that cannot be read with this delimiter."""
        self._start()  # a fault in decoding is not one of a delimiter
        records: list[TableRecord] = []
        with suppress(GridError):
            later = (each for each in self._records(delimiter, strict=False) if each.line > after_line)
            records.extend(islice(later, count))
        return records

    def bytes_from(self, line: int) -> bytes:
        """The text from this line on, as UTF-8. The file lets go of its own copy, which may be large."""
        start = sum(map(len, islice(io.StringIO(self._top_text, newline=""), line - 1)))
        text: str = vars(self).pop("_text")[start:]
        return text.encode("utf-8", "replace")

    def section(self, span: range, *, caption: str) -> "TableFile":
        return replace(self, span=span, caption=caption)

    def readings(self) -> Iterator[list[TableRecord]]:
        """Yield all rows of the file, once for each delimiter that it can be read with."""
        for delimiter in DELIMITERS[0] if self.workbook else DELIMITERS:
            with suppress(GridError):
                if self.workbook or delimiter in self._text:
                    yield list(self._records(delimiter, strict=True))

    def is_readable(self) -> bool:
        try:
            self._start()
        except GridError:
            return False
        return True

    def top_rows(self) -> Iterator[list[str]]:
        """Yield the top rows under every delimiter, to tell what a file is. An unreadable file has none."""
        for delimiter in DELIMITERS[0] if self.workbook else DELIMITERS:
            yield from (record.cells for record in self._top(delimiter))

    def _best_row(self, score: Score, delimiters: str) -> tuple[str, TableRecord] | None:
        self._start()  # a fault in decoding is not one of a delimiter
        best_points = 0
        best = None
        for delimiter in delimiters[:1] if self.workbook else delimiters:
            for record in self._top(delimiter):
                points = score(record.cells)
                if points > best_points:
                    best_points = points
                    best = (delimiter, record)
        return best

    def _top(self, delimiter: str) -> Iterator[TableRecord]:
        try:
            yield from islice(self._records(delimiter, strict=False), MOST_TITLE_ROWS)
        except GridError:
            return

    def _start(self) -> str:
        if self.workbook:
            return ", ".join(filter(None, self._sheet_records[0].cells))[:80] if self._sheet_records else ""
        return self._text.lstrip()[:80].partition("\n")[0].strip()

    def _records(self, delimiter: str, *, strict: bool) -> Iterable[TableRecord]:
        records = self._of_the_file(delimiter, strict=strict or bool(self.span))
        return (each for each in records if self.span is None or each.line in self.span)

    def _of_the_file(self, delimiter: str, *, strict: bool) -> Iterable[TableRecord]:
        if self.workbook:
            return self._sheet_records
        text = self._text if strict else self._top_text
        if delimiter == " ":
            text = re.sub(r"(?m) +(?=\r?$)", "", text.replace("\t", " "))
        return csv_records(text, delimiter, self.path, strict=strict)

    @cached_property
    def _text(self) -> str:
        return read_typed_text(self.path, self.encoding, self.notes)

    @cached_property
    def _top_text(self) -> str:
        """Enough of the text for any title and header, so that a look at a year of profiles stays cheap."""
        return self._text[: 2**20]

    @cached_property
    def _sheet_records(self) -> list[TableRecord]:
        assert self.workbook
        return self.workbook.records(self.title)


def too_many_cells(count: int, width: int, delimiter: str) -> str:
    hint = "; a decimal comma needs quotes, or semicolons between cells" if delimiter == "," else ""
    return f"{count} cells, but the header has {width}{hint}"


def tables_in(path: Path, encoding: str | None) -> list[TableFile]:
    """A workbook's sheets, or the one table of any other file."""
    if path.suffix.lower() in _OTHER_WORKBOOKS:
        raise GridError(f"a {path.suffix} workbook is not read; save it as .xlsx", file=str(path))
    if path.suffix.lower() not in workbooks.SUFFIXES:
        return [TableFile(path, encoding)]
    workbook = workbooks.Workbook(path)
    return [TableFile(path, workbook=workbook, title=title) for title in workbook.titles]


def chosen_table(name: str, *, folder: Path, sheet: str | None, encoding: str | None) -> TableFile:
    """The one table that an entry of a grid file names."""
    path = folder / name.replace("\\", "/")
    if "\0" in name or not path.is_file():
        raise GridError(f"there is no file {str(path)!r}", ("file",))
    files = tables_in(path, encoding)
    chosen = [file for file in files if sheet is None or file.title.casefold() == sheet.casefold()]
    if len(chosen) != 1:
        titles = [file.title for file in files if file.title]
        hint = suggestion(sheet or "", titles) or f"; it has {listed(titles) or 'none'}"
        raise GridError(f"name one sheet of {path.name} with sheet:{hint}", ("sheet",))
    return chosen[0]


def tables_beside(source: Path, encoding: str | None, *, is_table: bool) -> list[TableFile]:
    """All tables in the source's workbook or folder. With `is_table`, the source is one under any suffix."""
    suffix = source.suffix.lower()
    if not source.is_dir():
        if suffix in (*workbooks.SUFFIXES, *_OTHER_WORKBOOKS):
            return tables_in(source, encoding)
        if not (is_table or suffix in _SUFFIXES):
            return []
    folder = source if source.is_dir() else source.parent
    paths = sorted(folder.iterdir()) if os.access(folder, os.R_OK) else []
    tables = [path for path in paths if path.suffix.lower() in (*_SUFFIXES, *MAYBE_TABLES)]
    # Editors leave lock files and copies whose names start with these.
    files = [path for path in tables if path.is_file() and path.name[0] not in ".~" and path != source]
    return [TableFile(path, encoding) for path in ([] if source.is_dir() else [source]) + files]
