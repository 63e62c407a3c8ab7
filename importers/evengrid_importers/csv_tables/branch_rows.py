"""A row of a table of lines or transformers, with its impedance and ratings in whatever form it has them."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache

from evengrid_grid.errors import GridError
from evengrid_grid.files.tables import TableRecord
from evengrid_grid.schema import cables
from evengrid_importers.csv_tables.columns import HeadedTable
from evengrid_importers.csv_tables.header import Column
from evengrid_importers.network import SourceBranch
from evengrid_importers.two_port import base_ohm


@dataclass(kw_only=True)
class BranchRow:
    table: HeadedTable
    record: TableRecord
    branch: SourceBranch
    more: "BranchRow | None" = None
    """Its row in a table of ratings or line types, for what it does not state itself."""

    def fault(self, name: str, cause: str) -> GridError:
        holder = self._holder(name)
        return holder.table.fault(holder.record, name, cause)

    def column(self, name: str) -> Column | None:
        return self._holder(name).table.column(name)

    def text(self, name: str) -> str:
        holder = self._holder(name)
        return holder.table.text(holder.record, name)

    def number(self, name: str, *, least: float = -math.inf) -> float | None:
        holder = self._holder(name)
        return holder.table.number(holder.record, name, least=least)

    def rating(self, name: str) -> float | None:
        holder = self._holder(name)
        return holder.table.rating(holder.record, name)

    @property
    def is_transformer(self) -> bool:
        """By its nameplate. Without one, `rated_kva` is a rating like any other."""
        return bool(self.column("vk_percent") and self.number("rated_kva"))

    @property
    def is_in_per_unit(self) -> bool:
        units = [column.unit for name in ("r_ohm", "x_ohm") if (column := self.column(name))]
        return bool(units) and all(unit and unit.kind in ("pu", "percent") for unit in units)

    @property
    def count(self) -> float:
        """Of circuits side by side. Every other value describes one."""
        return self.number("parallel", least=0) or 1.0

    @property
    def derating(self) -> float:
        return self.number("derating", least=0) or 1.0

    def ratings_kva(self) -> list[float]:
        return [kva for name in ("capacity_kva", "rated_kva") if (kva := self.rating(name))]

    def currents_a(self) -> Iterator[tuple[str, float]]:
        """Each with its column. A standard cable has its own, unless the row states one."""
        for name in ("max_a", "fuse_a"):
            if current_a := self.rating(name):
                yield name, current_a
        cable = self.standard_cable()
        if cable and cable.max_a and not self.rating("max_a"):
            yield "cable", cable.max_a

    def standard_cable(self) -> cables.CableType | None:
        return _standard_cable(self.text("cable")[:100])

    def whole(self, name: str, *, voltage_kv: float) -> float | None:
        """An impedance in ohms, a susceptance in siemens or a capacitance, of the whole length."""
        column = self.column(name)
        value = self.number(name)
        if not (value and column and column.unit):
            return value
        if column.unit.kind.endswith("/km"):
            length_m = self.number("length_m", least=0)
            if length_m is None:
                raise self.fault(
                    name, "is per length, and the row has none; name its column with --column H=length_m"
                )
            return value * length_m / 1000
        if column.unit.kind in ("pu", "percent"):
            ohm = base_ohm(voltage_kv) / self._base_kva(column)
            share = value / 100 if column.unit.kind == "percent" else value
            return share / ohm if name == "b_siemens" else share * ohm
        return value

    def _base_kva(self, column: Column) -> float:
        """A transformer's percentages are of its own size."""
        is_own_base = self.table.role == "transformers" and column.unit and column.unit.kind == "percent"
        own_kva = self.ratings_kva() if is_own_base else []
        return own_kva[0] if own_kva else self.table.base_kva(column)

    def _holder(self, name: str) -> "BranchRow":
        return (
            self.more
            if self.more and not self.table.text(self.record, name) and self.more.text(name)
            else self
        )


@lru_cache(maxsize=256)
def _standard_cable(name: str) -> cables.CableType | None:
    try:
        return cables.by_name(name) if name else None
    except ValueError:
        return None
