"""Generation that minimax curtails for a lower loading, and that a limit would keep."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

from evengrid.runs.timeline import Timeline
from evengrid.solving.optimum import optimum_at
from evengrid.solving.site_solution import SiteSolution, solve_site
from evengrid_grid.controllers import CONTROLLERS
from evengrid_grid.limits import OVERLOAD
from evengrid_grid.minimax.solution import Solution, solve_grid
from evengrid_grid.schema.formats import AnyGrid
from evengrid_grid.schema.grid import Grid
from evengrid_grid.schema.site import Site
from evengrid_grid.state import DeviceReading, State

SUGGESTED_LIMIT = 0.9
NOTABLE_SHARE = 0.02
NOTABLE_KW = 0.05
"""A limit is worth a word if it keeps this share of the generation, and this much."""
GridOrSite = TypeVar("GridOrSite", bound=AnyGrid)


@dataclass(frozen=True, kw_only=True)
class Curtailment:
    curtailed_kw: float
    available_kw: float
    limit: float
    controller: str | None
    """The one to change to, if the one that ran heeds no limit."""
    curtailed_at_limit_kw: float
    loading_at_limit: float


@dataclass(frozen=True, kw_only=True)
class RunCurtailment(Curtailment):
    """The powers are those of one moment, and the energies those of the whole run."""

    t_s: float
    curtailed_kwh: float
    available_kwh: float


class _Cut(NamedTuple):
    kw: float
    available_kw: float

    def is_notably_above(self, other_kw: float) -> bool:
        return self.kw - other_kw >= max(NOTABLE_SHARE * self.available_kw, NOTABLE_KW)


class _Unit(NamedTuple):
    schedule_kw: float
    setpoint_kw: float
    max_kw: float


def curtailment_of(solution: Solution | SiteSolution) -> Curtailment | None:
    grid = solution.grid
    cut = _cut_of(solution)
    if grid.control.limit or not cut.is_notably_above(0.0):
        return None
    limited = solve_site(_limited(grid)) if isinstance(grid, Site) else solve_grid(_limited(grid))
    return _needless(cut, limited, controller=None)


class CurtailmentJudge:
    """Judges instants of one grid under one controller."""

    def __init__(self, grid: AnyGrid, controller: str) -> None:
        self._grid = grid
        self._index = {bus.id: i for i, bus in enumerate(grid.buses)}
        self._limited = _limited(grid)
        known = CONTROLLERS.get(controller)
        heeds_limit = bool(known and known.heeds_limit)
        self.applies = bool(known and known.seeks_optimum and not (heeds_limit and grid.control.limit))
        self._other = None if heeds_limit else "newton" if isinstance(grid, Site) else "exact"
        self._problem: tuple[object, ...] = ()
        self._solution: Solution | SiteSolution | None = None

    def cut_at(self, plant: State) -> _Cut:
        grid = self._grid
        if isinstance(grid, Site):
            assert plant.ac
            devices = zip(grid.devices, plant.ac.devices, strict=True)
            return _site_cut(each for part, each in devices if plant.energised[self._index[part.bus]])
        return _units_cut(
            _Unit(
                schedule_kw=min(max(bus.supplier.p_kw, plant.min_kw[i]), plant.max_kw[i]),
                setpoint_kw=plant.setpoints_kw[i],
                max_kw=plant.max_kw[i],
            )
            for i, bus in enumerate(grid.buses)
            if bus.supplier and not bus.supplier.external and plant.supplying[i] and plant.energised[i]
        )

    def at(self, plant: State) -> Curtailment | None:
        """Wherever much is curtailed, it takes a solve for each new set of loads, limits and breakers."""
        if not (self.applies and (cut := self.cut_at(plant)).is_notably_above(0.0)):
            return None
        problem = (plant.loads_kw, plant.min_kw, plant.max_kw, plant.supplying, plant.closed, plant.ac)
        if self._solution is None or problem != self._problem:
            self._solution = optimum_at(self._limited, plant)
            self._problem = problem
        return _needless(cut, self._solution, controller=self._other)

    def over(self, timeline: Timeline) -> RunCurtailment | None:
        """At the settled moment that curtails most. If that is needed, a middling one may not be."""
        if not self.applies:
            return None
        cuts = list(map(self.cut_at, timeline.plants))
        settled = (frame for frame, is_settled in enumerate(timeline.is_settled) if is_settled)
        ranked = sorted(
            (each for each in settled if cuts[each].is_notably_above(0.0)), key=lambda each: -cuts[each].kw
        )
        hours = [step_s * timeline.pace / 3600 for step_s in timeline.steps_s]
        for frame in dict.fromkeys(ranked[:1] + ranked[len(ranked) // 2 :][:1]):
            if found := self.at(timeline.plants[frame]):
                return RunCurtailment(
                    **vars(found),
                    t_s=timeline.plants[frame].t_s,
                    curtailed_kwh=sum([cut.kw * each for cut, each in zip(cuts, hours, strict=True)]),
                    available_kwh=sum(
                        [cut.available_kw * each for cut, each in zip(cuts, hours, strict=True)]
                    ),
                )
        return None


def _limited(grid: GridOrSite) -> GridOrSite:
    control = grid.control.model_copy(update={"limit": grid.control.limit or SUGGESTED_LIMIT})
    return grid.model_copy(update={"control": control})  # type: ignore[return-value]


def _needless(cut: _Cut, limited: Solution | SiteSolution, *, controller: str | None) -> Curtailment | None:
    """Curtailing may also be what keeps the frequency or a voltage, so only a solve can tell."""
    least_kw = _cut_of(limited).kw
    is_sound = not isinstance(limited, SiteSolution) or (limited.converged and not limited.violations)
    if not (is_sound and limited.worst_loading <= OVERLOAD and cut.is_notably_above(least_kw)):
        return None
    return Curtailment(
        curtailed_kw=cut.kw,
        available_kw=cut.available_kw,
        limit=limited.grid.control.limit or SUGGESTED_LIMIT,
        controller=controller,
        curtailed_at_limit_kw=least_kw,
        loading_at_limit=limited.max_loading,
    )


def _cut_of(solution: Solution | SiteSolution) -> _Cut:
    if isinstance(solution, SiteSolution):
        live = (part for part in solution.grid.devices if solution.voltages_pu[part.bus])
        return _site_cut(solution.devices[part.id] for part in live)
    return _grid_cut(solution.grid, solution.setpoints_kw)


def _site_cut(live: Iterable[DeviceReading]) -> _Cut:
    roofs = [each for each in live if each.kind == "pv"]
    curtailed_kw = sum([each.withheld_kw for each in roofs], 0.0)
    return _Cut(kw=curtailed_kw, available_kw=curtailed_kw + sum([each.p_kw for each in roofs]))


def _grid_cut(grid: Grid, setpoints_kw: Mapping[str, float]) -> _Cut:
    return _units_cut(
        _Unit(schedule_kw=each.p_kw, setpoint_kw=setpoints_kw[bus], max_kw=each.max_kw)
        for bus, each in grid.suppliers.items()
        if not each.external
    )


def _units_cut(units: Iterable[_Unit]) -> _Cut:
    """The paper's model has no kinds. One that is scheduled at its maximum is taken for sun or wind."""
    sunny = [each for each in units if 0 < each.max_kw <= each.schedule_kw + 1e-6]
    return _Cut(
        kw=sum([each.schedule_kw - max(each.setpoint_kw, 0.0) for each in sunny], 0.0),
        available_kw=sum([each.schedule_kw for each in sunny], 0.0),
    )
