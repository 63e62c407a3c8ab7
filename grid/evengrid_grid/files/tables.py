"""CSV as spreadsheets save it: any usual delimiter, a title above the header, and either decimal mark."""

import csv
import io
import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from evengrid_grid.errors import GridError
from evengrid_grid.files.text import read_typed_text
from evengrid_grid.model.fields import LARGEST

MOST_TITLE_ROWS = 50
_DELIMITERS = ",;\t|"
_COMMENT = re.compile(r"#(\s|$)")  # the space tells it from an error such as #REF!
_MARKS = {"point": ".", "comma": ","}
_OTHER_MARK = {".": ",", ",": "."}
_PLAIN = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", re.ASCII)
_EITHER_WAY = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}", re.ASCII)
_GROUPED = re.compile(
    r"[-+]?[1-9]\d{0,2}(?P<mark>[.,'\u2019\s])\d{3}((?P=mark)\d{3})*(?P<rest>(?!(?P=mark))[.,]\d*)?"
)


class Record(NamedTuple):
    line: int
    cells: list[str]
    """As many as the header has."""


@dataclass
class Sheet:
    path: Path
    delimiter: str
    header: Record
    records: list[Record]
    decimal: str | None = None

    def fault(self, record: Record, column: int | None, cause: str) -> GridError:
        place = () if column is None else (f"column {self.header.cells[column] or column + 1}",)
        return GridError(cause, place, file=str(self.path), line=record.line)

    def header_fault(self, cause: str, column: int | None = None) -> GridError:
        return self.fault(self.header, column, cause)

    def settle_decimal(self, columns: Iterable[int], stated: str | None) -> None:
        """1.234 can be read two ways. The other numbers decide, or else what the delimiter leaves."""
        chosen = list(columns)
        shown = {_decimal_mark(each.cells[column]) for each in self.records for column in chosen} - {None}
        if stated:
            self.decimal = _MARKS[stated]
        elif len(shown) == 1:
            self.decimal = shown.pop()
        elif not shown:
            usual = "," if self.delimiter == ";" else "."
            other = _OTHER_MARK[usual]
            if not any(other in each.cells[column] for each in self.records for column in chosen):
                self.decimal = usual

    def number(self, record: Record, column: int) -> float | None:
        """None for an empty cell."""
        typed = record.cells[column]
        if not typed:
            return None
        text = typed.replace("\u2212", "-")
        if _EITHER_WAY.fullmatch(text):
            if not self.decimal:
                raise self.fault(
                    record,
                    column,
                    f"{typed!r} can be read with a decimal mark or as thousands; say which with --decimal, "
                    "or for a profile with decimal: point or comma",
                )
            if self.decimal not in text:
                text = text.replace(",", "").replace(".", "")
        elif grouped := _GROUPED.fullmatch(text):
            text = text.replace(grouped["mark"], "")
        text = text.replace(",", ".")
        if not _PLAIN.fullmatch(text) or abs(float(text)) > LARGEST:
            raise self.fault(record, column, f"must be a finite number, without a unit, not {typed[:60]!r}")
        return float(text)


def _decimal_mark(cell: str) -> str | None:
    if "." not in cell and "," not in cell:
        return None
    cell = cell.lstrip("\u2212")
    if _EITHER_WAY.fullmatch(cell):
        return None
    if grouped := _GROUPED.fullmatch(cell):
        decimals = grouped["rest"]
        return decimals[0] if decimals else _OTHER_MARK.get(grouped["mark"])
    if not _PLAIN.fullmatch(cell.replace(",", ".")):
        return None
    return "," if "," in cell else "."


def composed(name: str) -> str:
    """Systems differ in whether they save an accented letter as one character or as two."""
    return unicodedata.normalize("NFC", name)


def plain_key(heading: str) -> str:
    """A heading such as `Load (kW)` as load_kw."""
    return re.sub(r"[\W_]+", "_", heading.casefold().replace("/", " per ")).strip("_")


def read_sheet(
    path: Path, *, score: Callable[[list[str]], int], wanted: str, encoding: str | None, notes: list[str]
) -> Sheet:
    """The header is the first of the top rows with the best `score`, under whichever delimiter gives it."""
    text = read_typed_text(path, encoding, notes)
    best_points = 0
    sheet = None
    for delimiter in _DELIMITERS:
        try:
            for record in islice(_records(text, delimiter, path, strict=False), MOST_TITLE_ROWS):
                points = score(record.cells)
                if points > best_points:
                    best_points = points
                    sheet = Sheet(path=path, delimiter=delimiter, header=record, records=[])
        except GridError:
            continue
    if sheet is None:
        start = text.strip().partition("\n")[0].strip()[:80]
        seen = f"it starts with {start!r}" if start else "it is empty"
        raise GridError(f"found no header row with {wanted}; {seen}", file=str(path))
    delimiter = sheet.delimiter
    header = sheet.header
    width = len(header.cells)
    for line, cells in _records(text, delimiter, path, strict=True):
        if line <= header.line or cells == header.cells or _COMMENT.match(cells[0]):
            continue
        if any(cells[width:]):
            hint = "; a decimal comma needs quotes, or semicolons between cells" if delimiter == "," else ""
            raise GridError(
                f"{len(cells)} cells, but the header has {width}{hint}", file=str(path), line=line
            )
        sheet.records.append(Record(line, cells[:width] + [""] * (width - len(cells))))
    return sheet


def _records(text: str, delimiter: str, path: Path, *, strict: bool) -> Iterator[Record]:
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            # A quote that is never closed takes the rest of the file into one cell.
            if strict and reader.line_num > line and cells and _swallows_the_end(text, cells[-1]):
                raise csv.Error("a quote is never closed")
            trimmed = [cell.strip().replace("\xa0", " ") for cell in cells]
            if any(trimmed):
                yield Record(line, trimmed)
            line = reader.line_num + 1
    except csv.Error as error:
        raise GridError(f"not valid CSV: {error}", file=str(path), line=line) from None


def _swallows_the_end(text: str, cell: str) -> bool:
    return bool(cell.strip()) and text.endswith('"' + cell.replace('"', '""'))
