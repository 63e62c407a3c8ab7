"""A source's electrical data as plain tables, which any format can fill.

Tables and columns have pandapower's names, because its power flow runs the AC check.
"""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from evengrid_grid.errors import GridError
from evengrid_grid.fields import LARGEST


class Element(NamedTuple):
    """A row of the source file."""

    table: str
    key: int | str
    name: str = ""

    @property
    def label(self) -> str:
        return f"{self.table} {self.key}"

    def __str__(self) -> str:
        return f"{self.label} ({self.name})" if self.name and self.name != self.key else self.label


class Row:
    """One element. A value that is missing, null or NaN counts as not given."""

    __slots__ = ("_cells", "_columns", "key", "table")

    def __init__(self, table: str, key: int, columns: Mapping[str, int], cells: list[Any]) -> None:
        self.table = table
        self.key = key
        self._columns = columns
        self._cells = cells

    @property
    def element(self) -> Element:
        return Element(self.table, self.key, self.text("name"))

    def fault(self, column: str, cause: str) -> GridError:
        return GridError(cause, (self.table, self.key, column))

    def value(self, column: str) -> Any:
        if column not in self._columns:
            return None
        value = self._cells[self._columns[column]]
        return None if isinstance(value, float) and math.isnan(value) else value

    def text(self, column: str) -> str:
        value = self.value(column)
        if isinstance(value, float) and value.is_integer():
            value = int(value)
        return "" if value is None else str(value)

    def optional(self, column: str) -> float | None:
        value = self.value(column)
        if value is None:
            return None
        try:
            number = float(value)
        except (TypeError, ValueError, OverflowError):
            raise self.fault(column, f"must be a number, not {repr(value)[:60]}") from None
        return None if math.isnan(number) else number

    def number(self, column: str, default: float | None = None) -> float:
        value = self.optional(column)
        if value is None:
            if default is None:
                raise self.fault(column, "has no value")
            return default
        if abs(value) > LARGEST:
            raise self.fault(column, f"must be a finite number of a sensible size, not {value:g}")
        return value

    def positive(self, column: str, default: float | None = None) -> float:
        value = self.number(column, default)
        if value < 1 / LARGEST:
            raise self.fault(column, f"must be above 0, not {value:g}")
        return value

    def flag(self, column: str, default: bool) -> bool:
        value = self.value(column)
        if value is None:
            return default
        if value not in (0, 1):
            raise self.fault(column, f"must be true or false, not {repr(value)[:60]}")
        return bool(value)


@dataclass
class Table:
    name: str
    columns: list[str] = field(default_factory=list)
    index: list[int] = field(default_factory=list)
    data: list[list[Any]] = field(default_factory=list)

    @classmethod
    def of_rows(cls, name: str, rows: Mapping[int, Mapping[str, Any]]) -> "Table":
        """A table from its rows by index. A cell that a row lacks is None."""
        columns = list(dict.fromkeys(column for row in rows.values() for column in row))
        data = [list(map(row.get, columns)) for row in rows.values()]
        return cls(name, columns=columns, index=list(rows), data=data)

    def recomputed(self, **rules: Callable[[Row], object]) -> "Table":
        """A copy in which each named column that the table has is computed anew from its row."""
        data = [
            [
                rules[column](row) if column in rules else cell
                for column, cell in zip(self.columns, cells, strict=True)
            ]
            for row, cells in zip(self, self.data, strict=True)
        ]
        return replace(self, data=data)

    def __iter__(self) -> Iterator[Row]:
        columns = {name: i for i, name in enumerate(self.columns)}
        for key, cells in zip(self.index, self.data, strict=True):
            yield Row(table=self.name, key=key, columns=columns, cells=cells)


@dataclass
class NetTables:
    """Tables are decoded when first asked for, because results and profiles can dwarf the grid."""

    settings: dict[str, Any]
    """The net's plain values, such as name, f_hz and version."""
    loaders: dict[str, Callable[[], Table]]
    """The function that decodes each table, by name. Profiles are under `profiles.<kind>`."""
    as_json: Callable[[], str] | None = None
    table_names: dict[Element, str] = field(default_factory=dict)
    """The pandapower table of each element whose own format calls its table something else."""
    altered: list[str] = field(default_factory=list)
    """The tables that no longer are as `as_json` has them."""
    _loaded: dict[str, Table] = field(default_factory=dict)

    def __getitem__(self, name: str) -> Table:
        if name not in self._loaded:
            self._loaded[name] = self.loaders[name]() if name in self.loaders else Table(name)
        return self._loaded[name]

    def alter(self, name: str, **rules: Callable[[Row], object]) -> None:
        """Recompute columns of a table, so that an AC check or a copy of the net has them too."""
        self._loaded[name] = self[name].recomputed(**rules)
        self.altered.append(name)
