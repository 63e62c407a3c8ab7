"""The powers and limits in pandapower's rows, and the buses at which those elements work."""

import math
from collections.abc import Iterator

from evengrid_grid.phases import PHASES as PHASE_NAMES
from evengrid_grid.phases import PhaseName
from evengrid_importers.options import ImportOptions
from evengrid_importers.pandapower.profiles import Profiles, added
from evengrid_importers.parsed.net_tables import Element, NetTables, Row
from evengrid_importers.parsed.network import GroupedNotes, SourceNetwork, SourceNode, SourceUnit, UnitLimits
from evengrid_importers.parsed.phase_loads import BETWEEN_PHASES, star_of_delta

PHASES = ("p_a_mw", "p_b_mw", "p_c_mw")
REACTIVE_PHASES = ("q_a_mvar", "q_b_mvar", "q_c_mvar")
NO_LIMIT_MW = 99_999
DRAWING = ("load", "asymmetric_load", "motor", "shunt", "ward", "xward")
GENERATING = ("sgen", "asymmetric_sgen", "gen", "storage")


def negated(limit_kw: float | None) -> float | None:
    return None if limit_kw is None else -limit_kw


def power_kw(row: Row) -> float:
    columns = PHASES if row.table.startswith("asymmetric") else ("p_mw",)
    return 1000 * sum(map(row.number, columns)) * row.number("scaling", default=1)


def power_kvar(row: Row) -> float:
    columns = REACTIVE_PHASES if row.table.startswith("asymmetric") else ("q_mvar",)
    return 1000 * sum(row.number(column, default=0) for column in columns) * row.number("scaling", default=1)


def powers_by_phase_kva(row: Row) -> list[complex]:
    """An asymmetric element's three powers. In delta they are between L1 and L2, L2 and L3, and L3 and L1."""
    scaling = row.number("scaling", default=1)
    return [
        1000 * scaling * complex(row.number(active), row.number(reactive, default=0))
        for active, reactive in zip(PHASES, REACTIVE_PHASES, strict=True)
    ]


def drawn_kw(row: Row, bus_kv: float) -> float:
    if row.table == "motor":
        share = row.number("loading_percent", default=100) / row.positive("efficiency_percent", default=100)
        return 1000 * row.number("pn_mech_mw") * share * row.number("scaling", default=1)
    if row.table == "shunt":
        rated_kw = 1000 * row.number("p_mw", default=0) * row.number("step", default=1)
        return rated_kw * (bus_kv / row.positive("vn_kv", default=bus_kv)) ** 2
    if row.table in ("ward", "xward"):
        return 1000 * (row.number("ps_mw", default=0) + row.number("pz_mw", default=0))
    return power_kw(row)


def limits_kw(row: Row) -> UnitLimits:
    return UnitLimits(min_kw=limit_kilo(row, "min_p_mw"), max_kw=limit_kilo(row, "max_p_mw"))


def limit_kilo(row: Row, column: str) -> float | None:
    """A limit in MW, Mvar or MWh as kW, kvar or kWh, or None if it stands for no limit."""
    limit_mw = row.optional(column)
    if limit_mw is None or abs(limit_mw) >= NO_LIMIT_MW:
        return None
    return 1000 * limit_mw


def dc_draws_kw(row: Row) -> dict[str, float]:
    """What a DC line draws at its `from` end and its `to` end."""
    p_kw = 1000 * row.number("p_mw")
    sent_kw = abs(p_kw)
    lost_kw = sent_kw * row.number("loss_percent", default=0) / 100 + 1000 * row.number("loss_mw", default=0)
    if p_kw >= 0:
        return {"from": sent_kw, "to": lost_kw - sent_kw}
    return {"to": sent_kw, "from": lost_kw - sent_kw}


def generator_unit(row: Row, node: int) -> SourceUnit:
    limits = limits_kw(row)
    return SourceUnit(
        element=row.element, node=node, kind="generator", p_kw=power_kw(row), **limits._asdict()
    )


def is_external(row: Row) -> bool:
    return row.table == "ext_grid" or (row.table == "gen" and row.flag("slack", default=False))


def external_unit(row: Row, node: int) -> SourceUnit:
    angle_rad = math.radians(row.number("va_degree", default=0)) if row.table == "ext_grid" else 0.0
    limits = limits_kw(row)
    return SourceUnit(
        element=row.element, node=node, kind="external", p_kw=None, angle_rad=angle_rad, **limits._asdict()
    )


