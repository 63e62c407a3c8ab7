"""pandapower's lines, transformers and switches as branches and bus couplers."""

import math
from collections import defaultdict
from collections.abc import Iterator

from evengrid_grid.notes import listed
from evengrid_importers.pandapower.circuits import (
    WINDINGS,
    BranchCircuit,
    CircuitReader,
    core_pu,
    leakage_pu,
    leg_leakage_pu,
)
from evengrid_importers.pandapower.elements import NetContext
from evengrid_importers.pandapower.taps import changes_ratio, tap_factor
from evengrid_importers.parsed.net_tables import Element, Row
from evengrid_importers.parsed.network import (
    BusCoupler,
    SourceBranch,
    SourceNode,
    inner_node,
)
from evengrid_importers.parsed.two_port import coupling_of, stated_rating

_SWITCHED = {"l": "line", "t": "trafo", "t3": "trafo3w"}


class BranchReader:
    def __init__(self, net: NetContext) -> None:
        self._net = net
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
            self._net.network.notes.append(
                f"not modelled: the control of {row.element}, which is a plain line here"
            )
        for row in self._net.tables["trafo3w"]:
            if row.flag("in_service", default=True):
                self._add_star(row)

    def _between(self, table: str, start_column: str, end_column: str) -> Iterator[tuple[Row, int, int]]:
        """Each row whose two buses are in service, with their nodes."""
        for row in self._net.tables[table]:
            start = self._net.node(row, start_column)
            end = self._net.node(row, end_column)
            if start is not None and end is not None:
                yield row, start, end

    def _add_line(self, row: Row, *, start: int, end: int) -> None:
        kv = self._net.kv[start]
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
        x_pu = _trafo_reactance_pu(row, hv_kv=self._net.kv[start], lv_kv=self._net.kv[end])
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
            switches = [each for each in switches if self._net.node(each) in (start, end)]
        closed = row.flag("in_service", default=True) and all(
            each.flag("closed", default=True) for each in switches
        )
        self._net.network.branches.append(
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
        network = self._net.network
        unrated = []
        for row in self._net.tables["switch"]:
            kind = row.text("et")
            if kind in _SWITCHED:
                self._switches[_SWITCHED[kind], row.number("element")].append(row)
                continue
            if kind != "b":
                raise row.fault("et", f"must be b, l, t or t3, not {kind!r}")
            start = self._net.node(row)
            end = self._net.node(row, "element")
            if start is None or end is None:
                continue
            closed = row.flag("closed", default=True)
            z_ohm = row.number("z_ohm", default=0)
            kv = self._net.kv[start]
            capacity_kw = _current_rating_kw(row, "in_ka", kv=kv, factor=1)
            if closed and z_ohm <= 0:
                network.couplers.append(BusCoupler(element=row.element, start=start, end=end))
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
        """Add a three-winding transformer as three branches that meet in a star point."""
        star = len(self._net.network.nodes)
        element = Element(table="trafo3w", key=row.key, name=f"trafo3w {row.key} star")
        self._net.network.nodes.append(SourceNode(element))
        rated_mva = {winding: row.positive(f"sn_{winding}_mva") for winding in WINDINGS}
        pairs_pu = {winding: _leakage_pu(row, f"_{winding}") for winding in WINDINGS}
        for winding in WINDINGS:
            node = self._net.node(row, f"{winding}_bus")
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
    """A transformer's reactance on its own rating, by which parallel ones share a DC power flow."""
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


class SiteBranches:
    def __init__(self, net: NetContext) -> None:
        self._net = net
        self._circuits = CircuitReader(net.tables, net.network.frequency_hz, net.remarks)
        self._rows = {
            name: {row.key: row for row in net.tables[name]}
            for name in ("line", "trafo", "trafo3w", "impedance", "tcsc", "switch")
        }

    def read(self) -> None:
        nodes = self._net.network.nodes
        for i, node in enumerate(nodes):
            if node.element.table == "trafo3w":
                nodes[i] = inner_node(node.element, _star_kv(self._rows["trafo3w"][int(node.element.key)]))
        for branch in self._net.network.branches:
            row = self._rows[branch.element.table][int(branch.element.key)]
            circuit = self._circuit(branch, row)
            branch.port = circuit.port
            branch.shift_rad += circuit.tap_shift_rad
            self._read_switches(branch, row)
        self._charge_lines_to_dead_buses()
        for coupler in self._net.network.couplers:
            if stated_rating(self._rows["switch"][int(coupler.element.key)].optional("in_ka")):
                self._net.remarks.note(
                    "not checked: the current in a closed switch inside a bus", coupler.element
                )

    def _circuit(self, branch: SourceBranch, row: Row) -> BranchCircuit:
        start = self._net.network.nodes[branch.start]
        end = self._net.network.nodes[branch.end]
        match row.table:
            case "line":
                return self._circuits.line(row, start_kv=start.voltage_kv, end_kv=end.voltage_kv)
            case "trafo":
                return self._circuits.trafo(row, start_kv=start.voltage_kv, end_kv=end.voltage_kv)
            case "trafo3w":
                outer = start if branch.winding == "hv" else end
                return self._circuits.leg(row, branch.winding, bus_kv=outer.voltage_kv)
            case "switch":
                return self._circuits.switch(row, voltage_kv=start.voltage_kv)
            case "impedance":
                if branch.closed:
                    start.shunt_kva += _end_shunt_kva(row, "f")
                    end.shunt_kva += _end_shunt_kva(row, "t")
                return self._circuits.impedance(row)
        raise row.fault(
            "from_bus", "a site has no controlled series capacitor; put an impedance in its place"
        )

    def _read_switches(self, branch: SourceBranch, row: Row) -> None:
        if row.table == "switch":
            return
        assert branch.port
        branch.closed = row.flag("in_service", default=True)
        for element in branch.switches:
            switch = self._rows["switch"][int(element.key)]
            node = self._net.node(switch)
            if node not in (branch.start, branch.end):
                raise switch.fault("bus", f"is at neither end of {row.element}")
            assert node is not None
            branch.switch_nodes[element] = node
            branch.port = self._circuits.behind_switch(
                branch.port, switch, voltage_kv=self._net.kv[node], at_start=node == branch.start
            )
            if not switch.flag("closed", default=True):
                branch.open_by(element)

    def _charge_lines_to_dead_buses(self) -> None:
        """Add the charging of lines whose far bus is out of service, which pandapower keeps energised."""
        opened = {
            (row.number("element"), self._net.node(row))
            for row in self._rows["switch"].values()
            if row.text("et") == "l" and not row.flag("closed", default=True)
        }
        for row in self._rows["line"].values():
            ends = [self._net.node(row, column) for column in ("from_bus", "to_bus")]
            live = [node for node in ends if node is not None]
            if len(live) == 1 and row.flag("in_service", default=True) and (row.key, live[0]) not in opened:
                node = self._net.network.nodes[live[0]]
                port = self._circuits.line(row, start_kv=node.voltage_kv, end_kv=node.voltage_kv).port
                node.shunt_kva += port.no_load_kva
                self._net.remarks.note(
                    "a line to a bus that is out of service is a shunt at its live end", row.element
                )


def _star_kv(row: Row) -> float:
    """A voltage for the star point that is no winding's: between the highest and the next."""
    highest_kv, next_kv, _ = sorted((row.positive(f"vn_{each}_kv") for each in WINDINGS), reverse=True)
    return float(f"{math.sqrt(highest_kv * next_kv):.3g}")


def _end_shunt_kva(row: Row, end: str) -> complex:
    admittance_pu = complex(row.number(f"g{end}_pu", default=0), row.number(f"b{end}_pu", default=0))
    return 1000 * row.positive("sn_mva") * admittance_pu.conjugate()
