"""pandapower's lines, transformers and switches as branches and joints."""

import math
from collections import defaultdict
from collections.abc import Iterator

from evengrid_grid.importing.element import Element
from evengrid_grid.importing.net_tables import NetTables, Row
from evengrid_grid.importing.network import Branch, Joint, Network, Node
from evengrid_grid.importing.ratings import coupling_of, stated_rating
from evengrid_grid.notes import listed

WINDINGS = ("hv", "mv", "lv")
_SWITCHED = {"l": "line", "t": "trafo", "t3": "trafo3w"}


class Buses:
    """Where each bus index is among the network's nodes."""

    def __init__(self, tables: NetTables, network: Network) -> None:
        self._nodes: dict[float, int | None] = {}
        self.kv: list[float] = []
        for row in tables["bus"]:
            self._nodes[row.key] = None
            if row.flag("in_service", True):
                self._nodes[row.key] = len(network.nodes)
                network.nodes.append(Node(row.element))
                self.kv.append(row.positive("vn_kv"))

    def node(self, row: Row, column: str = "bus") -> int | None:
        """None if that bus is out of service."""
        if (key := row.number(column)) not in self._nodes:
            raise row.fault(column, f"there is no bus {key:.0f}")
        return self._nodes[key]


class BranchReader:
    def __init__(self, tables: NetTables, buses: Buses, network: Network) -> None:
        self._tables = tables
        self._buses = buses
        self._network = network
        self._switches: dict[tuple[str, float], list[Row]] = defaultdict(list)

    def read(self) -> None:
        self._read_switches()
        kv = self._buses.kv
        for row, start, end in self._between("line", "from_bus", "to_bus"):
            count = row.positive("parallel", 1)
            per_km = row.optional("x_ohm_per_km")
            x_ohm = None if per_km is None else row.number("x_ohm_per_km") * row.number("length_km") / count
            capacity_kw = _current_rating_kw(row, "max_i_ka", kv[start], row.positive("df", 1) * count)
            self._add(row, start, end, capacity_kw, coupling_of(1000 * kv[start] ** 2, x_ohm))
        for row, start, end in self._between("trafo", "hv_bus", "lv_bus"):
            count = row.positive("parallel", 1)
            mva = row.positive("sn_mva")
            capacity_kw = 1000 * mva * row.positive("df", 1) * count if stated_rating(mva) else None
            coupling_kw = coupling_of(1000 * mva * count, _trafo_reactance_pu(row, kv[start], kv[end]))
            self._add(row, start, end, capacity_kw, coupling_kw, row.number("shift_degree", 0))
        for row, start, end in self._between("impedance", "from_bus", "to_bus"):
            self._add(row, start, end, None, coupling_of(1000 * row.positive("sn_mva"), row.number("xft_pu")))
        for row, start, end in self._between("tcsc", "from_bus", "to_bus"):
            self._add(row, start, end, None, None)
            self._network.notes.append(
                f"not modelled: the control of {row.element}, which is a plain line here"
            )
        for row in self._tables["trafo3w"]:
            if row.flag("in_service", True):
                self._add_star(row)

    def _between(self, table: str, *columns: str) -> Iterator[tuple[Row, int, int]]:
        for row in self._tables[table]:
            start, end = (self._buses.node(row, column) for column in columns)
            if start is not None and end is not None:
                yield row, start, end

    def _add(
        self,
        row: Row,
        start: int,
        end: int,
        capacity_kw: float | None,
        coupling_kw: float | None,
        shift_degree: float = 0.0,
        winding: str = "",
    ) -> None:
        switches = self._switches.get((row.table, row.key), [])
        if winding:
            switches = [each for each in switches if self._buses.node(each) in (start, end)]
        closed = row.flag("in_service", True) and all(each.flag("closed", True) for each in switches)
        elements = tuple(each.element for each in switches)
        shift_rad = math.radians(shift_degree)
        self._network.branches.append(
            Branch(row.element, start, end, capacity_kw, coupling_kw, closed, shift_rad, elements, winding)
        )

    def _read_switches(self) -> None:
        network = self._network
        unrated = []
        for row in self._tables["switch"]:
            if (kind := row.text("et")) in _SWITCHED:
                self._switches[_SWITCHED[kind], row.number("element")].append(row)
                continue
            if kind != "b":
                raise row.fault("et", f"must be b, l, t or t3, not {kind!r}")
            start = self._buses.node(row)
            end = self._buses.node(row, "element")
            if start is None or end is None:
                continue
            closed = row.flag("closed", True)
            z_ohm = row.number("z_ohm", 0)
            kv = self._buses.kv[start]
            capacity_kw = _current_rating_kw(row, "in_ka", kv, 1)
            if closed and z_ohm <= 0:
                network.joints.append(Joint(row.element, start, end))
            elif closed or capacity_kw:
                # pandapower gives a switch's impedance a resistance of twice its reactance.
                coupling_kw = coupling_of(1000 * kv**2, z_ohm / math.sqrt(5))
                network.branches.append(
                    Branch(row.element, start, end, capacity_kw, coupling_kw, closed, switches=(row.element,))
                )
            else:
                unrated.append(str(row.element))
        if unrated:
            network.notes.append(f"open bus-bus switches without a rating are left out: {listed(unrated, 3)}")

    def _add_star(self, row: Row) -> None:
        """A three-winding transformer is three branches that meet in a bus of its own."""
        star = len(self._network.nodes)
        self._network.nodes.append(Node(Element("trafo3w", row.key, f"trafo3w {row.key} star")))
        mva = [row.positive(f"sn_{winding}_mva") for winding in WINDINGS]
        # vk_hv is measured from hv to mv, vk_mv from mv to lv and vk_lv from lv to hv.
        pairs = [
            _leakage_pu(row, f"_{winding}") / min(mva[i], mva[(i + 1) % 3])
            for i, winding in enumerate(WINDINGS)
        ]
        for i, winding in enumerate(WINDINGS):
            if (node := self._buses.node(row, f"{winding}_bus")) is not None:
                leakage = (sum(pairs) / 2 - pairs[(i + 1) % 3]) * mva[i]
                coupling_kw = coupling_of(
                    1000 * mva[i], leakage.imag if i else _series_pu(row, leakage, mva[i])
                )
                start, end = (star, node) if i else (node, star)
                shift_degree = row.number(f"shift_{winding}_degree", 0)
                self._add(row, start, end, 1000 * mva[i], coupling_kw, shift_degree, winding)


