"""The paper's Problem 3.2 for any commodity: water, traffic, goods.

Such a network has no frequency to absorb a mismatch, so it is a grid with a band of 0 whose supplies
must be able to meet its demands.
"""

import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

from evengrid_grid.errors import GridError
from evengrid_grid.model.building import build_grid
from evengrid_grid.model.fields import LARGEST, SMALLEST
from evengrid_grid.model.forest import grow_forest
from evengrid_grid.notes import listed
from evengrid_grid.optimum.solution import solve_grid

Node = TypeVar("Node", bound=Hashable)
_ROUNDING = 1e-9


@dataclass(frozen=True)
class FlowSolution(Generic[Node]):
    """Amounts are in the unit that they were given in. A loading above 1 means that no supply will do."""

    worst_loading: float
    """Over the edges with a supplier on both sides."""
    worst_uncontrollable_loading: float
    supplies: dict[Node, float]
    flows: dict[tuple[Node, Node], float]
    """Positive from an edge's first node to its second."""
    loadings: dict[tuple[Node, Node], float]
    controllable: dict[tuple[Node, Node], bool]


def solve_flow_network(
    *,
    capacities: Mapping[tuple[Node, Node], float],
    supplies: Mapping[Node, tuple[float, float]],
    demands: Mapping[Node, float],
) -> FlowSolution[Node]:
    """The supplies that meet the demands with the lowest worst loading, on a network without cycles.

    `capacities` lists the edges, each usable in both directions. `supplies` gives each supplier's least
    and most; the most may be `math.inf`. Raises `GridError`.
    """
    edges = {_edge(edge): _capacity(edge, value) for edge, value in capacities.items()}
    limits = {node: _limits(node, value) for node, value in supplies.items()}
    loads = {node: _number(value, "demands", node) for node, value in demands.items()}
    nodes = list(dict.fromkeys([*(node for edge in edges for node in edge), *limits, *loads]))
    index = {node: i for i, node in enumerate(nodes)}
    forest = grow_forest(
        [(k, index[start], index[end]) for k, (start, end) in enumerate(edges)],
        [node in limits for node in nodes],
    )
    if forest.loop_lines:
        cause = "this edge closes a cycle, and the network must have none"
        raise GridError(cause, ("capacities", repr(list(edges)[forest.loop_lines[0]])))
    if not limits:
        raise GridError("the network has no supplier", ("supplies",))
    ranges: dict[Node, tuple[float, float, float]] = {}
    for island in forest.islands:
        ranges |= _balanced([nodes[i] for i in island], limits, loads)

    # A power of two loses no digits, and brings any unit to the sizes that a grid has.
    largest = max(abs(each) for each in (*loads.values(), *(x for row in ranges.values() for x in row)))
    unit = 2.0 ** math.frexp(largest or max(edges.values(), default=1.0))[1] / 1024
    buses: list[dict[str, Any]] = [{"id": f"N{i}"} for i in index.values()]
    for node, load in loads.items():
        buses[index[node]]["load_kw"] = load / unit
    for node, amounts in ranges.items():
        named = zip(("min_kw", "p_kw", "max_kw"), amounts, strict=True)
        buses[index[node]]["supplier"] = {key: each / unit for key, each in named} | {"droop_kw_per_hz": 1}
    lines = []
    for edge, capacity in edges.items():
        if not SMALLEST <= capacity / unit <= LARGEST:
            cause = f"{capacity:g} is out of all proportion to amounts of {largest:g}; use one unit for all"
            raise GridError(cause, ("capacities", repr(edge)))
        ends = {"from": f"N{index[edge[0]]}", "to": f"N{index[edge[1]]}"}
        lines.append(ends | {"capacity_kw": capacity / unit, "coupling_kw": LARGEST})
    best = solve_grid(build_grid({"buses": buses, "lines": lines}))
    by_edge = dict(zip(edges, best.lines, strict=True))
    return FlowSolution(
        worst_loading=best.worst_loading,
        worst_uncontrollable_loading=best.worst_uncontrollable_loading,
        supplies={node: best.setpoints_kw[f"N{index[node]}"] * unit for node in limits},
        flows={edge: line.flow_kw * unit for edge, line in by_edge.items()},
        loadings={edge: line.loading for edge, line in by_edge.items()},
        controllable={edge: line.controllable for edge, line in by_edge.items()},
    )


def _balanced(
    part: list[Node], limits: Mapping[Node, tuple[float, float]], loads: Mapping[Node, float]
) -> dict[Node, tuple[float, float, float]]:
    """Each supplier's least, even share and most. The share only decides between equally good answers."""
    names = listed([repr(node) for node in part], 6)
    if not (own := {node: limits[node] for node in part if node in limits}):
        raise GridError(f"no supplier is connected to {names}; is an edge missing, or a name misspelt?")
    amounts = [loads.get(node, 0.0) for node in part]
    demand, least, most = sum(amounts), *(sum(ends) for ends in zip(*own.values(), strict=True))
    slack = _ROUNDING * (sum(map(abs, amounts)) + sum(abs(low) for low, _ in own.values()))
    if not least - slack <= demand <= most + slack:
        raise GridError(
            f"supplies must balance demands, but {names} demand {demand:.10g} "
            f"and can supply from {least:.10g} to {most:.10g}"
        )
    lacking = max(demand - least, 0.0)
    tops = {node: min(high, low + lacking) for node, (low, high) in own.items()}
    room = sum(tops[node] - low for node, (low, _) in own.items())
    share = lacking / room if room else 0.0
    return {
        node: (low, min(low + share * (tops[node] - low), tops[node]), tops[node])
        for node, (low, _) in own.items()
    }


def _edge(edge: tuple[Node, Node]) -> tuple[Node, Node]:
    if not (isinstance(edge, tuple) and len(edge) == 2):
        raise GridError("an edge is a pair of nodes, such as ('well', 'town')", ("capacities", repr(edge)))
    return edge


def _capacity(edge: object, given: object) -> float:
    if (capacity := _number(given, "capacities", edge)) <= 0:
        raise GridError(f"must be above 0, not {capacity:g}", ("capacities", repr(edge)))
    return capacity


def _limits(node: object, given: Any) -> tuple[float, float]:
    try:
        least, most = given
    except (TypeError, ValueError):
        raise GridError(f"must be a pair (least, most), not {given!r}", ("supplies", repr(node))) from None
    least = _number(least, "supplies", node)
    most = math.inf if most == math.inf else _number(most, "supplies", node)
    if least > most:
        raise GridError(f"the least ({least:g}) is above the most ({most:g})", ("supplies", repr(node)))
    return least, most


def _number(given: Any, argument: str, key: object) -> float:
    try:
        if math.isfinite(given):
            return float(given)
    except (TypeError, OverflowError):
        pass
    raise GridError(f"must be a finite number, not {given!r}", (argument, repr(key)))
