"""The synchronous steady state of a grid at given set-points (the paper's Theorem 6.1)."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from evengrid_grid.model.forest import Forest, forest_of
from evengrid_grid.model.parts import GridParts
from evengrid_grid.names import line_name

OVERLOAD = 1 + 1e-6
"""A loading above this is an overload. A line held at its rating is not, whatever the rounding."""


class LineFlow(NamedTuple):
    from_bus: str
    to_bus: str
    flow_kw: float
    """Positive from `from_bus` to `to_bus`."""
    capacity_kw: float
    loading: float
    controllable: bool
    closed: bool = True

    @property
    def name(self) -> str:
        return line_name(self.from_bus, self.to_bus)


@dataclass(frozen=True)
class OperatingPoint:
    """Set-points, and the flows and frequency that go with them."""

    setpoints_kw: dict[str, float]
    outputs_kw: dict[str, float]
    """What each supplier delivers: its set-point, less its droop's answer to the frequency."""
    lines: list[LineFlow]
    frequency_offset_hz: float
    """Of the island that is furthest from nominal."""
    redispatch_kw: float
    """The sum of |set-point - schedule|."""

    def worst(self, *, controllable: bool) -> LineFlow | None:
        among = (line for line in self.lines if line.closed and line.controllable == controllable)
        return max(among, key=lambda line: line.loading, default=None)

    @property
    def worst_loading(self) -> float:
        """J: the highest loading of a line that suppliers can influence."""
        line = self.worst(controllable=True)
        return line.loading if line else 0.0

    @property
    def worst_uncontrollable_loading(self) -> float:
        line = self.worst(controllable=False)
        return line.loading if line else 0.0

    def as_json(self) -> dict[str, Any]:
        worst = self.worst(controllable=True)
        other = self.worst(controllable=False)
        keys = ("from", "to", *LineFlow._fields[2:])
        return {
            "worst_loading": self.worst_loading,
            "worst_line": worst.name if worst else None,
            "worst_uncontrollable_loading": self.worst_uncontrollable_loading,
            "worst_uncontrollable_line": other.name if other else None,
            "frequency_offset_hz": self.frequency_offset_hz,
            "redispatch_kw": self.redispatch_kw,
            "setpoints_kw": self.setpoints_kw,
            "outputs_kw": self.outputs_kw,
            "lines": [dict(zip(keys, line, strict=True)) for line in self.lines],
        }


def subtree_exports_kw(forest: Forest, injections_kw: Sequence[float]) -> list[float]:
    """The flow from each bus to its parent: on a tree, the sum of all injections below."""
    exports_kw = list(injections_kw)
    parent = forest.parent
    for island in forest.islands:
        for bus in island[:0:-1]:
            exports_kw[parent[bus]] += exports_kw[bus]
    return exports_kw


def steady_state(grid: GridParts, setpoints_kw: Mapping[str, float] | None = None) -> OperatingPoint:
    """Where droop settles. Suppliers missing from `setpoints_kw` keep their schedule."""
    forest = forest_of(grid)
    buses = grid.buses
    suppliers = grid.suppliers
    given = setpoints_kw or {}
    setpoints = {bus: given.get(bus, supplier.p_kw) for bus, supplier in suppliers.items()}
    outputs_kw = dict(setpoints)
    injections_kw = [-bus.load_kw for bus in buses]
    offsets_hz = []
    supplies = [bus.supplier is not None for bus in buses]
    for island in forest.islands:
        supplying = [(i, buses[i].id) for i in island if supplies[i]]
        if not supplying:
            for i in island:
                injections_kw[i] = 0.0
            continue
        surplus_kw = sum([setpoints[bus] for _, bus in supplying]) + sum([injections_kw[i] for i in island])
        offsets_hz.append(surplus_kw / sum([suppliers[bus].droop_kw_per_hz for _, bus in supplying]))
        for i, bus in supplying:
            outputs_kw[bus] -= offsets_hz[-1] * suppliers[bus].droop_kw_per_hz
            injections_kw[i] += outputs_kw[bus]
    lines = _line_flows(grid, forest, subtree_exports_kw(forest, injections_kw))
    redispatch_kw = sum([abs(setpoints[bus] - supplier.p_kw) for bus, supplier in suppliers.items()])
    return OperatingPoint(setpoints, outputs_kw, lines, max(offsets_hz, key=abs, default=0.0), redispatch_kw)


def _line_flows(grid: GridParts, forest: Forest, exports_kw: Sequence[float]) -> list[LineFlow]:
    flows = []
    buses = grid.buses
    controllable = forest.controllable
    ends = [-1] * (len(grid.lines) + 1)  # the roots, which have no uplink, land in the spare last place
    for bus, uplink in enumerate(forest.uplink):
        ends[uplink] = bus
    for line, below in zip(grid.lines, ends, strict=False):
        start = line.from_bus
        capacity_kw = line.capacity_kw
        flow_kw = 0.0
        free = False
        if below >= 0:
            flow_kw += exports_kw[below] if buses[below].id == start else -exports_kw[below]
            free = controllable[below]
        row = (start, line.to_bus, flow_kw, capacity_kw, abs(flow_kw) / capacity_kw, free, line.closed)
        flows.append(tuple.__new__(LineFlow, row))  # a third of the time that LineFlow(*row) takes
    return flows
