"""What a drawing of the grid shows: one instant of a run, a solution, or the schedule."""

import math
from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from evengrid.runs.run import Run
from evengrid.views.labels import run_title
from evengrid.views.series import SiteSeries, site_series
from evengrid.views.verdicts import mains_excess_kw, violations_at, violations_of, voltage_margins_pu
from evengrid_grid.assess import Supply
from evengrid_grid.errors import EvengridError, printable
from evengrid_grid.limits import OVERLOAD, Verdict, is_alarming
from evengrid_grid.points import SitePoint, operating_point, site_point, worst_loading
from evengrid_grid.schema.formats import AnyGrid
from evengrid_grid.schema.grid import Grid
from evengrid_grid.schema.lines import SiteLine
from evengrid_grid.schema.parts import Line
from evengrid_grid.schema.site import Site
from evengrid_grid.schema.steady_state import OperatingPoint
from evengrid_grid.state import State
from evengrid_grid.supply import SupplyJudge, dark_buses, supply_of


@dataclass(frozen=True)
class Scene:
    grid: AnyGrid
    title: str
    point: OperatingPoint
    loads_kw: dict[str, float]
    closed: list[bool]
    dark: frozenset[str]
    at_other_times: Sequence[Verdict] = ()
    """What went wrong in a site's run that this moment does not show."""
    dark_reasons: Sequence[str] = ()
    supply: Supply | None = None

    @property
    def lines(self) -> Sequence[Line | SiteLine]:
        return self.grid.lines

    @property
    def carrying(self) -> list[bool]:
        lines = zip(self.grid.lines, self.closed, strict=True)
        return [closed and line.from_bus not in self.dark for line, closed in lines]


def steady_scene(grid: Grid, point: OperatingPoint, title: str) -> Scene:
    return Scene(
        grid=grid,
        title=title,
        point=point,
        loads_kw={bus.id: bus.load_kw for bus in grid.buses},
        closed=[line.closed for line in grid.lines],
        dark=dark_buses(grid, point),
        supply=supply_of(grid, point),
    )


def site_scene(point: SitePoint, title: str, dark_reasons: Sequence[str] = ()) -> Scene:
    return Scene(
        grid=point.grid,
        title=title,
        point=point,
        loads_kw={bus.id: bus.load_kw for bus in point.grid.buses},
        closed=[line.closed for line in point.lines],
        dark=frozenset(point.dark),
        dark_reasons=dark_reasons if point.dark else (),
    )


def run_scene(run: Run, at_s: float | None) -> Scene:
    """By default the hardest of the moments just before a change and at the end."""
    grid = run.grid
    if isinstance(grid, Site):
        return _site_run_scene(grid, run, at_s)
    plant = _hardest(run) if at_s is None else _latest(run, at_s)
    ids = [bus.id for bus in grid.buses]
    return Scene(
        grid=grid,
        title=_title(run, plant),
        point=operating_point(grid, plant),
        loads_kw=dict(zip(ids, plant.loads_kw, strict=True)),
        closed=plant.closed,
        dark=frozenset(bus for bus, lit in zip(ids, plant.energised, strict=True) if not lit),
        supply=SupplyJudge(grid)(plant),
    )


def _site_run_scene(site: Site, run: Run, at_s: float | None) -> Scene:
    series = site_series(run)
    plant = _hardest_on_site(site, run, series) if at_s is None else _latest(run, at_s)
    point = site_point(site, plant)
    shown = violations_at(point)
    return replace(
        site_scene(point, _title(run, plant), _last_fault(run, plant.t_s)),
        loads_kw=dict(zip(series.buses, plant.loads_kw, strict=True)),
        at_other_times=[verdict for verdict in violations_of(run, series) if verdict not in shown],
    )


def _title(run: Run, plant: State) -> str:
    return f"{run_title(run)}; at {run.clock.moment(round(plant.t_s, 3), 'g')}"


def _last_fault(run: Run, t_s: float) -> list[str]:
    """The first of those that came together, since the others follow from it."""
    faults = [notice for notice in run.notices if notice.kind == "fault" and notice.t_s <= t_s + 1e-6]
    fault = max(faults, key=lambda notice: notice.t_s, default=None)
    return [f"at {run.clock.moment(fault.t_s)}: {printable(fault.text)}"] if fault else []


class _SiteHardship(NamedTuple):
    """Compared field by field, in the order of the verdicts."""

    dark_buses: int
    overload: float
    voltage_excess_pu: float
    mains_excess_kw: float
    alarming_offset_hz: float
    loading: float


def _hardest_on_site(site: Site, run: Run, series: SiteSeries) -> State:
    """Any moment of a ramp may be the one too, since a day's profile can be one long ramp."""
    margins_pu = voltage_margins_pu(site, series).min(axis=1)
    excesses_kw = mains_excess_kw(site, series)
    loadings = np.nan_to_num(series.max_loading)
    offsets_hz = np.abs(np.nan_to_num(series.frequency_offset_hz))

    def hardship(frame: int) -> _SiteHardship:
        loading = round(loadings[frame], 4)
        return _SiteHardship(
            dark_buses=run.frames[frame].plant.energised.count(False),
            overload=loading if loadings[frame] > OVERLOAD else 0.0,
            voltage_excess_pu=round(max(-margins_pu[frame], 0.0), 5),
            mains_excess_kw=round(excesses_kw[frame], 3),
            alarming_offset_hz=round(offsets_hz[frame], 3)
            if is_alarming(offsets_hz[frame], nominal_hz=site.frequency_hz)
            else 0.0,
            loading=loading,
        )

    return run.frames[max(np.flatnonzero(run.timeline.is_settled).tolist(), key=hardship)].plant


class _Hardship(NamedTuple):
    """Compared field by field, so a dark bus outweighs any loading."""

    dark_buses: int
    loading: float


def _hardest(run: Run) -> State:
    def hardship(plant: State) -> _Hardship:
        loading = max(worst_loading(run.grid, plant), worst_loading(run.grid, plant, controllable=False))
        return _Hardship(dark_buses=plant.energised.count(False), loading=round(loading, 4))

    return max((run.frames[each.last_frame].plant for each in run.timeline.stretches), key=hardship)


def _latest(run: Run, at_s: float) -> State:
    times_s = [frame.plant.t_s for frame in run.frames]
    if math.isnan(at_s) or not 0 <= at_s <= times_s[-1] + 1e-6:
        raise EvengridError(f"the run has no moment at {at_s:g} s; it lasts from 0 to {times_s[-1]:g} s")
    return run.frames[max(bisect_right(times_s, at_s + 1e-6) - 1, 0)].plant
