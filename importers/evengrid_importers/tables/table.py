"""A table whose values are read by their quantity, whatever their headings and units."""

import math
from dataclasses import replace
from difflib import get_close_matches

from evengrid_grid.errors import GridError
from evengrid_grid.files.table_files import TableFile
from evengrid_grid.files.tables import TableRecord, is_blank, is_number, plain_key
from evengrid_grid.phases import PhaseName
from evengrid_importers.options import ImportOptions
from evengrid_importers.parsed.two_port import NO_RATING
from evengrid_importers.tables.column_options import ColumnOptions
from evengrid_importers.tables.header import Column, Header, Shape
from evengrid_importers.tables.headings import FLAGS, IDS, LOADS, SETTINGS, TEXTS
from evengrid_importers.tables.words import folded

_YES = "true yes y 1 1.0 1,0 x on wahr ja j oui vrai si sim да 是"
_NO = "false no n 0 0.0 0,0 off falsch nein non faux nao nee нет 否"
_CLOSED = {
    **dict.fromkeys(
        ["closed", "close", "nc", "in service", "active", "geschlossen", "ein", "ferme", "cerrado"], True
    ),
    **dict.fromkeys(
        ["open", "opened", "out of service", "inactive", "offen", "aus", "ouvert", "abierto"], False
    ),
}
_ANSWERS = dict.fromkeys(_YES.split(), True) | dict.fromkeys(_NO.split(), False)
_FLAG_WORDS = {
    "external": _ANSWERS | _CLOSED | {"slack": True},
    "closed": _ANSWERS | _CLOSED,
    "open": _ANSWERS | {word: not closed for word, closed in _CLOSED.items()},
}
_ALWAYS_FLAGS = ("slack", "in_service", "status")
_UNLIMITED = ("inf", "infinity", "nan", "none", "null", "n/a", "na", "∞")
_OFTEN_MISSPELT = ("load_kw", "load_kvar", "min_kw", "max_kw", "external", "closed", "coupling_kw", *SETTINGS)


