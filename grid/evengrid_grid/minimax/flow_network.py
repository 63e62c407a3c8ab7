"""The paper's Problem 3.2 for any commodity: water, traffic, goods.

Such a network has no frequency to absorb a mismatch, so it is a grid with a band of 0 whose supplies
must be able to meet its demands.
"""

import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, TypeVar

from evengrid_grid.errors import GridError
from evengrid_grid.fields import LARGEST, SMALLEST
from evengrid_grid.minimax.solution import solve_grid
from evengrid_grid.notes import listed
from evengrid_grid.numeric import Span
from evengrid_grid.schema.building import build_part
from evengrid_grid.schema.forest import grow_forest
from evengrid_grid.schema.grid import Grid

Node = TypeVar("Node", bound=Hashable)
_ROUNDING = 1e-9


@dataclass(frozen=True)
class FlowSolution(Generic[Node]):
    """The optimum of a flow network, in the units given. A loading above 1 means that no supply will do."""

    worst_loading: float
    """The highest loading of an edge with a supplier on both sides."""
    worst_uncontrollable_loading: float
    supplies: dict[Node, float]
    flows: dict[tuple[Node, Node], float]
    """Each edge's flow, positive from its first node to its second."""
    loadings: dict[tuple[Node, Node], float]
    controllable: dict[tuple[Node, Node], bool]


class _Supply(NamedTuple):
    """A supplier's finite range, and a share of the demand within it."""

    least: float
    share: float
    most: float


def solve_flow_network(
    *,
    capacities: Mapping[tuple[Node, Node], float],
    supplies: Mapping[Node, tuple[float, float]],
    demands: Mapping[Node, float],
) -> FlowSolution[Node]:
    """The supplies that meet the demands with the lowest worst loading on a tree: the paper's Problem 3.2.

    `capacities` lists the edges, each usable in both directions. `supplies` gives each supplier's least
    and most; the most may be `math.inf`. Raises `GridError`.
    """
    edges = {_edge(edge): _capacity(edge, value) for edge, value in capacities.items()}
    limits = {node: _limits(node, value) for node, value in supplies.items()}
    loads = {node: _number(value, argument="demands", key=node) for node, value in demands.items()}
    nodes = list(dict.fromkeys([*(node for edge in edges for node in edge), *limits, *loads]))
    index = {node: i for i, node in enumerate(nodes)}
    forest = grow_forest(
        closed_lines=[(k, index[start], index[end]) for k, (start, end) in enumerate(edges)],
        supplies=[node in limits for node in nodes],
    )
    if forest.loop_lines:
        cause = "this edge closes a cycle, and the network must have none"
        closing = list(edges)[forest.loop_lines[0]]
        raise GridError(cause, ("capacities", repr(closing)))
    if not limits:
        raise GridError("the network has no supplier", ("supplies",))
    balanced: dict[Node, _Supply] = {}
    for island in forest.islands:
        balanced |= _balanced([nodes[i] for i in island], limits=limits, loads=loads)

    bus_ids = {node: f"N{i}" for node, i in index.items()}
    unit = _unit(edges=edges, supplies=balanced, loads=loads)
    best = solve_grid(_as_grid(bus_ids=bus_ids, edges=edges, supplies=balanced, loads=loads, unit=unit))
    by_edge = dict(zip(edges, best.lines, strict=True))
    return FlowSolution(
        worst_loading=best.worst_loading,
        worst_uncontrollable_loading=best.worst_uncontrollable_loading,
        supplies={node: best.setpoints_kw[bus_ids[node]] * unit for node in limits},
        flows={edge: line.flow_kw * unit for edge, line in by_edge.items()},
        loadings={edge: line.loading for edge, line in by_edge.items()},
        controllable={edge: line.controllable for edge, line in by_edge.items()},
    )


def _unit(
    *, edges: Mapping[tuple[Node, Node], float], supplies: Mapping[Node, _Supply], loads: Mapping[Node, float]
) -> float:
    """The amount that stands for 1 kW. It brings any unit to a grid's sizes, and the capacities must fit."""
    amounts = list(loads.values())
    for supply in supplies.values():
        amounts += [supply.least, supply.share, supply.most]
    largest = max(abs(amount) for amount in amounts)
    # A power of two loses no digits.
    _, exponent = math.frexp(largest or max(edges.values(), default=1.0))
    unit = 2.0**exponent / 1024
    for edge, capacity in edges.items():
        if not SMALLEST <= capacity / unit <= LARGEST:
            cause = f"{capacity:g} is out of all proportion to amounts of {largest:g}; use one unit for all"
            raise GridError(cause, ("capacities", repr(edge)))
    return unit


