"""A table whose columns are found under any of their usual headings and units."""

import math
from difflib import get_close_matches
from pathlib import Path
from typing import NamedTuple

from evengrid_grid.errors import GridError
from evengrid_grid.files.tables import Record, Sheet, plain_key, read_sheet
from evengrid_grid.importing.options import ImportOptions
from evengrid_grid.importing.ratings import NO_RATING
from evengrid_grid.notes import listed

_OTHER_UNITS = {
    "_kw": {"_mw": 1000.0, "_w": 0.001},
    "_kvar": {"_mvar": 1000.0, "_var": 0.001},
    "_kva": {"_mva": 1000.0},
    "_kwh": {"_mwh": 1000.0},
    "_a": {"_ka": 1000.0},
    "_m": {"_km": 1000.0},
}
_SYNONYMS = {
    "capacity_kw": ("rating_kw", "limit_kw"),
    "load_kw": ("demand_kw",),
    "vn_kv": ("voltage_kv",),
    "capacity_kva": ("rating_kva", "rate_kva", "limit_kva", "capacity_kw", "rating_kw", "limit_kw"),
    "max_a": ("max_i_a", "current_a", "rating_a", "amps"),
    "voltage_pu": ("vm_pu",),
    "min_pu": ("min_vm_pu",),
    "max_pu": ("max_vm_pu",),
}
_YES = ("true", "yes", "y", "1", "x", "closed", "on", "wahr", "ja")
_NO = ("false", "no", "n", "0", "open", "off", "falsch", "nein")


class Layout(NamedTuple):
    """The columns that a kind of table can have."""

    texts: dict[str, tuple[str, ...]]
    """Each with its other headings, the preferred ones first."""
    numbers: tuple[str, ...]
    needed: tuple[str, ...]


class _Meaning(NamedTuple):
    """Of a heading."""

    name: str
    factor: float = 1.0
    """From the heading's unit to that of the name."""


class _Column(NamedTuple):
    position: int
    factor: float


class HeadedTable:
    def __init__(self, path: Path, layout: Layout, *, options: ImportOptions, notes: list[str]) -> None:
        meanings = _meanings(layout)

        def score(cells: list[str]) -> int:
            found = {meanings[key].name for key in map(plain_key, cells) if key in meanings}
            return len(found) if found.issuperset(layout.needed) else 0

        wanted = " and ".join(f"a column {name!r}" for name in layout.needed)
        self.sheet: Sheet = read_sheet(
            path, score=score, wanted=wanted, encoding=options.encoding, notes=notes
        )
        self._columns: dict[str, _Column] = {}
        keys = [plain_key(cell) for cell in self.sheet.header.cells]
        for heading, meaning in meanings.items():
            if heading not in keys:
                continue
            position = keys.index(heading)
            rivalled = meaning.name in self._columns and meaning.name in layout.numbers
            if rivalled or keys.count(heading) > 1:
                raise self.sheet.header_fault(f"{meaning.name} is given twice", column=position)
            self._columns.setdefault(meaning.name, _Column(position=position, factor=meaning.factor))
        absent = [name for name in (*layout.texts, *layout.numbers) if name not in self._columns]
        self._account_for_the_rest(keys=keys, absent=absent, notes=notes)
        numeric = [self._columns[name].position for name in layout.numbers if name in self._columns]
        self.sheet.settle_decimal(numeric, options.decimal)

    def _account_for_the_rest(self, *, keys: list[str], absent: list[str], notes: list[str]) -> None:
        used = {column.position for column in self._columns.values()}
        ignored = []
        for position, key in enumerate(keys):
            if position in used or not any(record.cells[position] for record in self.sheet.records):
                continue
            # Passing over a misspelt load column would give a grid without load.
            without_unit = [name for name in absent if key and name.rpartition("_")[0] == key]
            near = without_unit or get_close_matches(key, absent, n=1, cutoff=0.83)
            if near:
                raise self.sheet.header_fault(f"is not known; did you mean {near[0]!r}?", column=position)
            ignored.append(repr(self.sheet.header.cells[position] or position + 1))
        if ignored:
            notes.append(f"{self.sheet.path.name}: these columns are not used: {listed(ignored, 30)}")

    def fault(self, record: Record, name: str, cause: str) -> GridError:
        column = self._columns.get(name)
        return self.sheet.fault(record, column.position if column else None, cause)

    def text(self, record: Record, name: str) -> str:
        column = self._columns.get(name)
        return record.cells[column.position] if column else ""

    def number(self, record: Record, name: str, *, least: float = -math.inf) -> float | None:
        column = self._columns.get(name)
        if column is None:
            return None
        value = self.sheet.number(record, column.position)
        if value is None:
            return None
        if value < least:
            raise self.fault(record, name, f"must not be below {least:g}, but is {value:g}")
        return value * column.factor

    def rating(self, record: Record, name: str) -> float | None:
        value = self.number(record, name, least=0)
        return value if value and value != NO_RATING * self._columns[name].factor else None

    def flag(self, record: Record, name: str, *, default: bool) -> bool:
        word = self.text(record, name).casefold()
        if word and word not in _YES + _NO:
            raise self.fault(record, name, f"must be yes or no, not {word[:60]!r}")
        return word in _YES if word else default


def _meanings(layout: Layout) -> dict[str, _Meaning]:
    """By heading."""
    meanings: dict[str, _Meaning] = {}
    for name, others in layout.texts.items():
        meanings |= dict.fromkeys((name, *others), _Meaning(name))
    for name in layout.numbers:
        for heading in (name, *_SYNONYMS.get(name, ())):
            meanings[heading] = _Meaning(name)
            meanings |= {other: _Meaning(name, factor) for other, factor in _in_other_units(heading).items()}
    return meanings


def _in_other_units(heading: str) -> dict[str, float]:
    for unit, factors in _OTHER_UNITS.items():
        if heading.endswith(unit):
            return {heading.removesuffix(unit) + other: factor for other, factor in factors.items()}
    return {}
