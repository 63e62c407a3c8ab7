"""What the "Why" panel is sent: the AC optimum's reasons, and how the site stands against that optimum."""

from typing import Literal

from msgspec import Struct

from evengrid.dashboard.optima import Optima
from evengrid.dashboard.reasons import Explanation
from evengrid.views.against_optimum import Shortfall, moves_alike, refutes, shortfalls_of
from evengrid_grid.network import Network
from evengrid_grid.points import SitePoint, site_point_of
from evengrid_grid.state import State

Standing = Literal["solving", "unsolved", "at the optimum", "as good", "worse"]


class CostAndLoading(Struct, frozen=True, kw_only=True):
    """A column of the panel's table. Both values are None while every bus is dark."""

    cost_per_h: float | None
    loading: float | None


class Why(Struct, frozen=True, kw_only=True):
    standing: Standing
    now: CostAndLoading
    optimum: CostAndLoading | None = None
    account: Explanation | None = None
    shortfalls: list[Shortfall] = []
    earlier_s: float | None = None
    """When the last optimum last held, if the site has changed since. All but `now` is of that time."""


def why_of(network: Network, state: State, optima: Optima, *, may_lag: bool) -> Why | None:
    """The panel's content; None without voltages. With `may_lag`, an old optimum serves until the next."""
    if not network.has_voltages:
        return None
    point = site_point_of(network, state)
    now = _cost_and_loading(point)
    current = optima.of(state)
    solved = current or (optima.latest if may_lag else None)
    if not solved:
        return Why(standing="solving", now=now)
    earlier_s = None if current else solved.state.t_s
    judged = point if current else site_point_of(network, solved.state)
    solution = solved.solution
    if not solution or refutes(judged, solution):
        return Why(standing="unsolved", now=now, earlier_s=earlier_s)
    shortfalls = shortfalls_of(judged, solution)
    return Why(
        standing="worse" if shortfalls else "at the optimum" if moves_alike(judged, solution) else "as good",
        now=now,
        optimum=_cost_and_loading(solution),
        account=solved.explanation,
        shortfalls=shortfalls,
        earlier_s=earlier_s,
    )


def _cost_and_loading(point: SitePoint) -> CostAndLoading:
    if point.assessment.is_all_dark:
        return CostAndLoading(cost_per_h=None, loading=None)
    return CostAndLoading(cost_per_h=point.cost_per_h, loading=point.max_loading)
