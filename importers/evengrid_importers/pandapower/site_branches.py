"""What a site needs of pandapower's branches, added to those that `BranchReader` has found."""

import math

from evengrid_importers.net_tables import NetTables, Row
from evengrid_importers.network import SourceBranch, SourceNetwork, inner_node
from evengrid_importers.pandapower.buses import Buses
from evengrid_importers.pandapower.circuits import WINDINGS, BranchCircuit, CircuitReader
from evengrid_importers.ratings import stated_rating
from evengrid_importers.remarks import Remarks


class SiteBranches:
    def __init__(self, *, tables: NetTables, buses: Buses, network: SourceNetwork, remarks: Remarks) -> None:
        self._tables = tables
        self._buses = buses
        self._network = network
        self._remarks = remarks
        self._circuits = CircuitReader(tables, network.frequency_hz, remarks)
        self._rows = {
            name: {row.key: row for row in tables[name]}
            for name in ("line", "trafo", "trafo3w", "impedance", "tcsc", "switch")
        }

    def read(self) -> None:
        nodes = self._network.nodes
        for i, node in enumerate(nodes):
            if node.element.table == "trafo3w":
                nodes[i] = inner_node(node.element, _star_kv(self._rows["trafo3w"][int(node.element.key)]))
        for branch in self._network.branches:
            row = self._rows[branch.element.table][int(branch.element.key)]
            circuit = self._circuit(branch, row)
            branch.port = circuit.port
            branch.shift_rad += circuit.tap_shift_rad
            self._read_switches(branch, row)
        self._hang_lines_to_dead_buses()
        for joint in self._network.joints:
            if stated_rating(self._rows["switch"][int(joint.element.key)].optional("in_ka")):
                self._remarks.note("not checked: the current in a closed switch inside a bus", joint.element)

    def _circuit(self, branch: SourceBranch, row: Row) -> BranchCircuit:
        start = self._network.nodes[branch.start]
        end = self._network.nodes[branch.end]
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
            node = self._buses.node(switch)
            if node not in (branch.start, branch.end):
                raise switch.fault("bus", f"is at neither end of {row.element}")
            assert node is not None
            branch.switch_nodes[element] = node
            branch.port = self._circuits.behind_switch(
                branch.port, switch, voltage_kv=self._buses.kv[node], at_start=node == branch.start
            )
            if not switch.flag("closed", default=True):
                branch.open_by(element)

    def _hang_lines_to_dead_buses(self) -> None:
        """pandapower keeps a line charged whose far bus is out of service."""
        opened = {
            (row.number("element"), self._buses.node(row))
            for row in self._rows["switch"].values()
            if row.text("et") == "l" and not row.flag("closed", default=True)
        }
        for row in self._rows["line"].values():
            ends = [self._buses.node(row, column) for column in ("from_bus", "to_bus")]
            live = [node for node in ends if node is not None]
            if len(live) == 1 and row.flag("in_service", default=True) and (row.key, live[0]) not in opened:
                node = self._network.nodes[live[0]]
                port = self._circuits.line(row, start_kv=node.voltage_kv, end_kv=node.voltage_kv).port
                node.shunt_kva += port.idle_kva
                self._remarks.note(
                    "a line to a bus that is out of service is a shunt at its live end", row.element
                )


def _star_kv(row: Row) -> float:
    """Any would do that is no winding's. This one lies between the highest and the next."""
    highest_kv, next_kv, _ = sorted((row.positive(f"vn_{each}_kv") for each in WINDINGS), reverse=True)
    return float(f"{math.sqrt(highest_kv * next_kv):.3g}")


def _end_shunt_kva(row: Row, end: str) -> complex:
    admittance_pu = complex(row.number(f"g{end}_pu", default=0), row.number(f"b{end}_pu", default=0))
    return 1000 * row.positive("sn_mva") * admittance_pu.conjugate()
