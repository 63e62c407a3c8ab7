"""Cells, tables and notes for a terminal."""

import textwrap
from collections.abc import Iterable, Sequence

from rich.console import Console
from rich.table import Column, Table

MOST_ROWS = 25
"""A longer table stops at the rows that matter most."""
NOTE_WIDTH = 79


def laid_out(rows: Sequence[Sequence[str]], notes: Iterable[str]) -> str:
    """A plain table with its labels to the left and its cells to the right, and wrapped notes below it."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = [
        "  ".join([label.ljust(widths[0]), *map(str.rjust, cells, widths[1:])]).rstrip()
        for label, *cells in rows
    ]
    wrapped = [textwrap.fill(note, NOTE_WIDTH, subsequent_indent="  ") for note in notes]
    return "\n".join([*lines, "", *wrapped]).rstrip()


def number(value: float | None, form: str, missing: str = "-") -> str:
    return missing if value is None else format(value, form.replace("+", "+z"))


def kw_cell(value: float) -> str:
    return f"{value:z.3f}"


def number_table(first: str, *numbers: str, second: str = "", has_notes: bool = False) -> Table:
    """A table of one or two columns of text, then columns of numbers, and a last one if it `has_notes`."""
    columns = [Column(name, overflow="fold") for name in (first, second) if name]
    columns += [Column(name, justify="right") for name in numbers]
    return Table(*columns, *([Column()] if has_notes else []), box=None, pad_edge=False)


def print_table(table: Table) -> None:
    """Print it with markup off, so that users' ids stay text."""
    Console(highlight=False, markup=False, emoji=False).print(table)
