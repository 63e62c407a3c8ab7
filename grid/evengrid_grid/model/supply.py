"""Suppliers' outputs against their limits, which in the paper's model bind the set-point, not the droop."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from typing import Any, NamedTuple, Protocol

from evengrid_grid.model.forest import forest_of, grow_forest, line_ends
from evengrid_grid.model.grid import Grid
from evengrid_grid.model.steady_state import OperatingPoint
from evengrid_grid.sweeps.balance import clamp

ROUNDING_KW = 0.01
ROUNDING_SHARE = 0.001
"""Of the limit. An output within either of these is at its limit, not beyond it."""


@dataclass(frozen=True, kw_only=True)
class Excess:
    """A supplier that droop has taken beyond a limit."""

    bus: str
    setpoint_kw: float
    output_kw: float
    limit_kw: float

    @property
    def excess_kw(self) -> float:
        """Negative below the minimum."""
        return self.output_kw - self.limit_kw


@dataclass(frozen=True, kw_only=True)
class Supply:
    suppliers_beyond_limits: list[Excess] = field(default_factory=list)
    """The furthest first."""
    lacking_kw: float = 0.0
    """The load that is more than its island's suppliers may give."""
    surplus_kw: float = 0.0
    """What they must give at the least, and no load takes."""

    def as_json(self) -> dict[str, Any]:
        return asdict(self)


class Readings(Protocol):
    """Of one instant, by bus; `closed` is by line."""

    @property
    def closed(self) -> Sequence[bool]: ...
    @property
    def supplying(self) -> Sequence[bool]: ...
    @property
    def energised(self) -> Sequence[bool]: ...
    @property
    def setpoints_kw(self) -> Sequence[float]: ...
    @property
    def outputs_kw(self) -> Sequence[float]: ...
    @property
    def min_kw(self) -> Sequence[float]: ...
    @property
    def max_kw(self) -> Sequence[float]: ...


class SupplyJudge:
    """Judges many instants of one grid, whose islands seldom change."""

    def __init__(self, grid: Grid) -> None:
        self._grid = grid
        self._suppliers = [i for i, bus in enumerate(grid.buses) if bus.supplier]
        self._closed: Sequence[bool] | None = None
        self._islands: list[list[int]] = []

    def __call__(self, readings: Readings) -> Supply:
        outputs_kw = readings.outputs_kw
        running = {i for i in self._suppliers if readings.supplying[i] and readings.energised[i]}
        beyond = [
            Excess(
                bus=self._grid.buses[i].id,
                setpoint_kw=readings.setpoints_kw[i],
                output_kw=outputs_kw[i],
                limit_kw=readings.max_kw[i] if outputs_kw[i] > readings.max_kw[i] else readings.min_kw[i],
            )
            for i in sorted(running)
            if _excess_kw(outputs_kw[i], min_kw=readings.min_kw[i], max_kw=readings.max_kw[i])
        ]
        if not beyond:
            return Supply()
        # Lines are lossless, so an island's outputs add up to its load.
        unmet_kw = [
            _excess_kw(
                sum([outputs_kw[i] for i in members]),
                min_kw=sum([readings.min_kw[i] for i in members]),
                max_kw=sum([readings.max_kw[i] for i in members]),
            )
            for members in map(running.intersection, self._islands_of(readings.closed))
        ]
        return Supply(
            suppliers_beyond_limits=sorted(beyond, key=lambda each: -round(abs(each.excess_kw), 6)),
            lacking_kw=sum([each for each in unmet_kw if each > 0], 0.0),
            surplus_kw=sum([-each for each in unmet_kw if each < 0], 0.0),
        )

    def _islands_of(self, closed: Sequence[bool]) -> list[list[int]]:
        if closed != self._closed:
            lines = [(k, start, end) for k, (start, end) in enumerate(line_ends(self._grid)) if closed[k]]
            self._closed = closed
            self._islands = grow_forest(lines, self._grid.supplied).islands
        return self._islands


class _PointReadings(NamedTuple):
    closed: list[bool]
    supplying: list[bool]
    energised: list[bool]
    setpoints_kw: list[float]
    outputs_kw: list[float]
    min_kw: list[float]
    max_kw: list[float]


def supply_of(grid: Grid, point: OperatingPoint) -> Supply:
    dark = dark_buses(grid, point)
    readings = _PointReadings(
        closed=[line.closed for line in grid.lines],
        supplying=grid.supplied,
        energised=[bus.id not in dark for bus in grid.buses],
        setpoints_kw=[point.setpoints_kw.get(bus.id, 0.0) for bus in grid.buses],
        outputs_kw=[point.outputs_kw.get(bus.id, 0.0) for bus in grid.buses],
        min_kw=[bus.supplier.min_kw if bus.supplier else 0.0 for bus in grid.buses],
        max_kw=[bus.supplier.max_kw if bus.supplier else 0.0 for bus in grid.buses],
    )
    return SupplyJudge(grid)(readings)


def dark_buses(grid: Grid, point: OperatingPoint) -> frozenset[str]:
    """`point` may be the end of a run. An island is dark then if it lacks a supplier or serves no load."""
    ids = [bus.id for bus in grid.buses]
    dark = set()
    flowing = {line.from_bus for line in point.lines if line.flow_kw}
    for island in forest_of(grid).islands:
        idle = not any(point.outputs_kw.get(ids[i]) or ids[i] in flowing for i in island)
        has_load = any(grid.buses[i].load_kw for i in island)
        if not grid.buses[island[0]].supplier or (idle and has_load):
            dark |= {ids[i] for i in island}
    return frozenset(dark)


def _excess_kw(output_kw: float, *, min_kw: float, max_kw: float) -> float:
    limit_kw = clamp(output_kw, min_kw, max_kw)
    excess_kw = output_kw - limit_kw
    return excess_kw if abs(excess_kw) > max(ROUNDING_KW, ROUNDING_SHARE * abs(limit_kw)) else 0.0
