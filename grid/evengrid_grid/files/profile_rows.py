"""Which rows of a profile's table count: not totals and remarks, other registers, or repeats."""

import re
import warnings
from difflib import SequenceMatcher

import numpy as np
import pandas as pd
from pandas.tseries.api import guess_datetime_format

from evengrid_grid.arrays import Flags, Vector
from evengrid_grid.files.profile_entry import ProfileFile
from evengrid_grid.files.profile_headings import PRODUCTION
from evengrid_grid.files.profile_table import ProfileTable, folded
from evengrid_grid.files.table_files import COMMENT
from evengrid_grid.files.time_columns import TimeColumns
from evengrid_grid.notes import Caveat, counted, listed

MOST_REGISTERS = 1000
_TOTAL = re.compile(
    r"(?i)total|summ|gesamt|somm|totaal|razem|yhteensä|итого|mittel|durchschn|moyenne"
    r"|\b(sum|suma|som|average|avg|mean|media|min|max|m[ai][xn]im\w+|peak)\b"
)


def keep_where(table: ProfileTable, entry: ProfileFile) -> None:
    for heading, wanted in (entry.where or {}).items():
        column = table.column(heading)
        codes, distinct = pd.factorize(table.text(column))
        known = [folded(each) for each in distinct]
        if missing := [each for each in wanted if folded(each) not in known]:
            cause = f"has no row with {missing[0]!r}; it has {listed([each for each in distinct if each], 6)}"
            raise table.sheet.header_fault(cause, column=column)
        table.keep(np.isin(known, [folded(each) for each in wanted])[codes])


def drop_untimed(
    table: ProfileTable,
    is_timed: Flags,
    columns: TimeColumns,
    entry: ProfileFile,
    values: list[int],
    notes: list[str],
) -> Flags:
    """Drop blank rows, remarks and totals, and return which are kept. A reading without a time is a fault."""
    if not columns.main:
        is_timed = np.any([table.is_filled(i) for i in range(len(table.headings))], axis=0)
        is_timed &= [not COMMENT.match(cell) and cell != table.headings[0] for cell in table.text(0)]
    if len(others := np.flatnonzero(~is_timed)):
        rest = table.of_rows(others)
        words = [
            " ".join(cells).strip()
            for cells in zip(*(rest.text(i) for i in table.text_columns or [0]), strict=True)
        ]
        table.footer = words[-100:]
        cells = np.array([rest.text(i) for i in values]).T
        is_header = (cells == [table.headings[i] for i in values]).all(axis=1)
        has_reading = ~is_header & [
            any(re.fullmatch(r"[-+\u2212]?[\d., ']*\d", each) for each in row) for row in cells
        ]
        has_reading &= [not COMMENT.match(each) for each in words]
        last = np.flatnonzero(is_timed).max(initial=-1)
        stamps = rest.text(columns.main[0]) if columns.main else words
        for row in np.flatnonzero(has_reading):
            is_footer = 0 <= last < others[row] and not re.match(r"[\d#]", stamps[row])
            if not (is_footer or (last >= 0 and _TOTAL.search(words[row]))):
                typed = " ".join(rest.text(i)[row] for i in columns.main).strip()
                cause = f"{typed[:60]!r} is not a time such as 13:45 or 2024-06-21 13:45"
                cause += _format_hint(typed, entry) if last < 0 else ""
                raise rest.fault(row, columns.main[0], cause if typed else "has no time")
        if lines := [str(rest.line(row)) for row in np.flatnonzero(has_reading)]:
            notes.append(
                f"{table.sheet.place}: totals and rows without a time are not used: line {listed(lines, 4)}"
            )
    table.keep(is_timed)
    table.check_widths()
    return is_timed


def _format_hint(stamp: str, entry: ProfileFile) -> str:
    with warnings.catch_warnings(action="ignore"):  # about the order of day and month
        form = None if entry.time_format else guess_datetime_format(stamp[:60])
    if form:
        return f"; if it is one, {entry.amended(time_format=form)}"
    return (
        "; name the column with time:, or give its form in strptime's codes, as in time_format: '%d%m%y/%H%M'"
    )


def refuse_registers(
    table: ProfileTable, times_s: Vector, columns: TimeColumns, entry: ProfileFile, values: list[int]
) -> None:
    """Raise if times repeat because the rows are of several registers or meters, and offer one of them."""
    repeats = pd.Index(times_s).duplicated().sum()
    if 5 * repeats < len(times_s):
        return
    left = {}
    for column in set(range(len(table.headings))) - {*columns.all, *values}:
        rows = pd.DataFrame({"time": times_s, "register": table.text(column)})
        if 1 < rows["register"].nunique() <= min(MOST_REGISTERS, max(len(rows) // 2, 2)):
            is_number = rows["register"].str.fullmatch(r"[\d.,]{1,4}").all()
            left[column] = (rows.duplicated().sum(), is_number, rows["register"].nunique(), column)
    if not left or 3 * min(left.values())[0] > 2 * repeats + 2:
        return
    column = min(left, key=left.__getitem__)
    times = pd.Series(times_s).groupby(table.text(column), sort=False).agg(set)
    wants_production = bool(
        PRODUCTION.search(" ".join(entry.columns or ())) or "roof" in (entry.columns or ())
    )
    first = min(times.index, key=lambda name: bool(PRODUCTION.search(name)) != wants_production)
    chosen = [first]
    taken = set(times[first])
    # The registers of a day and a night tariff take turns, and make one series together.
    for name in sorted(times.index, key=lambda name: -SequenceMatcher(None, first, name).ratio()):
        if taken.isdisjoint(times[name]):
            chosen.append(name)
            taken |= times[name]
    where = {heading: list(each) for heading, each in (entry.where or {}).items()} | {
        table.headings[column]: chosen
    }
    cause = f"each time has rows for {listed([repr(name) for name in times.index], 6)}"
    raise table.sheet.header_fault(
        f"{cause}; to take {listed(chosen)}, {entry.amended(where=where)}", column=column
    )


def drop_repeats(
    table: ProfileTable, times_s: Vector, column: int | None, values: list[int], notes: list[str]
) -> Flags:
    """Which of the sorted rows to keep: one of each that stands twice, as where two downloads overlap."""
    repeats = np.append(False, np.diff(times_s) == 0)
    if not repeats.any():
        return ~repeats
    for each in values:
        numbers = np.nan_to_num(table.numbers(each), nan=-np.pi)
        if (differs := repeats & (numbers != np.roll(numbers, 1))).any():
            row = differs.argmax()
            cause = f"times must rise, but line {table.line(row - 1)} has this time too, with another value"
            raise table.fault(row, column, cause)
    cause = f"{counted(int(repeats.sum()), 'row')}, first in line {table.line(repeats.argmax())}"
    notes.append(Caveat(f"{table.sheet.place}: rows that repeat another are used once: {cause}"))
    return ~repeats
