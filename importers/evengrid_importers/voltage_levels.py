"""Nominal voltages for buses whose file gives none."""

from collections import defaultdict
from collections.abc import Iterable

from evengrid_importers.network import SourceBranch, SourceNode


def spread_voltages(nodes: list[SourceNode], cables: Iterable[SourceBranch]) -> None:
    """A voltage that is stated once holds for all that cables join to it."""
    joined = defaultdict(list)
    for cable in cables:
        joined[cable.start].append(cable.end)
        joined[cable.end].append(cable.start)
    known = [i for i, node in enumerate(nodes) if node.voltage_kv]
    for i in known:
        for other in joined[i]:
            if not nodes[other].voltage_kv:
                nodes[other].voltage_kv = nodes[i].voltage_kv
                known.append(other)