def _as_grid(
    *,
    bus_ids: Mapping[Node, str],
    edges: Mapping[tuple[Node, Node], float],
    supplies: Mapping[Node, _Supply],
    loads: Mapping[Node, float],
    unit: float,
) -> Grid:
    buses: dict[Node, dict[str, Any]] = {node: {"id": bus_id} for node, bus_id in bus_ids.items()}
    for node, load in loads.items():
        buses[node]["load_kw"] = load / unit
    for node, supply in supplies.items():
        buses[node]["supplier"] = {
            "min_kw": supply.least / unit,
            "p_kw": supply.share / unit,
            "max_kw": supply.most / unit,
            "droop_kw_per_hz": 1,
        }
    lines = [
        {"from": bus_ids[start], "to": bus_ids[end], "capacity_kw": capacity / unit, "coupling_kw": LARGEST}
        for (start, end), capacity in edges.items()
    ]
    return build_part(Grid, {"buses": list(buses.values()), "lines": lines})


def _balanced(
    part: list[Node], *, limits: Mapping[Node, Span], loads: Mapping[Node, float]
) -> dict[Node, _Supply]:
    """Share one connected part's demand evenly among its suppliers, to decide between equal optima."""
    names = listed([repr(node) for node in part], 6)
    suppliers = {node: limits[node] for node in part if node in limits}
    if not suppliers:
        raise GridError(f"no supplier is connected to {names}; is an edge missing, or a name misspelt?")
    amounts = [loads.get(node, 0.0) for node in part]
    demand = sum(amounts)
    least = sum(own.low for own in suppliers.values())
    most = sum(own.high for own in suppliers.values())
    slack = _ROUNDING * (sum(map(abs, amounts)) + sum(abs(own.low) for own in suppliers.values()))
    if not least - slack <= demand <= most + slack:
        raise GridError(
            f"supplies must balance demands, but {names} demand {demand:.10g} "
            f"and can supply from {least:.10g} to {most:.10g}"
        )
    lacking = max(demand - least, 0.0)
    # Nobody can give more than all that is lacking, which makes an infinite most finite.
    tops = {node: min(own.high, own.low + lacking) for node, own in suppliers.items()}
    room = sum(tops[node] - own.low for node, own in suppliers.items())
    filled = lacking / room if room else 0.0
    supplies = {}
    for node, own in suppliers.items():
        top = tops[node]
        share = min(own.low + filled * (top - own.low), top)
        supplies[node] = _Supply(least=own.low, share=share, most=top)
    return supplies


def _edge(edge: tuple[Node, Node]) -> tuple[Node, Node]:
    if not (isinstance(edge, tuple) and len(edge) == 2):
        raise GridError("an edge is a pair of nodes, such as ('well', 'town')", ("capacities", repr(edge)))
    return edge


def _capacity(edge: object, given: object) -> float:
    capacity = _number(given, argument="capacities", key=edge)
    if capacity <= 0:
        raise GridError(f"must be above 0, not {capacity:g}", ("capacities", repr(edge)))
    return capacity


def _limits(node: object, given: Any) -> Span:
    try:
        least, most = given
    except (TypeError, ValueError):
        raise GridError(f"must be a pair (least, most), not {given!r}", ("supplies", repr(node))) from None
    least = _number(least, argument="supplies", key=node)
    most = math.inf if most == math.inf else _number(most, argument="supplies", key=node)
    if least > most:
        raise GridError(f"the least ({least:g}) is above the most ({most:g})", ("supplies", repr(node)))
    return Span(low=least, high=most)


def _number(given: Any, *, argument: str, key: object) -> float:
    try:
        if math.isfinite(given):
            return float(given)
    except (TypeError, OverflowError):
        pass
    raise GridError(f"must be a finite number, not {given!r}", (argument, repr(key)))
