"""SimBench's whole year, kept as the few shapes that all its elements share.

A year of every bus and device would be millions of numbers. But each is a weighted sum of a few shapes, and
the importer finds the weights if it is given one probing step for each shape in place of the year's steps.
"""

from collections import Counter
from dataclasses import dataclass
from datetime import datetime, timedelta

import numpy as np
from numpy.typing import NDArray

from evengrid_grid.errors import GridError
from evengrid_grid.schema.clock_time import clock_time_text, seconds_between, zone_named
from evengrid_importers.options import SIMBENCH_ZONE
from evengrid_importers.parsed.net_tables import NetTables, Row, Table

KINDS = ("load", "storage", "renewables", "powerplants")


@dataclass(frozen=True)
class _Shape:
    """The positive or the negative part of a profile. The importer may send them to different places."""

    table: str
    column: str
    peak: float

    def name(self, *, with_table: bool) -> str:
        table = self.table.removeprefix("profiles.") if with_table else ""
        return f"{table} {self.column} {'negative' if self.peak < 0 else ''}".strip()


class Year:
    def __init__(self, tables: NetTables, *, step_s: int) -> None:
        stamps = [row.text("time") for row in tables["profiles.load"]]
        self._steps = len(stamps)
        self.start = _start_of(stamps, step_s)
        self.step_s = step_s
        """The length of each step of the year."""
        self._shapes: list[_Shape] = []
        columns = []
        for table in (tables[f"profiles.{kind}"] for kind in KINDS):
            for column in (name for name in table.columns if name != "time"):
                factors = self._factors_in(table, column)
                for peak in {max(factors.max(), 0.0), min(factors.min(), 0.0)} - {0.0}:
                    self._shapes.append(_Shape(table.name, column, float(peak)))
                    columns.append(np.maximum(factors / peak, 0.0))
        self.shares: NDArray[np.float64] = np.array(columns).reshape(-1, self._steps).T.copy()
        """Each shape's share of its peak, from 0 to 1, by step and then by shape."""
        self.peaks: NDArray[np.float64] = np.abs([each.peak for each in self._shapes])
        columns_of = Counter(column for _, column in {(each.table, each.column) for each in self._shapes})
        self.names = [each.name(with_table=columns_of[each.column] > 1) for each in self._shapes]

    @property
    def probes(self) -> int:
        return 1 + len(self._shapes)

    def probing_factors(self, table: Table, column: str) -> list[float]:
        """A profile's factor at each probing step.

        The first has all shapes at 0, each other one at its peak.
        """
        own = (table.name, column)
        return [0.0, *(each.peak if (each.table, each.column) == own else 0.0 for each in self._shapes)]

    def _factors_in(self, table: Table, column: str) -> NDArray[np.float64]:
        if len(table.data) != self._steps:
            cause = f"has {len(table.data):,} rows, and the loads' profiles have {self._steps:,}"
            raise GridError(cause, (table.name,))
        place = table.columns.index(column)
        cells = [each[place] for each in table.data]
        if set(map(type, cells)) == {float} and np.isfinite(cells).all():
            return np.array(cells)
        rows = (Row(table.name, key=i, columns={column: 0}, cells=[cell]) for i, cell in enumerate(cells))
        return np.array([row.number(column) for row in rows])


def _start_of(stamps: list[str], step_s: int) -> str:
    """The scenario's start, once the stamps are found evenly spaced in German time or without a zone."""
    if not stamps:
        raise GridError("has no rows", ("profiles.load",))
    from evengrid_grid.files.stamps import days_s, split_stamp  # pandas is slow to import

    moments = {}
    for row in (0, len(stamps) // 2, len(stamps) - 1):
        stamp = split_stamp(stamps[row])
        wall_s = days_s([stamp.day], "dmy")[0] + stamp.clock_s if stamp else np.nan
        if np.isnan(wall_s):
            cause = f"{stamps[row][:60]!r} is not a time such as 21.06.2016 13:45"
            raise GridError(cause, ("profiles.load", row, "time"))
        moments[row] = datetime(1970, 1, 1) + timedelta(seconds=wall_s)
    for zone in (zone_named(SIMBENCH_ZONE), None):
        start = moments[0].replace(tzinfo=zone)
        if all(seconds_between(start, moment) == step_s * row for row, moment in moments.items()):
            return clock_time_text(start, dated=True)
    raise GridError("the rows are not a quarter of an hour apart", ("profiles.load", "time"))
