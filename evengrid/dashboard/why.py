"""What a site's "Why" panel is sent: the optimum's reasons, and how the site stands against it."""

from typing import Literal

from msgspec import Struct

from evengrid.dashboard.optima import Optima
from evengrid.dashboard.reasons import Explanation
from evengrid.dashboard.site_view import SiteBest
from evengrid.views.standing import Shortfall, moves_alike, refutes, shortfalls_of
from evengrid_grid.points import SitePoint, site_point
from evengrid_grid.schema.formats import AnyGrid
from evengrid_grid.schema.site import Site
from evengrid_grid.state import State

Standing = Literal["solving", "unsolved", "at the optimum", "as good", "worse"]


class Figures(Struct, frozen=True, kw_only=True):
    """None while all is dark."""

    cost_per_h: float | None
    loading: float | None


class Why(Struct, frozen=True, kw_only=True):
    standing: Standing
    now: Figures
    optimum: Figures | None = None
    account: Explanation | None = None
    shortfalls: list[Shortfall] = []
    earlier_s: float | None = None
    """If the site has changed since the last solve, when that last held. All but `now` is of that time."""


def why_of(grid: AnyGrid, plant: State, optima: Optima, *, may_lag: bool) -> Why | None:
    """Only a site has one."""
    if not isinstance(grid, Site):
        return None
    point = site_point(grid, plant)
    now = _figures(point)
    current = optima.of(plant)
    solved = current or (optima.latest if may_lag else None)
    if not solved:
        return Why(standing="solving", now=now)
    earlier_s = None if current else solved.plant.t_s
    judged = point if current else site_point(grid, solved.plant)
    if not isinstance(solved.best, SiteBest) or refutes(judged, solved.best.solution):
        return Why(standing="unsolved", now=now, earlier_s=earlier_s)
    solution = solved.best.solution
    shortfalls = shortfalls_of(judged, solution)
    return Why(
        standing="worse" if shortfalls else "at the optimum" if moves_alike(judged, solution) else "as good",
        now=now,
        optimum=_figures(solution),
        account=solved.best.account,
        shortfalls=shortfalls,
        earlier_s=earlier_s,
    )


def _figures(point: SitePoint) -> Figures:
    if len(point.dark) == len(point.voltages_pu):
        return Figures(cost_per_h=None, loading=None)
    return Figures(cost_per_h=point.cost_per_h, loading=point.max_loading)