def _current_rating_kw(row: Row, column: str, kv: float, factor: float) -> float | None:
    if (ka := row.optional(column)) is not None and ka < 0:
        raise row.fault(column, f"must not be negative, but is {ka:g}")
    return 1000 * math.sqrt(3) * kv * ka * factor if ka and stated_rating(ka) else None


def _leakage_pu(row: Row, winding: str = "") -> complex:
    total = row.number(f"vk{winding}_percent") / 100
    real = row.number(f"vkr{winding}_percent", 0) / 100
    return complex(real, math.copysign(math.sqrt(max(total**2 - real**2, 0.0)), total))


def _trafo_reactance_pu(row: Row, hv_kv: float, lv_kv: float) -> float:
    """On its own rating, as a DC power flow sees it. This decides how parallel transformers share."""
    rated = {"hv": row.positive("vn_hv_kv", hv_kv) / hv_kv, "lv": row.positive("vn_lv_kv", lv_kv) / lv_kv}
    # Before version 3 there was no tap_changer_type; since then a tap without one does nothing.
    older = row.value("tap_phase_shifter") is not None and not row.flag("tap_phase_shifter", False)
    if (side := row.text("tap_side")) in rated and (
        older or row.text("tap_changer_type") in ("Ratio", "Symmetrical")
    ):
        neutral = row.number("tap_neutral", 0)
        angle = math.radians(row.number("tap_step_degree", 0))
        step = (row.number("tap_pos", neutral) - neutral) * row.number("tap_step_percent", 0) / 100
        rated[side] *= math.hypot(1 + step * math.cos(angle), step * math.sin(angle))
    return _series_pu(row, _leakage_pu(row), row.positive("sn_mva")) * rated["hv"] * rated["lv"]


def _series_pu(row: Row, leakage: complex, mva: float) -> float:
    """The series reactance once the T circuit, with its magnetising branch, is redrawn as a pi."""
    iron = row.number("pfe_kw", 0) / 1000 / mva
    total = row.number("i0_percent", 0) / 100
    magnetising = complex(iron, -math.sqrt(max(total**2 - iron**2, 0.0)))
    return (leakage + leakage**2 * magnetising / 4).imag
