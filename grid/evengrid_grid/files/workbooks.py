"""An Excel workbook's sheets as rows of cells. No formula is worked out, and no macro is run."""

import io
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta
from functools import cached_property
from pathlib import Path
from typing import Any

from evengrid_grid.errors import GridError
from evengrid_grid.files.tables import Numeral, TableRecord
from evengrid_grid.files.text import MAX_BYTES, read_bytes

SUFFIXES = (".xlsx", ".xlsm")
MOST_CELLS = 20_000_000


class Workbook:
    def __init__(self, path: Path) -> None:
        self.path = path
        self._raw = read_bytes(path, MAX_BYTES)
        with self._guarded():
            if sum(each.file_size for each in zipfile.ZipFile(io.BytesIO(self._raw)).infolist()) > MAX_BYTES:
                raise GridError(f"unpacks to more than the limit of {MAX_BYTES // 2**20} MiB", file=str(path))
            self._results = self._opened(data_only=True)
            self.titles: list[str] = [sheet.title for sheet in self._results.worksheets]

    def values(self, title: str) -> list[list[Any]]:
        """The values in every row of a sheet. A formula that was saved without its result stays as text."""
        rows = []
        cell_count = 0
        unsaved = False
        with self._guarded():
            for cells in _rows(self._results, title):
                cell_count += len(cells) + 1
                if cell_count > MOST_CELLS:
                    raise GridError(f"more than the limit of {MOST_CELLS:,} cells", file=self.place_of(title))
                rows.append([cell.value for cell in cells])
                unsaved = unsaved or any(map(_may_lack_its_result, cells))
            if unsaved:
                pairs = zip(_rows(self._results, title), _rows(self._formulas, title), strict=True)
                rows = [list(map(_result_or_formula, results, formulas)) for results, formulas in pairs]
        return rows

    def records(self, title: str) -> list[TableRecord]:
        """The rows of a sheet that are not empty, as text."""
        rows = ([_as_text(value) for value in values] for values in self.values(title))
        filled = [TableRecord(line, cells) for line, cells in enumerate(rows, start=1) if any(cells)]
        width = max((i + 1 for each in filled for i, cell in enumerate(each.cells) if cell), default=0)
        return [TableRecord(line, (cells + [""] * width)[:width]) for line, cells in filled]

    def place_of(self, title: str) -> str:
        return f"{self.path} [{title}]"

    @cached_property
    def _formulas(self) -> Any:
        return self._opened(data_only=False)

    def _opened(self, *, data_only: bool) -> Any:
        from openpyxl import load_workbook  # slow to import

        return load_workbook(io.BytesIO(self._raw), read_only=True, data_only=data_only, keep_links=False)

    @contextmanager
    def _guarded(self) -> Iterator[None]:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # about styles and extensions, which hold no values
                yield
        except GridError:
            raise
        except Exception as error:  # a damaged file raises anything from KeyError to zlib.error
            cause = f"not a readable workbook ({error}); save it again as .xlsx, without a password"
            raise GridError(cause, file=str(self.path)) from None


def _rows(book: Any, title: str) -> Iterator[tuple[Any, ...]]:
    sheet = book[title]
    sheet.reset_dimensions()  # some programs state a smaller range than they fill
    yield from sheet.iter_rows()


def _may_lack_its_result(cell: Any) -> bool:
    """Whether a cell is in the file with no value. A formula that gave empty text has the type of text."""
    return cell.value is None and cell.data_type == "n" and hasattr(cell, "row")


def _result_or_formula(result: Any, formula: Any) -> Any:
    return formula.value if _may_lack_its_result(result) else result.value


def _as_text(value: object) -> str:
    if value is None:
        return ""
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, int | float):
        return Numeral(repr(value).removesuffix(".0"))
    if isinstance(value, timedelta):
        minutes, seconds = divmod(round(value.total_seconds()), 60)
        return f"{minutes // 60}:{minutes % 60:02}:{seconds:02}"
    return str(value).replace("\xa0", " ").strip()
