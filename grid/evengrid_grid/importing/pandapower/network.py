"""pandapower's tables as a `Network`: here the buses, and what draws or delivers power at them."""

import math
from collections import defaultdict
from collections.abc import Iterator

from evengrid_grid.errors import GridError
from evengrid_grid.importing.net_tables import NetTables, Row
from evengrid_grid.importing.network import Limits, Network, Unit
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
    if not name and isinstance(own_name, str):
        name = own_name
    network = Network(name=name, frequency_hz=_frequency_hz(tables), electrical=tables)
    buses = Buses(tables, network)
    BranchReader(tables, buses, network).read()
    _Powers(tables=tables, buses=buses, network=network, options=options).read()
    _name_the_rest(tables, network.notes)
    return network


def _frequency_hz(tables: NetTables) -> float:
    """Read as a cell, to be checked like one."""
    row = Row(table="net", key=0, columns={"f_hz": 0}, cells=[tables.settings.get("f_hz")])
    return row.positive("f_hz", default=50)


class _Powers:
    def __init__(self, *, tables: NetTables, buses: Buses, network: Network, options: ImportOptions) -> None:
        self._tables = tables
        self._buses = buses
        self._network = network
        self._remarks: dict[str, list[str]] = defaultdict(list)
        self._day = None
        if "profiles.load" in tables.loaders and options.day:
            self._day = Day(tables, network, day=options.day, speed_up=options.speed_up)
        elif "profiles.load" in tables.loaders:
            network.notes.append(
                "the profiles are not played; choose a day of them, such as --day 2016-06-21"
            )

    def read(self) -> None:
        for row, node in self._working(*_DRAWING):
            self._draw(node, _drawn_kw(row, self._buses.kv[node]), row)
        for row, node in self._working("ext_grid"):
            angle_rad = math.radians(row.number("va_degree", default=0))
            self._add_external(row, node, _limits(row), angle_rad=angle_rad)
        for row, node in self._working(*_GENERATING):
            self._generate(row, node)
        for row, start in self._working("dcline", column="from_bus"):
            end = self._buses.node(row, "to_bus")
            if end is not None:
                self._transfer(row, start=start, end=end)
        self._network.notes += [f"{text}: {listed(names, 3)}" for text, names in self._remarks.items()]

    def _working(self, *tables: str, column: str = "bus") -> Iterator[tuple[Row, int]]:
        for table in tables:
            for row in self._tables[table]:
                if not row.flag("in_service", default=True):
                    self._remarks["out of service, so left out"].append(str(row.element))
                    continue
                node = self._buses.node(row, column)
                if node is None:
                    self._remarks["at a bus that is out of service, so left out"].append(str(row.element))
                    continue
                if table in _SIMPLIFIED:
                    self._remarks[_SIMPLIFIED[table]].append(str(row.element))
                yield row, node

    def _draw(self, node: int, load_kw: float, row: Row) -> None:
        self._network.nodes[node].load_kw += load_kw
        if self._day:
            self._day.add_load(node, self._day.series_kw(row, load_kw) or [load_kw] * self._day.steps)

    def _transfer(self, row: Row, *, start: int, end: int) -> None:
        p_kw = 1000 * row.number("p_mw")
        sent_kw = abs(p_kw)
        lost_kw = sent_kw * row.number("loss_percent", default=0) / 100 + 1000 * row.number(
            "loss_mw", default=0
        )
        sender = start if p_kw >= 0 else end
        receiver = end if p_kw >= 0 else start
        self._draw(sender, sent_kw, row)
        self._draw(receiver, lost_kw - sent_kw, row)

    def _generate(self, row: Row, node: int) -> None:
        limits = _limits(row)
        if row.table == "gen" and row.flag("slack", default=False):
            self._add_external(row, node, limits, angle_rad=0.0)
            return
        p_kw = _power_kw(row)
        series_kw = self._day.series_kw(row, p_kw) if self._day else None
        if row.table == "storage" and series_kw:
            self._remarks["storage follows its profile, as part of the load"].append(str(row.element))
            self._draw(node, p_kw, row)
        elif row.table == "storage":
            self._add_storage(row, node, limits, charging_kw=p_kw)
        elif self._day and series_kw:
            # An idle wind turbine draws a little, which no controller can change.
            self._day.add_load(node, [max(-value_kw, 0.0) for value_kw in series_kw])
            peak_kw = max(p_kw, *series_kw, 0.0)
            self._network.units.append(
                Unit(
                    element=row.element,
                    node=node,
                    kind="generator",
                    p_kw=peak_kw,
                    min_kw=0,
                    max_kw=peak_kw,
                    max_profile_kw=[max(value_kw, 0.0) for value_kw in series_kw],
                )
            )
        elif p_kw < 0 and limits.min_kw is None:
            self._remarks["generators that draw power count as load"].append(
                f"{row.element} with {in_kw(-p_kw)}"
            )
            self._draw(node, -p_kw, row)
        else:
            self._network.units.append(
                Unit(
                    element=row.element,
                    node=node,
                    kind="generator",
                    p_kw=p_kw,
                    min_kw=limits.min_kw,
                    max_kw=limits.max_kw,
                )
            )

    def _add_external(self, row: Row, node: int, limits: Limits, *, angle_rad: float) -> None:
        self._network.units.append(
            Unit(
                element=row.element,
                node=node,
                kind="external",
                p_kw=None,
                min_kw=limits.min_kw,
                max_kw=limits.max_kw,
                angle_rad=angle_rad,
            )
        )

    def _add_storage(self, row: Row, node: int, charging_limits: Limits, *, charging_kw: float) -> None:
        """pandapower counts storage like a load, so the signs turn and the limits swap."""
        self._network.units.append(
            Unit(
                element=row.element,
                node=node,
                kind="storage",
                p_kw=-charging_kw,
                min_kw=_negated(charging_limits.max_kw),
                max_kw=_negated(charging_limits.min_kw),
                rated_kw=1000 * abs(row.number("sn_mva", default=0)),
            )
        )


def _negated(limit_kw: float | None) -> float | None:
    return None if limit_kw is None else -limit_kw


def _power_kw(row: Row) -> float:
    columns = PHASES if row.table.startswith("asymmetric") else ("p_mw",)
    return 1000 * sum(map(row.number, columns)) * row.number("scaling", default=1)


def _drawn_kw(row: Row, bus_kv: float) -> float:
    if row.table == "motor":
        share = row.number("loading_percent", default=100) / row.positive("efficiency_percent", default=100)
        return 1000 * row.number("pn_mech_mw") * share * row.number("scaling", default=1)
    if row.table == "shunt":
        rated_kw = 1000 * row.number("p_mw", default=0) * row.number("step", default=1)
        return rated_kw * (bus_kv / row.positive("vn_kv", default=bus_kv)) ** 2
    if row.table in ("ward", "xward"):
        return 1000 * (row.number("ps_mw", default=0) + row.number("pz_mw", default=0))
    return _power_kw(row)


def _limits(row: Row) -> Limits:
    return Limits(min_kw=_limit_kw(row, "min_p_mw"), max_kw=_limit_kw(row, "max_p_mw"))


def _limit_kw(row: Row, column: str) -> float | None:
    limit_mw = row.optional(column)
    if limit_mw is None or abs(limit_mw) >= _NO_LIMIT_MW:
        return None
    return 1000 * limit_mw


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
