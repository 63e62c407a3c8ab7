"""The profiles that SimBench keeps in a pandapower net. They scale each element's own power."""

from collections.abc import Sequence
from datetime import date
from typing import TYPE_CHECKING

from evengrid_grid.errors import GridError
from evengrid_importers.options import ImportOptions, WithYear
from evengrid_importers.parsed.net_tables import NetTables, Row
from evengrid_importers.parsed.network import SourceNetwork

if TYPE_CHECKING:
    from evengrid_importers.parsed.year import Year

STEP_S = 900
_KINDS = {
    "load": ("load",),
    "storage": ("storage",),
    "sgen": ("renewables", "powerplants"),
    "gen": ("renewables", "powerplants"),
}


class Profiles:
    """Chosen rows of SimBench's profiles, as consecutive steps."""

    def __init__(self, tables: NetTables, rows: Sequence[int], year: "Year | None" = None) -> None:
        """With `year`, the steps are its probing steps and not rows."""
        self._tables = tables
        self._year = year
        self._rows = rows
        self._factors: dict[tuple[str, str], list[float]] = {}
        self.steps = len(rows)

    def times_s(self, speed_up: float) -> list[float]:
        """Each step's start, and the last one's end.

        Steps are counted, since the clock jumps twice a year.
        """
        return [round(step * STEP_S / speed_up, 9) for step in range(self.steps + 1)]

    def series(self, row: Row, power: float, *, reactive: bool = False) -> list[float] | None:
        """An element's power at each step, or None without a profile. Only loads have a reactive one."""
        if row.table not in _KINDS or (reactive and row.table != "load"):
            return None
        profile = row.text("profile")
        if not profile:
            return None
        column = profile if row.table != "load" else f"{profile}_{'qload' if reactive else 'pload'}"
        if (row.table, column) not in self._factors:
            self._factors[row.table, column] = self._read_factors(row, column)
        return [factor * power for factor in self._factors[row.table, column]]

    def series_or_held(self, row: Row, power: float, *, reactive: bool = False) -> list[float]:
        return self.series(row, power, reactive=reactive) or [power] * self.steps

    def _read_factors(self, row: Row, column: str) -> list[float]:
        tables = (self._tables[f"profiles.{kind}"] for kind in _KINDS[row.table])
        table = next((each for each in tables if column in each.columns), None)
        if table is None or not (self._year or len(table.data) > max(self._rows)):
            raise row.fault("profile", f"there is no profile {row.text('profile')!r} for that day")
        if self._year:
            return self._year.probing_factors(table, column)
        columns = {column: table.columns.index(column)}
        return [
            Row(table=table.name, key=i, columns=columns, cells=table.data[i]).number(column)
            for i in self._rows
        ]


def added(total: list[float] | None, series: list[float]) -> list[float] | None:
    """The sum of two series, where None stands for all zeros."""
    if not any(series):
        return total
    return [old + new for old, new in zip(total or [0.0] * len(series), series, strict=True)]


def rows_of_day(tables: NetTables, day: date) -> list[int]:
    times = [row.text("time") for row in tables["profiles.load"]]
    spellings = (f"{day:%d.%m.%Y}", day.isoformat())
    rows = [i for i, time in enumerate(times) if time.startswith(spellings)]
    if not rows:
        span = f"; they run from {times[0]} to {times[-1]}" if times else ""
        raise GridError(f"the profiles do not hold {day}{span}")
    return rows


def chosen_profiles(tables: NetTables, network: SourceNetwork, options: ImportOptions) -> Profiles | None:
    """The profiles that the options ask for, if any. Their times are stored in the network."""
    if "profiles.load" not in tables.loaders or options.study_case:
        return None
    if isinstance(options, WithYear) and not options.day:
        from evengrid_importers.parsed.year import Year  # numpy is slow to import

        network.year = Year(tables, step_s=STEP_S)
        probes = Profiles(tables, range(network.year.probes), network.year)
        network.times_s = probes.times_s(options.speed_up)
        return probes
    if not options.day:
        network.notes.append("the profiles are not played; choose a day of them, such as --day 2016-06-21")
        return None
    profiles = Profiles(tables, rows_of_day(tables, options.day))
    network.times_s = profiles.times_s(options.speed_up)
    network.notes.append(
        f"the scenario plays {options.day} in {network.times_s[-1]:g} s; a generator's profile is the "
        "most it can deliver, and solve takes the grid's own values unless --at is given"
    )
    return profiles
