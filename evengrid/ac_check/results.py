"""pandapower's result tables, read by the lines and buses of the imported grid."""

import math
from collections import defaultdict
from typing import Any, NamedTuple

from evengrid_importers.assembly import Imported
from evengrid_importers.net_tables import NetTables
from evengrid_importers.network import SourceBranch
from evengrid_importers.topology import Edge

DEFAULT_MIN_PU = 0.9
DEFAULT_MAX_PU = 1.1
"""The voltage band where the file sets no limits."""
_SIDES = {"trafo": ("hv", "lv")}


class AcBus(NamedTuple):
    bus: str
    voltage_pu: float
    min_pu: float
    max_pu: float


class AcResults:
    def __init__(self, *, net: Any, tables: NetTables, imported: Imported) -> None:
        self._net = net
        self._tables = tables
        self._imported = imported
        names = ("bus", "line", "trafo", "trafo3w", "impedance", "tcsc", "switch")
        self._rows = {name: net[f"res_{name}"].to_dict("index") for name in names}

    def losses_kw(self) -> float:
        names = ("line", "trafo", "trafo3w", "impedance")
        return 1000 * sum(float(self._net[f"res_{name}"].pl_mw.sum()) for name in names)

    def slack_powers_kw(self) -> dict[str, float]:
        """What balances each island, by bus."""
        topology = self._imported.topology
        nodes = zip(topology.network.nodes, topology.bus_of, strict=True)
        ids = {node.element.key: topology.ids[bus] for node, bus in nodes if node.element.table == "bus"}
        net = self._net
        powers_kw: dict[str, float] = defaultdict(float)
        for table, slacks in (("ext_grid", net.ext_grid), ("gen", net.gen[net.gen.slack])):
            for key, bus in slacks.bus[slacks.in_service].items():
                if bus in ids:
                    powers_kw[ids[bus]] += 1000 * float(net[f"res_{table}"].p_mw[key])
        return powers_kw

    def current_kva(self, link: Edge) -> float:
        """The joint current as power at nominal voltage, had every branch the fullest one's loading."""
        currents_kva = [self._branch_kva(branch) for branch in link.branches]
        if not link.capacity_kw:
            return sum(currents_kva)
        pairs = zip(currents_kva, link.branches, strict=True)
        fullest = max(kva / branch.capacity_kw for kva, branch in pairs if branch.capacity_kw)
        return fullest * link.capacity_kw

    def buses(self) -> list[AcBus]:
        topology = self._imported.topology
        found = []
        rows = {row.key: row for row in self._tables["bus"]}
        for bus in self._imported.grid.buses:
            element = topology.network.nodes[topology.node_named(bus.id)].element
            if element.table != "bus":
                continue
            row = rows[int(element.key)]
            # pandapower writes 0 and 2 for no limit.
            low_pu = row.optional("min_vm_pu") or 0.0
            high_pu = row.optional("max_vm_pu") or 2.0
            found.append(
                AcBus(
                    bus=bus.id,
                    voltage_pu=self._voltage_pu(row.key),
                    min_pu=low_pu if 0 < low_pu < high_pu else DEFAULT_MIN_PU,
                    max_pu=high_pu if low_pu < high_pu < 2 else DEFAULT_MAX_PU,
                )
            )
        return found

    def _branch_kva(self, branch: SourceBranch) -> float:
        element = branch.element
        table = self._tables.homes.get(element, element.table)
        row = self._rows[table][element.key]
        if element.table in ("line", "trafo") and branch.capacity_kw:
            return float(row["loading_percent"]) / 100 * branch.capacity_kw
        nodes = self._imported.topology.network.nodes
        ends = [nodes[branch.start].element, nodes[branch.end].element]
        buses = [end for end in ends if end.table == "bus"]
        sides = (branch.winding,) if branch.winding else _SIDES.get(table, ("from", "to"))
        currents_kva = []
        for side, bus in zip(sides, buses, strict=True):
            power_kva = 1000 * math.hypot(row[f"p_{side}_mw"], row[f"q_{side}_mvar"])
            currents_kva.append(power_kva / self._voltage_pu(bus.key))
        return max(currents_kva)

    def _voltage_pu(self, bus_key: int | str) -> float:
        return float(self._rows["bus"][bus_key]["vm_pu"])
