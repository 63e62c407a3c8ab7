"""The synchronous steady state of a grid at given set-points (the paper's Theorem 6.1)."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from evengrid_grid.names import line_name
from evengrid_grid.schema.forest import NO_PARENT, Forest, forest_of
from evengrid_grid.schema.parts import GridParts


class LineFlow(NamedTuple):
    from_bus: str
    to_bus: str
    flow_kw: float
    """The flow, positive from `from_bus` to `to_bus`."""
    capacity_kw: float
    loading: float
    controllable: bool
    closed: bool = True

    @property
    def name(self) -> str:
        return line_name(self.from_bus, self.to_bus)

    def as_json(self) -> dict[str, Any]:
        return {
            "from": self.from_bus,
            "to": self.to_bus,
            "flow_kw": self.flow_kw,
            "capacity_kw": self.capacity_kw,
            "loading": self.loading,
            "controllable": self.controllable,
            "closed": self.closed,
        }


@dataclass(frozen=True)
class OperatingPoint:
    """Set-points, and the flows and frequency that go with them."""

    setpoints_kw: dict[str, float]
    outputs_kw: dict[str, float]
    """What each supplier delivers: its set-point, less its droop's answer to the frequency."""
    lines: list[LineFlow]
    frequency_offset_hz: float
    """The frequency less the nominal, in the island that is furthest from nominal."""
    redispatch_kw: float
    """The sum of |set-point - schedule|, without the external grids."""

    def worst(self, *, controllable: bool) -> LineFlow | None:
        among = (line for line in self.lines if line.closed and line.controllable == controllable)
        return max(among, key=lambda line: line.loading, default=None)

    @property
    def highest(self) -> LineFlow | None:
        """The most loaded line of all."""
        return max(self.lines, key=lambda line: line.loading, default=None)

    @property
    def max_loading(self) -> float:
        """The highest loading of any line, controllable or not."""
        line = self.highest
        return line.loading if line else 0.0

    @property
    def max_line(self) -> str | None:
        line = self.highest
        return line.name if line else None

    @property
    def worst_loading(self) -> float:
        """The paper's J (Definition 3.1): the highest loading of a line that suppliers can influence."""
        line = self.worst(controllable=True)
        return line.loading if line else 0.0

    @property
    def worst_uncontrollable_loading(self) -> float:
        line = self.worst(controllable=False)
        return line.loading if line else 0.0

    def as_json(self) -> dict[str, Any]:
        worst = self.worst(controllable=True)
        other = self.worst(controllable=False)
        return {
            "max_loading": self.max_loading,
            "max_line": self.max_line,
            "worst_loading": self.worst_loading,
            "worst_line": worst.name if worst else None,
            "worst_uncontrollable_loading": self.worst_uncontrollable_loading,
            "worst_uncontrollable_line": other.name if other else None,
            "frequency_offset_hz": self.frequency_offset_hz,
            "redispatch_kw": self.redispatch_kw,
            "setpoints_kw": self.setpoints_kw,
            "outputs_kw": self.outputs_kw,
            "lines": [line.as_json() for line in self.lines],
        }


def subtree_exports_kw(forest: Forest, injections_kw: Sequence[float]) -> list[float]:
    """The flow from each bus to its parent: the sum of all injections below it (the paper's Lemma 2.1)."""
    exports_kw = list(injections_kw)
    parent = forest.parent
    for island in forest.islands:
        for bus in reversed(island[1:]):
            exports_kw[parent[bus]] += exports_kw[bus]
    return exports_kw


def steady_state(grid: GridParts, setpoints_kw: Mapping[str, float] | None = None) -> OperatingPoint:
    """The operating point at which droop settles, by the paper's Theorem 6.1.

    Suppliers that are missing from `setpoints_kw` keep their schedule.
    """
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
        offset_hz = surplus_kw / sum([suppliers[bus].droop_kw_per_hz for _, bus in supplying])
        offsets_hz.append(offset_hz)
        for i, bus in supplying:
            outputs_kw[bus] -= offset_hz * suppliers[bus].droop_kw_per_hz
            injections_kw[i] += outputs_kw[bus]
    return OperatingPoint(
        setpoints_kw=setpoints,
        outputs_kw=outputs_kw,
        lines=_line_flows(grid, forest, subtree_exports_kw(forest, injections_kw)),
        frequency_offset_hz=max(offsets_hz, key=abs, default=0.0),
        redispatch_kw=sum(
            [abs(setpoints[bus] - own.p_kw) for bus, own in suppliers.items() if not own.external], 0.0
        ),
    )


def _line_flows(grid: GridParts, forest: Forest, exports_kw: Sequence[float]) -> list[LineFlow]:
    buses = grid.buses
    bus_below: list[int | None] = [None] * len(grid.lines)
    for bus, uplink in enumerate(forest.uplink):
        if uplink != NO_PARENT:
            bus_below[uplink] = bus
    flows = []
    for line, below in zip(grid.lines, bus_below, strict=True):
        from_bus = line.from_bus
        capacity_kw = line.capacity_kw
        flow_kw = 0.0
        controllable = False
        if below is not None:
            # Added to 0.0, so that an idle line never reads -0.0.
            flow_kw += exports_kw[below] if buses[below].id == from_bus else -exports_kw[below]
            controllable = forest.controllable[below]
        loading = abs(flow_kw) / capacity_kw  # calling `line.loading` makes a steady state a tenth slower
        fields = (from_bus, line.to_bus, flow_kw, capacity_kw, loading, controllable, line.closed)
        flows.append(tuple.__new__(LineFlow, fields))  # a third of the time that LineFlow(*fields) takes
    return flows