def storage_unit(row: Row, node: int) -> SourceUnit:
    """A storage row as a unit. pandapower counts it like a load, so signs turn and limits swap."""
    charging = limits_kw(row)
    return SourceUnit(
        element=row.element,
        node=node,
        kind="storage",
        p_kw=-power_kw(row),
        min_kw=negated(charging.max_kw),
        max_kw=negated(charging.min_kw),
        rated_kw=1000 * abs(row.number("sn_mva", default=0)),
    )


class NetContext:
    """What the readers of one net share: its tables, its buses as nodes, and the network that they fill."""

    def __init__(self, tables: NetTables, network: SourceNetwork, options: ImportOptions) -> None:
        self.tables = tables
        self.network = network
        self.options = options
        self.remarks = GroupedNotes(network)
        self.profiles: Profiles | None = None
        self._nodes: dict[float, int | None] = {}
        self._elements: dict[float, Element] = {row.key: row.element for row in tables["bus"]}
        self.kv: list[float] = []
        for row in tables["bus"]:
            self._nodes[row.key] = None
            if row.flag("in_service", default=True):
                self._nodes[row.key] = len(network.nodes)
                self.kv.append(row.positive("vn_kv"))
                network.nodes.append(_site_node(row) if network.ac else SourceNode(row.element))

    def node(self, row: Row, column: str = "bus") -> int | None:
        """The node of the bus that a column names, or None if that bus is out of service."""
        key = row.number(column)
        if key not in self._nodes:
            raise row.fault(column, f"there is no bus {key:.0f}")
        return self._nodes[key]

    def working(self, *tables: str, column: str = "bus") -> Iterator[tuple[Row, int]]:
        """Each row that is in service, with its node."""
        for table in tables:
            for row in self.tables[table]:
                is_on = row.flag("in_service", default=True)
                node = self.node(row, column) if is_on else None
                if node is not None:
                    yield row, node
                elif is_external(row):
                    place = f" at {self._elements[row.number(column)]}, which is" if is_on else ""
                    self.network.lose_external(f"{row.element} is{place} out of service")
                elif is_on:
                    self.remarks.caveat("at a bus that is out of service, so left out", row.element)
                else:
                    self.remarks.note("out of service, so left out", row.element)

    def draw(self, row: Row, node: int, power_kva: complex) -> None:
        """Add a fixed load to a node, with the row's profile. The lossless model takes its active part."""
        target = self.network.nodes[node]
        profiles = self.profiles
        if profiles and self.network.ac:
            series_kvar = profiles.series_or_held(row, power_kva.imag, reactive=True)
            target.load_profile_kvar = added(target.load_profile_kvar, series_kvar)
        if profiles:
            series_kw = profiles.series_or_held(row, power_kva.real)
            target.load_profile_kw = added(target.load_profile_kw, series_kw)
        target.load_kw += power_kva.real
        target.load_kvar += power_kva.imag

    def by_phase_kva(self, row: Row) -> dict[PhaseName, complex]:
        """An element's power from each phase to the neutral. Empty if it is balanced, or counts as that."""
        if not (self.network.keeps_phases and row.table.startswith("asymmetric")):
            return {}
        powers_kva = powers_by_phase_kva(row)
        if len(set(powers_kva)) == 1:
            return {}
        if row.text("type") == "delta":
            self.remarks.caveat(BETWEEN_PHASES, row.element)
            powers_kva = star_of_delta(powers_kva)
        return {phase: kva for phase, kva in zip(PHASE_NAMES, powers_kva, strict=True) if kva}

    def split_off_negative(self, node: int, series_kw: list[float], *, drawing: bool) -> list[float]:
        """A profile without its negative values. No controller can move those, so they become load."""
        sign = 1 if drawing else -1
        target = self.network.nodes[node]
        target.load_profile_kw = added(target.load_profile_kw, [sign * min(each, 0.0) for each in series_kw])
        return [max(each, 0.0) for each in series_kw]


def _site_node(row: Row) -> SourceNode:
    # pandapower writes 0 and 2 for no limit.
    min_pu = row.optional("min_vm_pu") or 0.0
    max_pu = row.optional("max_vm_pu") or 2.0
    if min_pu == max_pu:  # a set-point for the optimal power flow, and no band
        return SourceNode(row.element, voltage_kv=row.positive("vn_kv"))
    return SourceNode(
        row.element,
        voltage_kv=row.positive("vn_kv"),
        min_pu=min_pu if min_pu > 0 else None,
        max_pu=max_pu if max_pu < 2 else None,
    )
