"""pandapower's tables as a `Network`: here the buses, and what draws or delivers power at them."""

import math
from collections import defaultdict
from collections.abc import Iterator

from evengrid_grid.errors import GridError
from evengrid_grid.importing.net_tables import NetTables, Row
from evengrid_grid.importing.network import Network, Unit
from evengrid_grid.importing.options import ImportOptions
from evengrid_grid.importing.pandapower.branches import BranchReader, Buses
from evengrid_grid.importing.pandapower.day import Day
from evengrid_grid.notes import in_kw, listed

PHASES = ("p_a_mw", "p_b_mw", "p_c_mw")
_NO_LIMIT_MW = 99_999
_DRAWING = ("load", "asymmetric_load", "motor", "shunt", "ward", "xward")
_GENERATING = ("sgen", "asymmetric_sgen", "gen", "storage")
_BRANCHES = ("line", "trafo", "trafo3w", "impedance", "tcsc", "switch")
ELEMENT_TABLES = ("bus", "ext_grid", "dcline", *_DRAWING, *_GENERATING, *_BRANCHES)
_SIMPLIFIED = {
    "asymmetric_load": "asymmetric loads count with the sum of their phases",
    "asymmetric_sgen": "asymmetric generators count with the sum of their phases",
    "shunt": "shunts count as the load that they draw at nominal voltage",
    "ward": "wards count as the load that they draw at nominal voltage",
    "xward": "wards count as the load that they draw at nominal voltage",
    "dcline": "DC lines count as a fixed load at one end and a fixed infeed at the other",
}


def pandapower_network(tables: NetTables, options: ImportOptions, name: str = "") -> Network:
    if not tables["bus"].index:
        raise GridError("the net has no buses")
    own_name = tables.settings.get("name")
    network = Network(name or (own_name if isinstance(own_name, str) else ""), electrical=tables)
    network.frequency_hz = Row("net", 0, {"f_hz": 0}, [tables.settings.get("f_hz")]).positive("f_hz", 50)
    buses = Buses(tables, network)
    BranchReader(tables, buses, network).read()
    _Powers(tables, buses, network, options).read()
    _name_the_rest(tables, network.notes)
    return network


