"""pandapower's buses as nodes, and the elements that work at them."""

from collections.abc import Iterator

from evengrid_importers.element import Element
from evengrid_importers.net_tables import NetTables, Row
from evengrid_importers.network import SourceNetwork, SourceNode
from evengrid_importers.pandapower.cells import is_external
from evengrid_importers.remarks import Remarks


class Buses:
    """Where each bus index is among the network's nodes."""

    def __init__(self, tables: NetTables, network: SourceNetwork, remarks: Remarks) -> None:
        self._tables = tables
        self._network = network
        self._remarks = remarks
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
        """None if that bus is out of service."""
        key = row.number(column)
        if key not in self._nodes:
            raise row.fault(column, f"there is no bus {key:.0f}")
        return self._nodes[key]

    def working(self, *tables: str, column: str = "bus") -> Iterator[tuple[Row, int]]:
        """Each row that is in service, with its node."""
        for table in tables:
            for row in self._tables[table]:
                is_on = row.flag("in_service", default=True)
                node = self.node(row, column) if is_on else None
                if node is not None:
                    yield row, node
                elif is_external(row):
                    place = f" at {self._elements[row.number(column)]}, which is" if is_on else ""
                    self._network.lose_external(f"{row.element} is{place} out of service")
                elif is_on:
                    self._remarks.caveat("at a bus that is out of service, so left out", row.element)
                else:
                    self._remarks.note("out of service, so left out", row.element)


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
