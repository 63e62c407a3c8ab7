"""Finding a table's header, with any row of units below it, and the meaning of each column."""

import re
from dataclasses import dataclass
from typing import Literal

from evengrid_grid.errors import GridError
from evengrid_grid.files.table_files import NoHeader, TableFile
from evengrid_grid.files.tables import Sheet, TableRecord, is_blank, is_number
from evengrid_grid.phases import PHASES, PhaseName
from evengrid_importers.tables.column_options import ColumnOptions, with_unit
from evengrid_importers.tables.headings import IDS, RATINGS, Meaning, lone_unit, meaning_of, stated_unit
from evengrid_importers.tables.words import CONCEPTS, Unit, phase_in, words_of

Shape = Literal["at buses", "branches", "of lines"]
"""Whether a table's rows are each at one bus, join two buses, or add to lines by name or type."""

_WANTED: dict[Shape, str] = {
    "at buses": "a column 'id' or 'bus' (name another with --column HEADING=bus)",
    "branches": "a column 'from' and a column 'to' (name others with --column HEADING=from)",
    "of lines": "a column 'line' or 'type', and one of ratings or impedances",
}
_KEYS = (*IDS, "from", "to", "line", "cable")
_ENDS = (
    ("0", "1"), ("1", "2"), ("a", "b"), ("i", "j"), ("k", "m"), ("f", "t"), ("u", "v"),
    ("de", "a"), ("da", "a"), ("se", "re"), ("nl", "nr"),
)  # fmt: skip
"""Marks that tell a line's two ends apart, as in bus0 and bus1."""


@dataclass(frozen=True, kw_only=True)
class Column:
    position: int
    heading: str
    name: str
    unit: Unit | None
    phase: PhaseName | None = None
    is_chosen: bool = False
    """Whether --column gave the column its meaning or unit."""
    lines: frozenset[int] | None = None
    """The line numbers of the rows for which the column holds this quantity, or None for all."""

    @property
    def is_own(self) -> bool:
        """Whether the column's meaning is certain, so that a value which does not fit is a fault."""
        own = self.name.replace("_", f"_{self.phase}_", 1) if self.phase else self.name
        return self.is_chosen or self.heading.casefold() == own.casefold()


class Header:
    def __init__(self, file: TableFile, shape: Shape, *, role: str, column_options: ColumnOptions) -> None:
        self._file = file
        self._shape = shape
        self._names = (role, file.name, file.label)
        self._column_options = column_options

    def is_found(self) -> bool:
        return any(map(self.score, self._file.top_rows()))

    def read(self) -> tuple[Sheet, list[Column]]:
        wanted = _WANTED[self._shape]
        try:
            sheet = self._file.sheet(score=self.score, wanted=wanted)
        except NoHeader:
            if not self._is_enough(self._columns([""] * 50, by_number=True)):
                raise
            sheet = self._file.sheet(score=numbers_in_a_row, wanted=wanted, has_header=False)
        self._join_the_row_below(sheet)
        return sheet, self._columns(sheet.header.cells, by_number=True, use=True)

    def score(self, cells: list[str]) -> int:
        if 2 * sum(map(is_number, cells)) > len(cells):
            return 0
        columns = self._columns(cells, by_number=False)
        return len({column.name for column in columns}) if self._is_enough(columns) else 0

    def _is_enough(self, columns: list[Column]) -> bool:
        names = {column.name for column in columns}
        if self._shape == "branches":
            return {"from", "to"} <= names
        if self._shape == "of lines":
            has_key = names & {"line", "cable"} or {"from", "to"} <= names
            return bool(has_key and names & {*RATINGS, "r_ohm", "x_ohm"})
        return bool(names.intersection(IDS))

    def _columns(self, headings: list[str], *, by_number: bool, use: bool = False) -> list[Column]:
        of_branches = self._shape != "at buses"
        found = {}
        for position, heading in enumerate(headings):
            meaning = meaning_of(heading, of_branches=of_branches)
            keys = (heading, str(position + 1)) if by_number else (heading,)
            said = (
                self._column_options.meaning(key, tables=self._names, of_branches=of_branches, use=use)
                for key in keys
            )
            chosen = next((each for each in said if each is not None), None)
            if chosen:
                meaning = _as_chosen(chosen, meaning, heading)
                if use and meaning is None:
                    cause = (
                        f"--column: {heading!r} cannot be in that unit, or is not known; "
                        "give its meaning, as in load_kw"
                    )
                    raise GridError(cause, file=self._file.place)
            if meaning:
                found[position] = Column(
                    position=position, heading=heading, is_chosen=bool(chosen), **meaning._asdict()
                )
        if of_branches:
            for name, position in _unnamed_ends(headings, found).items():
                found[position] = Column(position=position, heading=headings[position], name=name, unit=None)
        return [column for column in found.values() if _has_siblings(column, list(found.values()))]

    def _join_the_row_below(self, sheet: Sheet) -> None:
        """Merge a second header row of units into the first. A heading spans the empty cells beside it."""
        if not sheet.records or any(map(is_number, sheet.records[0].cells)):
            return
        below = sheet.records[0].cells
        keys = {
            each.position for each in self._columns(sheet.header.cells, by_number=True) if each.name in _KEYS
        }
        is_unkeyed = all(is_blank(below[position]) for position in keys)
        if not is_unkeyed and not any(
            stated_unit(f"({cell})") or stated_unit(cell) for cell in _but(below, keys) if _is_short(cell)
        ):
            return
        headings = []
        spanning = ""
        for position, (top, cell) in enumerate(zip(sheet.header.cells, below, strict=True)):
            spanning = top or spanning
            headings.append(top if position in keys else self._joined(top, cell, spanning=spanning))
        sheet.header = TableRecord(sheet.header.line, headings)
        del sheet.records[0]

    def _joined(self, top: str, below: str, *, spanning: str) -> str:
        if not (stated_unit(below) or lone_unit(below)):
            return top or below
        if top and stated_unit(top):
            return top
        lower = f"({below.strip('()[] ')})" if lone_unit(below) else below
        joined = f"{spanning} {lower}".strip()
        return joined if top or meaning_of(joined, of_branches=self._shape != "at buses") else lower


