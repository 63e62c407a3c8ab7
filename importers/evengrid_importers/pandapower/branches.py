"""pandapower's lines, transformers and switches as branches and joints."""

import math
from collections import defaultdict
from collections.abc import Iterator

from evengrid_grid.notes import listed
from evengrid_importers.element import Element
from evengrid_importers.net_tables import NetTables, Row
from evengrid_importers.network import Joint, SourceBranch, SourceNetwork, SourceNode
from evengrid_importers.pandapower.buses import Buses
from evengrid_importers.pandapower.circuits import WINDINGS, core_pu, leakage_pu, leg_leakage_pu
from evengrid_importers.pandapower.taps import changes_ratio, tap_factor
from evengrid_importers.ratings import coupling_of, stated_rating

_SWITCHED = {"l": "line", "t": "trafo", "t3": "trafo3w"}


class BranchReader:
    def __init__(self, tables: NetTables, buses: Buses, network: SourceNetwork) -> None:
        self._tables = tables
        self._buses = buses
        self._network = network
        self._switches: dict[tuple[str, float], list[Row]] = defaultdict(list)

    def read(self) -> None:
        self._read_switches()
        for row, start, end in self._between("line", "from_bus", "to_bus"):
            self._add_line(row, start=start, end=end)
        for row, start, end in self._between("trafo", "hv_bus", "lv_bus"):
            self._add_trafo(row, start=start, end=end)
        for row, start, end in self._between("impedance", "from_bus", "to_bus"):
            coupling_kw = coupling_of(base_kw=1000 * row.positive("sn_mva"), reactance=row.number("xft_pu"))
            self._add(row, start=start, end=end, capacity_kw=None, coupling_kw=coupling_kw)
        for row, start, end in self._between("tcsc", "from_bus", "to_bus"):
            self._add(row, start=start, end=end, capacity_kw=None, coupling_kw=None)
            self._network.notes.append(
                f"not modelled: the control of {row.element}, which is a plain line here"
            )
        for row in self._tables["trafo3w"]:
            if row.flag("in_service", default=True):
                self._add_star(row)

    def _between(self, table: str, start_column: str, end_column: str) -> Iterator[tuple[Row, int, int]]:
        """Each row whose two buses are in service, with their nodes."""
        for row in self._tables[table]:
            start = self._buses.node(row, start_column)
            end = self._buses.node(row, end_column)
            if start is not None and end is not None:
                yield row, start, end

    def _add_line(self, row: Row, *, start: int, end: int) -> None:
        kv = self._buses.kv[start]
        parallel = row.positive("parallel", default=1)
        x_ohm = None
        if row.optional("x_ohm_per_km") is not None:
            x_ohm = row.number("x_ohm_per_km") * row.number("length_km") / parallel
        self._add(
            row,
            start=start,
            end=end,
            capacity_kw=_current_rating_kw(
                row, "max_i_ka", kv=kv, factor=row.positive("df", default=1) * parallel
            ),
            coupling_kw=coupling_of(base_kw=1000 * kv**2, reactance=x_ohm),
        )

    def _add_trafo(self, row: Row, *, start: int, end: int) -> None:
        parallel = row.positive("parallel", default=1)
        rated_mva = row.positive("sn_mva")
        capacity_kw = None
        if stated_rating(rated_mva):
            capacity_kw = 1000 * rated_mva * row.positive("df", default=1) * parallel
        x_pu = _trafo_reactance_pu(row, hv_kv=self._buses.kv[start], lv_kv=self._buses.kv[end])
        self._add(
            row,
            start=start,
            end=end,
            capacity_kw=capacity_kw,
            coupling_kw=coupling_of(base_kw=1000 * rated_mva * parallel, reactance=x_pu),
            shift_degree=row.number("shift_degree", default=0),
        )

    def _add(
        self,
        row: Row,
        *,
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
        closed = row.flag("in_service", default=True) and all(
            each.flag("closed", default=True) for each in switches
        )
        self._network.branches.append(
            SourceBranch(
                element=row.element,
                start=start,
                end=end,
                capacity_kw=capacity_kw,
                coupling_kw=coupling_kw,
                closed=closed,
                shift_rad=math.radians(shift_degree),
                switches=tuple(each.element for each in switches),
                winding=winding,
            )
        )

    def _read_switches(self) -> None:
        network = self._network
        unrated = []
        for row in self._tables["switch"]:
            kind = row.text("et")
            if kind in _SWITCHED:
                self._switches[_SWITCHED[kind], row.number("element")].append(row)
                continue
            if kind != "b":
                raise row.fault("et", f"must be b, l, t or t3, not {kind!r}")
            start = self._buses.node(row)
            end = self._buses.node(row, "element")
            if start is None or end is None:
                continue
            closed = row.flag("closed", default=True)
            z_ohm = row.number("z_ohm", default=0)
            kv = self._buses.kv[start]
            capacity_kw = _current_rating_kw(row, "in_ka", kv=kv, factor=1)
            if closed and z_ohm <= 0:
                network.joints.append(Joint(element=row.element, start=start, end=end))
            elif closed or capacity_kw:
                # pandapower gives a switch's impedance a resistance of twice its reactance.
                coupling_kw = coupling_of(base_kw=1000 * kv**2, reactance=z_ohm / math.sqrt(5))
                network.branches.append(
                    SourceBranch(
                        element=row.element,
                        start=start,
                        end=end,
                        capacity_kw=capacity_kw,
                        coupling_kw=coupling_kw,
                        closed=closed,
                        switches=(row.element,),
                    )
                )
            else:
                unrated.append(str(row.element))
        if unrated:
            network.notes.append(f"open bus-bus switches without a rating are left out: {listed(unrated, 3)}")

    def _add_star(self, row: Row) -> None:
        """A three-winding transformer is three branches that meet in a bus of its own."""
        star = len(self._network.nodes)
        element = Element(table="trafo3w", key=row.key, name=f"trafo3w {row.key} star")
        self._network.nodes.append(SourceNode(element))
        rated_mva = {winding: row.positive(f"sn_{winding}_mva") for winding in WINDINGS}
        pairs_pu = {winding: _leakage_pu(row, f"_{winding}") for winding in WINDINGS}
        for winding in WINDINGS:
            node = self._buses.node(row, f"{winding}_bus")
            if node is None:
                continue
            mva = rated_mva[winding]
            leg_pu = leg_leakage_pu(row, winding, pairs_pu)
            if winding == "hv":  # which carries the magnetising branch
                start = node
                end = star
                x_pu = _series_pu(row, leg_pu, mva)
            else:
                start = star
                end = node
                x_pu = leg_pu.imag
            self._add(
                row,
                start=start,
                end=end,
                capacity_kw=1000 * mva,
                coupling_kw=coupling_of(base_kw=1000 * mva, reactance=x_pu),
                shift_degree=row.number(f"shift_{winding}_degree", default=0),
                winding=winding,
            )


def _current_rating_kw(row: Row, column: str, *, kv: float, factor: float) -> float | None:
    current_ka = row.optional(column)
    if current_ka is None:
        return None
    if current_ka < 0:
        raise row.fault(column, f"must not be negative, but is {current_ka:g}")
    return 1000 * math.sqrt(3) * kv * current_ka * factor if stated_rating(current_ka) else None


def _leakage_pu(row: Row, winding: str = "") -> complex:
    return leakage_pu(
        total_percent=row.number(f"vk{winding}_percent"),
        real_percent=row.number(f"vkr{winding}_percent", default=0),
    )


def _trafo_reactance_pu(row: Row, *, hv_kv: float, lv_kv: float) -> float:
    """On its own rating, as a DC power flow sees it. This decides how parallel transformers share."""
    rated_pu = {
        "hv": row.positive("vn_hv_kv", default=hv_kv) / hv_kv,
        "lv": row.positive("vn_lv_kv", default=lv_kv) / lv_kv,
    }
    side = row.text("tap_side")
    if changes_ratio(row) and side in rated_pu:
        rated_pu[side] *= abs(tap_factor(row))
    return _series_pu(row, _leakage_pu(row), row.positive("sn_mva")) * rated_pu["hv"] * rated_pu["lv"]


def _series_pu(row: Row, leakage: complex, mva: float) -> float:
    """The series reactance once the T circuit, with its magnetising branch, is redrawn as a pi."""
    return (leakage + leakage**2 * core_pu(row, 1000 * mva) / 4).imag
