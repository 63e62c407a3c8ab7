"""What a drawing of the grid shows: one instant of a run, a solution, or the schedule."""

import math
from bisect import bisect_right
from dataclasses import dataclass
from typing import NamedTuple

from evengrid.reports.labels import run_title
from evengrid.reports.stretches import quiet_stretches
from evengrid.runs.points import operating_point, worst_loading
from evengrid.runs.run import Run
from evengrid_broker.protocol.telemetry import Snapshot
from evengrid_grid.errors import EvengridError
from evengrid_grid.model.forest import forest_of
from evengrid_grid.model.grid import Grid
from evengrid_grid.model.steady_state import OperatingPoint


@dataclass(frozen=True)
class Scene:
    grid: Grid
    title: str
    point: OperatingPoint
    loads_kw: dict[str, float]
    closed: list[bool]
    dark: frozenset[str]

    @property
    def carrying(self) -> list[bool]:
        lines = zip(self.grid.lines, self.closed, strict=True)
        return [closed and line.from_bus not in self.dark for line, closed in lines]


def steady_scene(grid: Grid, point: OperatingPoint, title: str) -> Scene:
    """`point` may be the end of a run. An island is dark then if it lacks a supplier or serves no load."""
    ids = [bus.id for bus in grid.buses]
    dark = set()
    flowing = {line.from_bus for line in point.lines if line.flow_kw}
    for island in forest_of(grid).islands:
        idle = not any(point.outputs_kw.get(ids[i]) or ids[i] in flowing for i in island)
        has_load = any(grid.buses[i].load_kw for i in island)
        if not grid.buses[island[0]].supplier or (idle and has_load):
            dark |= {ids[i] for i in island}
    return Scene(
        grid=grid,
        title=title,
        point=point,
        loads_kw={bus.id: bus.load_kw for bus in grid.buses},
        closed=[line.closed for line in grid.lines],
        dark=frozenset(dark),
    )


def run_scene(run: Run, at_s: float | None) -> Scene:
    """By default the hardest of the moments just before a change and at the end."""
    grid = run.grid
    plant = _hardest(run) if at_s is None else _latest(run, at_s)
    ids = [bus.id for bus in grid.buses]
    return Scene(
        grid=grid,
        title=f"{run_title(run)}; at {round(plant.t_s, 3):g} s",
        point=operating_point(grid, plant),
        loads_kw=dict(zip(ids, plant.loads_kw, strict=True)),
        closed=plant.closed,
        dark=frozenset(bus for bus, lit in zip(ids, plant.energised, strict=True) if not lit),
    )


class _Hardship(NamedTuple):
    """Compared field by field, so a dark bus outweighs any loading."""

    dark_buses: int
    loading: float


def _hardest(run: Run) -> Snapshot:
    def hardship(plant: Snapshot) -> _Hardship:
        loading = max(worst_loading(run.grid, plant), worst_loading(run.grid, plant, controllable=False))
        return _Hardship(dark_buses=plant.energised.count(False), loading=round(loading, 4))

    return max((run.frames[each.last_frame].plant for each in quiet_stretches(run)), key=hardship)


def _latest(run: Run, at_s: float) -> Snapshot:
    times_s = [frame.plant.t_s for frame in run.frames]
    if math.isnan(at_s) or not 0 <= at_s <= times_s[-1] + 1e-6:
        raise EvengridError(f"the run has no moment at {at_s:g} s; it lasts from 0 to {times_s[-1]:g} s")
    return run.frames[max(bisect_right(times_s, at_s + 1e-6) - 1, 0)].plant