def _has_siblings(column: Column, columns: list[Column]) -> bool:
    """False for a heading such as `Load A` without a B and a C, whose letter need not be a phase."""
    marked = phase_in(column.heading) if column.phase and not column.is_chosen else None
    if not (marked and marked.is_a_lone_letter):
        return True
    return {each.phase for each in columns if each.name == column.name}.issuperset(PHASES)


def numbers_in_a_row(cells: list[str]) -> int:
    return len(cells) if len(cells) > 1 and any(map(is_number, cells)) else 0


def _but(cells: list[str], positions: set[int]) -> list[str]:
    return [cell for position, cell in enumerate(cells) if position not in positions]


def _is_short(cell: str) -> bool:
    """Whether a cell has only units and known words, unlike a remark such as `near the 20 kV station`."""
    return bool(lone_unit(cell)) or all(word in CONCEPTS or lone_unit(word) for word in words_of(cell))


def _as_chosen(chosen: Meaning | Unit, by_heading: Meaning | None, heading: str) -> Meaning | None:
    if isinstance(chosen, Unit):
        return by_heading and with_unit(by_heading, chosen)
    unit = None if chosen.unit else stated_unit(heading)
    return (unit and with_unit(chosen, unit)) or chosen


def _unnamed_ends(headings: list[str], found: dict[int, Column]) -> dict[str, int]:
    """The positions of from and to, where the headings have only marks, or a bus and its parent."""
    named = {column.name: position for position, column in found.items()}
    if "to" in named and "from" in named:
        return {}
    marks = {_mark(heading): position for position, heading in enumerate(headings)}
    if "from" in named:
        position = marks.get(
            "a", named.get("bus", named.get("line") if _is_parent(found[named["from"]]) else None)
        )
        return {} if position is None else {"to": position}
    if "to" in named:
        position = marks.get("de", marks.get("da"))
        return {} if position is None else {"from": position}
    pairs = ({"from": marks[one], "to": marks[other]} for one, other in _ENDS if {one, other} <= marks.keys())
    return next(pairs, {})


def _is_parent(column: Column) -> bool:
    return bool({"parent", "upstream"}.intersection(words_of(column.heading)))


def _mark(heading: str) -> str:
    words = words_of(re.sub(r"(?<=[^\W\d])(\d|(?<=bus)[a-j]|(?<=node)[a-j])$", r" \1", heading.casefold()))
    rest = [word for word in words if not CONCEPTS.get(word, frozenset()) & {"bus", "end"}]
    is_bare = len(rest) == len(words)
    return rest[0] if len(rest) == 1 and not (is_bare and rest[0].isdigit()) else ""
