"""One day of the profiles that SimBench keeps in a pandapower net. They scale each element's own power."""

from datetime import date

from evengrid_grid.errors import GridError
from evengrid_grid.importing.net_tables import NetTables, Row
from evengrid_grid.importing.network import Network

STEP_S = 900
_KINDS = {
    "load": ("load",),
    "storage": ("storage",),
    "sgen": ("renewables", "powerplants"),
    "gen": ("renewables", "powerplants"),
}


class Day:
    def __init__(self, tables: NetTables, network: Network, *, day: date, speed_up: float) -> None:
        self._tables = tables
        self._network = network
        self._factors: dict[tuple[str, str], list[float]] = {}
        times = [row.text("time") for row in tables["profiles.load"]]
        spellings = (f"{day:%d.%m.%Y}", day.isoformat())
        # Steps are counted, not timed: on two days a year the clock jumps.
        self._rows = [i for i, time in enumerate(times) if time.startswith(spellings)]
        if not self._rows:
            span = f"; they run from {times[0]} to {times[-1]}" if times else ""
            raise GridError(f"the profiles do not hold {day}{span}")
        self.steps = len(self._rows)
        network.times_s = [round(step * STEP_S / speed_up, 9) for step in range(self.steps + 1)]
        network.notes.append(
            f"the scenario plays {day} in {network.times_s[-1]:g} s; a generator's profile is the "
            "most it can deliver, and solve still takes the grid's own values"
        )

    def series_kw(self, row: Row, power_kw: float) -> list[float] | None:
        """None if the element has no profile."""
        if row.table not in _KINDS:
            return None
        profile = row.text("profile")
        if not profile:
            return None
        if (row.table, profile) not in self._factors:
            self._factors[row.table, profile] = self._read_factors(row, profile)
        return [factor * power_kw for factor in self._factors[row.table, profile]]

    def _read_factors(self, row: Row, profile: str) -> list[float]:
        column = f"{profile}_pload" if row.table == "load" else profile
        tables = (self._tables[f"profiles.{kind}"] for kind in _KINDS[row.table])
        table = next((each for each in tables if column in each.columns), None)
        if table is None or len(table.data) <= self._rows[-1]:
            raise row.fault("profile", f"there is no profile {profile!r} for that day")
        columns = {column: table.columns.index(column)}
        return [
            Row(table=table.name, key=i, columns=columns, cells=table.data[i]).number(column)
            for i in self._rows
        ]

    def add_load(self, node: int, series_kw: list[float]) -> None:
        if any(series_kw):
            target = self._network.nodes[node]
            before_kw = target.load_profile_kw or [0.0] * self.steps
            target.load_profile_kw = [old + new for old, new in zip(before_kw, series_kw, strict=True)]
