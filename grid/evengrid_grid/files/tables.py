"""A table's cells as spreadsheets save them, with numbers under either decimal mark."""

import csv
import io
import re
import unicodedata
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from evengrid_grid.errors import GridError
from evengrid_grid.fields import LARGEST

_DASHES = re.compile(r"[-\u2013\u2014]{1,3}")
_MARKS = {"point": ".", "comma": ","}
_OTHER_MARK = {".": ",", ",": "."}
_PLAIN = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", re.ASCII)
_EITHER_WAY = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}", re.ASCII)
_GROUPED = re.compile(
    r"[-+]?[1-9]\d{0,2}(?P<mark>[.,'\u2019\s])\d{3}((?P=mark)\d{3})*(?P<rest>(?!(?P=mark))[.,]\d*)?"
)


class Numeral(str):
    """A cell that a workbook holds as a number, so that its decimal mark is unambiguous."""

    __slots__ = ()


class TableRecord(NamedTuple):
    line: int
    cells: list[str]
    """The row's cells. In a `Sheet`, there are as many as the header has."""


@dataclass
class Sheet:
    """A table whose header has been found."""

    place: str
    """The file's name for messages, with the sheet's title in a workbook."""
    delimiter: str
    header: TableRecord
    records: list[TableRecord]
    has_header: bool = True
    """Whether the file has a header row. If not, the columns are headed by their numbers."""
    decimal: str | None = None

    def filled(self, column: int) -> list[str]:
        return [each.cells[column] for each in self.records if not is_blank(each.cells[column])]

    def is_numeric(self, column: int) -> bool:
        """Whether most of a column's cells are numbers. One bad cell must not turn it into remarks."""
        cells = self.filled(column)
        numbers = [cell for cell in cells if re.match(r"[-+\u2212.,]*\d", cell)]
        return bool(cells) and 2 * len(numbers) >= len(cells)

    def fault(self, record: TableRecord, column: int | None, cause: str) -> GridError:
        place = () if column is None else (f"column {self.header.cells[column] or column + 1}",)
        return GridError(cause, place, file=self.place, line=record.line)

    def header_fault(self, cause: str, column: int | None = None) -> GridError:
        return self.fault(self.header, column, cause)

    def settle_decimal(self, columns: Iterable[int], stated: str | None) -> None:
        cells = [each.cells[column] for column in columns for each in self.records]
        self.decimal = decimal_mark(cells, stated, self.delimiter)

    def number(self, record: TableRecord, column: int) -> float | None:
        """The number in a cell, or None for an empty cell or a dash."""
        typed = record.cells[column]
        try:
            return None if is_blank(typed) else number_in(typed, self.decimal)
        except ValueError as error:
            raise self.fault(record, column, str(error)) from None


def decimal_mark(cells: Collection[str], stated: str | None, delimiter: str) -> str | None:
    """The stated decimal mark, that of unambiguous numbers, or the delimiter's usual. None if in doubt."""
    if stated:
        return _MARKS[stated]
    if shown := set(map(_decimal_mark, cells)) - {None}:
        return shown.pop() if len(shown) == 1 else None
    usual = "," if delimiter == ";" else "."
    return None if any(_OTHER_MARK[usual] in cell and is_number(cell) for cell in cells) else usual


def number_in(typed: str, decimal: str | None) -> float:
    """The number in a cell, under this decimal mark where that matters. Raises `ValueError`."""
    text = typed.replace("\u2212", "-")
    if isinstance(typed, Numeral):
        pass
    elif _EITHER_WAY.fullmatch(text):
        if not decimal:
            raise ValueError(
                f"{typed!r} can be read with a decimal mark or as thousands; say which with --decimal"
            )
        if decimal not in text:
            text = text.replace(",", "").replace(".", "")
    elif grouped := _GROUPED.fullmatch(text):
        text = text.replace(grouped["mark"], "")
    text = text.replace(",", ".")
    if not _PLAIN.fullmatch(text) or abs(float(text)) > LARGEST:
        raise ValueError(f"must be a finite number, without a unit, not {typed[:60]!r}")
    return float(text)


def is_blank(cell: str) -> bool:
    return not cell or bool(_DASHES.fullmatch(cell))


def is_number(cell: str) -> bool:
    """Whether the cell is a number under either decimal mark."""
    text = cell.replace("\u2212", "-")
    return bool(_PLAIN.fullmatch(text.replace(",", ".")) or _GROUPED.fullmatch(text))


def _decimal_mark(cell: str) -> str | None:
    if isinstance(cell, Numeral) or ("." not in cell and "," not in cell):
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
    """The name in Unicode's NFC, since systems save an accented letter as one character or as two."""
    return unicodedata.normalize("NFC", name)


def plain_key(heading: str) -> str:
    """A heading spelt as a key, such as load_kw for `Load (kW)`."""
    return re.sub(r"[\W_]+", "_", heading.casefold().replace("/", " per ")).strip("_")


def csv_records(text: str, delimiter: str, path: Path, *, strict: bool) -> Iterator[TableRecord]:
    """Yield the rows of a CSV text that are not empty."""
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            # A quote that is never closed takes the rest of the file into one cell.
            if strict and reader.line_num > line and cells and _swallows_the_end(text, cells[-1]):
                raise csv.Error("a quote is never closed")
            trimmed = [cell.strip().replace("\xa0", " ") for cell in cells]
            if any(trimmed):
                yield TableRecord(line, trimmed)
            line = reader.line_num + 1
    except csv.Error as error:
        raise GridError(f"not valid CSV: {error}", file=str(path), line=line) from None


def _swallows_the_end(text: str, cell: str) -> bool:
    return bool(cell.strip()) and text.endswith('"' + cell.replace('"', '""'))
