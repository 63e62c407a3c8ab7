"""A profile's table: its header if it has one, and which of its columns tell the time."""

import re
from collections.abc import Callable
from itertools import pairwise
from pathlib import Path
from typing import Annotated, Literal, NamedTuple
from zoneinfo import ZoneInfo

from pydantic import AfterValidator

from evengrid_grid.errors import GridError, suggestion
from evengrid_grid.fields import Number, Part, Positive, Quantity
from evengrid_grid.files.profile_times import is_stamp, is_step_heading, is_time_heading
from evengrid_grid.files.table_files import NoHeader, TableFile, tables_in
from evengrid_grid.files.tables import Sheet, is_number
from evengrid_grid.notes import listed
from evengrid_grid.schema.clock_time import zone_named


class ProfileFile(Part):
    file: str
    sheet: str | None = None
    """The sheet to read, if the workbook has several."""
    quantity: Quantity | None = None
    """What the columns that name no quantity drive. By default a bus's load_kw, or a device's main one."""
    between: Literal["hold", "linear"] = "hold"
    speed_up: Positive = 1.0
    step_s: Positive | None = None
    """How long a step lasts, in a table that counts steps or has no time column."""
    scale: Number = 1.0
    columns: dict[str, str] | None = None
    """The heading of the column that drives each bus or device. Other columns are then passed over."""
    multiplier: str | None = None
    """The column that multiplies every load which has no profile of its own."""
    decimal: Literal["point", "comma"] | None = None
    date_order: Literal["dmy", "mdy"] | None = None
    time_zone: Annotated[str, AfterValidator(lambda name: str(zone_named(name)))] | None = None
    """A zone such as Europe/Berlin. Times without an offset are read in it, and results shown in it."""
    encoding: str | None = None

    @property
    def zone(self) -> ZoneInfo | None:
        return zone_named(self.time_zone) if self.time_zone else None


class ProfileTable(NamedTuple):
    sheet: Sheet
    time_columns: list[int]
    """The columns that tell the time. There are none if each row is a step."""
    other_columns: list[int]


def read_profile_table(
    entry: ProfileFile, *, folder: Path, is_series: Callable[[str], bool], noun: str, notes: list[str]
) -> ProfileTable:
    file = _file(entry, folder)

    def tells_time(cell: str) -> bool:
        return (is_time_heading(cell) or is_step_heading(cell)) and not is_series(cell)

    def score(cells: list[str]) -> int:
        # With numbers as bus ids a row of data can look like a header, but has no word for time.
        filled = [cell for cell in cells if cell]
        series = sum(map(is_series, filled))
        if len(filled) > 1 and any(map(tells_time, filled)):
            return 3 + 2 * series
        return min(len(cells), 2) if series and not re.match(r"[-+]?\d", filled[0] if cells[0] else "") else 0

    wanted = f"a time column and a column for each {noun}"
    try:
        sheet = file.sheet(score=score, wanted=wanted)
    except NoHeader:
        delimiters = ";\t|" if entry.decimal == "comma" else ";\t|,"
        sheet = file.sheet(score=_values_in_a_row, wanted=wanted, has_header=False, delimiters=delimiters)
    notes += file.notes
    if not sheet.records:
        raise sheet.header_fault("there are no rows below the header")
    headings = sheet.header.cells
    used = [i for i, heading in enumerate(headings) if (heading and sheet.has_header) or sheet.filled(i)]
    if sheet.has_header:
        timed = [i for i in used if tells_time(headings[i])]
        clocks = [i for i in timed if not is_step_heading(headings[i])]
        unnamed = [] if len(used) == 1 or is_series(headings[used[0]]) else used[:1]
        time_columns = clocks or timed[:1] or unnamed
        used = [i for i in used if i not in timed]
    else:
        time_columns = _unheaded_time_columns(sheet, used, has_step=entry.step_s is not None)
    return ProfileTable(sheet, time_columns, other_columns=[i for i in used if i not in time_columns])


def _file(entry: ProfileFile, folder: Path) -> TableFile:
    path = folder / entry.file.replace("\\", "/")
    if "\0" in entry.file or not path.is_file():
        raise GridError(f"there is no file {str(path)!r}", ("file",))
    files = tables_in(path, entry.encoding)
    chosen = [
        file for file in files if entry.sheet is None or file.title.casefold() == entry.sheet.casefold()
    ]
    if len(chosen) != 1:
        titles = [file.title for file in files if file.title]
        hint = suggestion(entry.sheet or "", titles) or f"; it has {listed(titles) or 'none'}"
        raise GridError(f"name one sheet of {path.name} with sheet:{hint}", ("sheet",))
    return chosen[0]


def _values_in_a_row(cells: list[str]) -> int:
    is_value = (is_number(cell) or (cell[0].isdigit() and is_stamp(cell)) for cell in cells if cell)
    return len(cells) if all(is_value) else 0


def _unheaded_time_columns(sheet: Sheet, used: list[int], *, has_step: bool) -> list[int]:
    first = sheet.records[0].cells
    if stamps := [i for i in used[:2] if is_stamp(first[i])]:
        return stamps
    cells = sheet.filled(used[0])
    if len(used) == 1 or not all(re.fullmatch(r"\d+([.,]\d+)?", cell) for cell in cells):
        return []
    steps = {later - earlier for earlier, later in pairwise(float(cell.replace(",", ".")) for cell in cells)}
    is_time = steps <= {1} if has_step else all(step > 0 for step in steps)
    return used[:1] if is_time else []