class _Powers:
    def __init__(self, tables: NetTables, buses: Buses, network: Network, options: ImportOptions) -> None:
        self._tables = tables
        self._buses = buses
        self._network = network
        self._remarks: dict[str, list[str]] = defaultdict(list)
        self._day = None
        if "profiles.load" in tables.loaders and options.day:
            self._day = Day(tables, options.day, options.speed_up, network)
        elif "profiles.load" in tables.loaders:
            network.notes.append(
                "the profiles are not played; choose a day of them, such as --day 2016-06-21"
            )

    def read(self) -> None:
        for row, node in self._working(*_DRAWING):
            self._draw(node, _drawn_kw(row, self._buses.kv[node]), row)
        for row, node in self._working("ext_grid"):
            angle_rad = math.radians(row.number("va_degree", 0))
            self._network.units.append(
                Unit(row.element, node, "external", None, *_limits_kw(row), angle_rad=angle_rad)
            )
        for row, node in self._working(*_GENERATING):
            self._generate(row, node)
        for row, start in self._working("dcline", column="from_bus"):
            if (end := self._buses.node(row, "to_bus")) is not None:
                sent_kw = 1000 * row.number("p_mw")
                lost_kw = abs(sent_kw) * row.number("loss_percent", 0) / 100 + 1000 * row.number("loss_mw", 0)
                self._draw(start if sent_kw >= 0 else end, abs(sent_kw), row)
                self._draw(end if sent_kw >= 0 else start, lost_kw - abs(sent_kw), row)
        self._network.notes += [f"{text}: {listed(names, 3)}" for text, names in self._remarks.items()]

    def _working(self, *tables: str, column: str = "bus") -> Iterator[tuple[Row, int]]:
        for table in tables:
            for row in self._tables[table]:
                if not row.flag("in_service", True):
                    self._remarks["out of service, so left out"].append(str(row.element))
                elif (node := self._buses.node(row, column)) is None:
                    self._remarks["at a bus that is out of service, so left out"].append(str(row.element))
                else:
                    if table in _SIMPLIFIED:
                        self._remarks[_SIMPLIFIED[table]].append(str(row.element))
                    yield row, node

    def _draw(self, node: int, load_kw: float, row: Row) -> None:
        self._network.nodes[node].load_kw += load_kw
        if self._day:
            self._day.add_load(node, self._day.series_kw(row, load_kw) or [load_kw] * self._day.steps)

    def _generate(self, row: Row, node: int) -> None:
        low, high = _limits_kw(row)
        if row.table == "gen" and row.flag("slack", False):
            self._network.units.append(Unit(row.element, node, "external", None, low, high))
            return
        p_kw = _power_kw(row)
        series_kw = self._day.series_kw(row, p_kw) if self._day else None
        if row.table == "storage" and series_kw:
            self._remarks["storage follows its profile, as part of the load"].append(str(row.element))
            self._draw(node, p_kw, row)
        elif row.table == "storage":  # counted like a load: positive charges
            low, high = None if high is None else -high, None if low is None else -low
            rated_kw = 1000 * abs(row.number("sn_mva", 0))
            self._network.units.append(Unit(row.element, node, "storage", -p_kw, low, high, rated_kw))
        elif self._day and series_kw:
            # An idle wind turbine draws a little, which no controller can change.
            self._day.add_load(node, [max(-value, 0.0) for value in series_kw])
            available_kw = [max(value, 0.0) for value in series_kw]
            p_kw = max(p_kw, *series_kw, 0.0)
            self._network.units.append(
                Unit(row.element, node, "generator", p_kw, 0, p_kw, max_profile_kw=available_kw)
            )
        elif p_kw < 0 and low is None:
            self._remarks["generators that draw power count as load"].append(
                f"{row.element} with {in_kw(-p_kw)}"
            )
            self._draw(node, -p_kw, row)
        else:
            self._network.units.append(Unit(row.element, node, "generator", p_kw, low, high))


def _power_kw(row: Row) -> float:
    columns = PHASES if row.table.startswith("asymmetric") else ("p_mw",)
    return 1000 * sum(map(row.number, columns)) * row.number("scaling", 1)


def _drawn_kw(row: Row, bus_kv: float) -> float:
    if row.table == "motor":
        share = row.number("loading_percent", 100) / row.positive("efficiency_percent", 100)
        return 1000 * row.number("pn_mech_mw") * share * row.number("scaling", 1)
    if row.table == "shunt":
        return (
            1000
            * row.number("p_mw", 0)
            * row.number("step", 1)
            * (bus_kv / row.positive("vn_kv", bus_kv)) ** 2
        )
    if row.table in ("ward", "xward"):
        return 1000 * (row.number("ps_mw", 0) + row.number("pz_mw", 0))
    return _power_kw(row)


def _limits_kw(row: Row) -> tuple[float | None, float | None]:
    low, high = (
        None if (mw := row.optional(column)) is None or abs(mw) >= _NO_LIMIT_MW else 1000 * mw
        for column in ("min_p_mw", "max_p_mw")
    )
    return low, high


def _name_the_rest(tables: NetTables, notes: list[str]) -> None:
    """Whatever else hangs on a bus, including kinds of element that are newer than this code."""
    for name in tables.loaders:
        if name in ELEMENT_TABLES or name.startswith(("res_", "profiles.", "std_types")) or "geodata" in name:
            continue
        try:
            table = tables[name]
        except GridError:  # a user's own table, such as study cases by name, is no element
            continue
        if name == "controller" or any("bus" in column.split("_") for column in table.columns):
            working = [str(row.element) for row in table if row.value("in_service") is not False]
            if working:
                notes.append(f"not modelled, so left out: {listed(working)}")