class HeadedTable:
    def __init__(
        self,
        file: TableFile,
        shape: Shape,
        *,
        role: str,
        column_options: ColumnOptions,
        options: ImportOptions,
    ) -> None:
        self.file = file
        self.role = role
        self.sheet, found = Header(file, shape, role=role, column_options=column_options).read()
        self._use([column for column in found if self._holds_what_it_says(column)])
        self._base_mva = options.base_mva
        self._refuse_misspelt()
        self.sheet.settle_decimal(
            [each.position for each in self.columns if each.name not in TEXTS], options.decimal
        )

    def all_of(self, *names: str) -> list[Column]:
        return [column for column in self.columns if column.name in names]

    def column(self, name: str) -> Column | None:
        return self._by_name[name][0] if name in self._by_name else None

    def with_values(self, *names: str) -> list[Column]:
        """The columns of these quantities that hold anything but zeros."""
        return [column for column in self.all_of(*names) if self.has_values(column.position)]

    def has_values(self, position: int) -> bool:
        return any(cell.strip("0.,+-") for cell in self.sheet.filled(position))

    def change(self, column: Column, *others: Column) -> None:
        """Replace a column by `others`. With none, the column is no longer used."""
        at = self.columns.index(column)
        self._use([*self.columns[:at], *others, *self.columns[at + 1 :]])

    def add(self, column: Column) -> None:
        self._use([*self.columns, column])

    def rename(self, name: str, new_name: str) -> None:
        for column in self.all_of(name):
            self.change(column, replace(column, name=new_name))

    def unused(self) -> list[int]:
        used = {column.position for column in self.columns}
        return [i for i in range(len(self.sheet.header.cells)) if i not in used and self.sheet.filled(i)]

    def keep_the_clearest(self) -> None:
        """Keep the clearest of several columns for one quantity. Loads that --column names add up instead."""
        for name, phase in dict.fromkeys(
            (column.name, column.phase) for column in self.columns if column.name not in (*IDS, "ignore")
        ):
            rivals = (column for column in self.all_of(name) if column.phase == phase)
            best, *others = sorted(rivals, key=self._clarity, reverse=True)
            for other in others:
                if other.is_chosen and name in (*LOADS, "load_kvar"):
                    continue
                if (
                    self._clarity(other) == self._clarity(best)
                    and name not in TEXTS
                    and self.has_values(other.position)
                ):
                    cause = (
                        f"{name} is given twice, also in column {best.position + 1}; "
                        "say what this one holds, "
                        f"as in --column '{self.file.name}:{other.position + 1}=ignore'"
                    )
                    raise self.sheet.header_fault(cause, column=other.position)
                self.change(other)

    def is_spare(self, record: TableRecord) -> bool:
        """Whether a row holds only its own number and zeros, as a form's unused rows do."""
        said = {each.position for each in self.columns if each.name not in ("line", "number", "ignore")}
        keys = {each.position for each in self.all_of("bus", "from", "to")}
        return all(
            is_blank(cell) or (i not in keys and is_number(cell) and (i not in said or not cell.strip("0.,")))
            for i, cell in enumerate(record.cells)
        )

    def fault(self, record: TableRecord, name: str, cause: str) -> GridError:
        column = self.column(name)
        return self.sheet.fault(record, column.position if column else None, cause)

    def text(self, record: TableRecord, name: str) -> str:
        column = self.column(name)
        return record.cells[column.position] if column else ""

    def number(self, record: TableRecord, name: str, *, least: float = -math.inf) -> float | None:
        """A row's value in the unit of `name`. An impedance stays in the kind of unit that its column has."""
        return self._sum(record, self._by_name.get(name, []), least=least)

    def part(self, record: TableRecord, name: str, phase: PhaseName | None) -> float | None:
        """The part of `number` that is in the columns for this phase, or in those for none."""
        columns = [column for column in self._by_name.get(name, ()) if column.phase == phase]
        return self._sum(record, columns, least=-math.inf)

    def _sum(self, record: TableRecord, columns: list[Column], *, least: float) -> float | None:
        total = None
        for column in columns:
            if column.lines is None or record.line in column.lines:
                value = self.sheet.number(record, column.position)
                if value is None:
                    continue
                if value < least:
                    cause = f"must not be below {least:g}, but is {value:g}"
                    raise self.sheet.fault(record, column.position, cause)
                total = (total or 0.0) + (value and value * self._factor(column))
        return total

    def rating(self, record: TableRecord, name: str) -> float | None:
        column = self.column(name)
        if column is None or self.text(record, name).casefold() in _UNLIMITED:
            return None
        if self.sheet.number(record, column.position) == NO_RATING:
            return None
        return self.number(record, name, least=0) or None

    def flag(self, record: TableRecord, name: str, *, default: bool) -> bool:
        word = self.text(record, name)
        if is_blank(word):
            return default
        if folded(word) not in _FLAG_WORDS[name]:
            raise self.fault(record, name, f"must be yes or no, not {word[:60]!r}")
        return _FLAG_WORDS[name][folded(word)]

    def is_closed(self, record: TableRecord) -> bool:
        is_open = self.flag(record, "open", default=False)
        return self.flag(record, "closed", default=self.role != "ties") and not is_open

    @property
    def has_base(self) -> bool:
        return self._base_mva is not None

    def base_kva(self, column: Column) -> float:
        if self._base_mva is None:
            raise self.sheet.header_fault(
                "is in per unit; give the base with --base-mva", column=column.position
            )
        return 1000 * self._base_mva

    def _use(self, columns: list[Column]) -> None:
        self.columns = columns
        self._by_name = {column.name: self.all_of(column.name) for column in columns}
        self.phases = list(dict.fromkeys(column.phase for column in columns if column.phase))
        """The phases that have columns of their own."""

    def _factor(self, column: Column) -> float:
        if column.unit is None:
            return 1.0
        is_power = column.name.endswith(("_kw", "_kvar", "_kva"))
        return column.unit.factor * (self.base_kva(column) if is_power and column.unit.kind == "pu" else 1.0)

    def _clarity(self, column: Column) -> tuple[bool, ...]:
        """How clearly a column states its quantity, with the weightiest criterion first."""
        kind = column.unit.kind if column.unit else ""
        return (
            column.is_chosen,
            bool(self.sheet.filled(column.position)),
            plain_key(column.heading) in (column.name, "capacity_kw"),
            bool(kind),
            kind not in ("pu", "percent"),
            not kind.endswith("/km"),
        )

    def _holds_what_it_says(self, column: Column) -> bool:
        """Whether a column's cells fit its heading. `Load` may head the names of loads, for example."""
        if column.is_own or column.unit or plain_key(column.heading) in _ALWAYS_FLAGS:
            return True
        cells = self.sheet.filled(column.position)
        if column.name in FLAGS:
            return all(folded(cell) in _FLAG_WORDS[column.name] for cell in cells)
        return column.name in TEXTS or self.sheet.is_numeric(column.position)

    def _refuse_misspelt(self) -> None:
        """Refuse a heading that is nearly a known one, since ignoring it could lose a load or a limit."""
        absent = [name for name in _OFTEN_MISSPELT if not self.column(name)]
        absent += [] if self.column("capacity_kva") else ["capacity_kw"]
        for position in self.unused():
            heading = self.sheet.header.cells[position]
            key = plain_key(heading)
            near = [name for name in absent if key and name.rpartition("_")[0] == key and name not in LOADS]
            near += [name for name in get_close_matches(key, absent, n=1, cutoff=0.83) if name != key]
            if near and len(near[0]) >= len(key) - 1:
                cause = f"is not known; did you mean {near[0]!r}? If not, add --column '{heading}=ignore'"
                raise self.sheet.header_fault(cause, column=position)
