"""A site just before each change and at the end, against the optimum for that moment."""

from dataclasses import dataclass

from evengrid.runs.run import Run
from evengrid.solving.optimum import optimum_at
from evengrid.solving.site_solution import SiteSolution
from evengrid.views.scoring import SteadyValue
from evengrid.views.standing import Shortfall, refutes, shortfalls_of
from evengrid_grid.points import SitePoint, site_point

MOST_BUS_SOLVES = 4000
"""Buses times solves for one run: a second or two."""
BUSES_PER_SOLVE = 50
"""What a solve costs on the smallest site, as a number of buses."""


@dataclass(frozen=True)
class SiteSteadyValue(SteadyValue):
    """The gap is of loading alone, so `shortfalls` is what tells whether a controller did well."""

    cost_per_h: float | None
    """None while a bus is dark, like the optimum's cost and loading."""
    optimum_cost_per_h: float | None
    optimum_max_loading: float | None
    optimum_violations: list[str] | None
    """What stays wrong even at the optimum, in words. None, like `shortfalls`, if that was not solved."""
    shortfalls: list[Shortfall] | None
    """All in which the site is worse than the optimum."""


def site_optima(run: Run) -> dict[int, SiteSolution]:
    """By frame: at the end, and before as many changes as is quick, evenly spread."""
    frames = [stretch.last_frame for stretch in run.timeline.stretches]
    most = min(max(MOST_BUS_SOLVES // (len(run.grid.buses) + BUSES_PER_SOLVE), 1), len(frames))
    optima = {}
    for count in range(most):
        frame = frames[-1 - count * len(frames) // most]
        plant = run.frames[frame].plant
        best = optimum_at(run.grid, plant)
        assert isinstance(best, SiteSolution)
        if best.converged and not refutes(site_point(best.grid, plant), best):
            optima[frame] = best
    return optima


def site_steady_value(value: SteadyValue, point: SitePoint, best: SiteSolution | None) -> SiteSteadyValue:
    lit = best if best and not best.dark else None
    return SiteSteadyValue(
        **vars(value),
        cost_per_h=None if point.dark else point.cost_per_h,
        optimum_cost_per_h=lit.cost_per_h if lit else None,
        optimum_max_loading=lit.max_loading if lit else None,
        optimum_violations=best.violations if best else None,
        shortfalls=shortfalls_of(point, best) if best else None,
    )
