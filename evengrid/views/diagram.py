"""The model of a one-line diagram, which the figures and the page draw: where each bus, line and device goes.

Each island grows from its root, one column per line. A bus's longest branch runs straight on, like a
feeder's trunk, and the others are packed as close to either side as their outlines allow. A bus keeps its
column free over all the rows of its children, so it can be drawn as a busbar from which every line leaves
horizontally. Straight lines from bus to bus do not cross either.
"""

from dataclasses import dataclass
from typing import NamedTuple

from evengrid_grid.network import Network
from evengrid_grid.schema.forest import NO_PARENT, grow_forest
from evengrid_grid.schema.lines import SiteLine

FEEDER_LENGTH = 0.4
"""From a busbar to a device on a feeder of its own, in columns. The rest of the column is for its text."""

Outline = list[tuple[int, int]]
"""A subtree's lowest and highest row in each column, relative to its root. The deepest column is first."""


class Place(NamedTuple):
    """Columns count the lines from an island's root; islands follow each other in rows. Both start at 0."""

    column: float
    row: float


class Route(NamedTuple):
    """Where a line runs."""

    start: Place
    """The place of its from-bus."""
    end: Place
    is_tie: bool
    """It is open in the file, so its ends may be anywhere. Every other line spans exactly one column."""
    is_transformer: bool


@dataclass(frozen=True, kw_only=True)
class Diagram:
    """Where each part goes, in the network's order. Each bus has a whole-numbered place of its own."""

    buses: list[Place]
    lines: list[Route]
    devices: list[Place]


def diagram_of(network: Network, *, device_feeders: bool = True) -> Diagram:
    """Lay out the network with its breakers as the file has them.

    With `device_feeders`, each device has a short feeder of its own off its busbar, and an island's root is
    its mains if it has one, so that the supply comes in from one side. Without, a device shares its bus's
    place. The root is otherwise the island's first bus in the file.
    """
    fed = range(len(network.devices) if device_feeders else 0)
    mains = [device for device in fed if network.devices[device].role == "grid"]
    others = [device for device in fed if network.devices[device].role != "grid"]
    # The tree's nodes are numbered: the mains, then the buses, then the other devices.
    first_bus = len(mains)
    end_of_buses = first_bus + len(network.buses)
    nodes = {device: node for node, device in [*enumerate(mains), *enumerate(others, end_of_buses)]}
    lines = list(zip(network.lines, network.line_ends, strict=True))
    edges = [(first_bus + start, first_bus + end) for line, (start, end) in lines if line.closed]
    edges += [(first_bus + network.device_buses[device], nodes[device]) for device in fed]
    places = _tree_layout(end_of_buses + len(others), edges)
    buses = places[first_bus:end_of_buses]
    devices = [buses[bus] for bus in network.device_buses]
    for device, node in nodes.items():
        column = min(places[node].column, devices[device].column + FEEDER_LENGTH)
        devices[device] = Place(column=column, row=places[node].row)
    routes = [
        Route(
            start=buses[start],
            end=buses[end],
            is_tie=not line.closed,
            is_transformer=isinstance(line, SiteLine) and line.is_transformer,
        )
        for line, (start, end) in lines
    ]
    return Diagram(buses=buses, lines=routes, devices=devices)


def _tree_layout(count: int, edges: list[tuple[int, int]]) -> list[Place]:
    """The place of each node of a forest. Each tree's root is its node with the lowest number."""
    forest = grow_forest([(k, *ends) for k, ends in enumerate(edges)], supplies=[False] * count)
    children: list[list[int]] = [[] for _ in range(count)]
    for node, parent in enumerate(forest.parent):
        if parent != NO_PARENT:
            children[parent].append(node)
    columns = [0] * count
    rows = [0] * count
    first_free_row = 0
    for root, *others in forest.islands:
        outlines: dict[int, Outline] = {}
        for node in [*reversed(others), root]:
            outlines[node] = _pack({child: outlines.pop(child) for child in children[node]}, rows)
        rows[root] = first_free_row - min(low for low, _ in outlines[root])
        first_free_row = rows[root] + max(high for _, high in outlines[root]) + 1
        for node in others:
            columns[node] = columns[forest.parent[node]] + 1
            rows[node] += rows[forest.parent[node]]
    return [Place(column=float(column), row=float(row)) for column, row in zip(columns, rows, strict=True)]


def _pack(branches: dict[int, Outline], rows: list[int]) -> Outline:
    """Set each branch's row relative to their parent, and return the parent's outline.

    The trunk's outline is reused, so a branch costs only its own depth, and the whole is linear.
    """
    if not branches:
        return [(0, 0)]
    trunk = max(branches, key=lambda child: len(branches[child]))
    outline = branches.pop(trunk)
    lowest = 0
    highest = 0
    for child, branch in branches.items():
        first_column = len(outline) - len(branch)
        beside = list(zip(outline[first_column:], branch, strict=True))
        above = max(taken_high - low for (_, taken_high), (low, _) in beside) + 1
        below = min(taken_low - high for (taken_low, _), (_, high) in beside) - 1
        row = above if above <= -below else below
        rows[child] = row
        lowest = min(lowest, row)
        highest = max(highest, row)
        outline[first_column:] = [
            (min(taken_low, low + row), max(taken_high, high + row))
            for (taken_low, taken_high), (low, high) in beside
        ]
    outline.append((lowest, highest))
    return outline
