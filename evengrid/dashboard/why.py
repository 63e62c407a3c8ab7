"""What the "Why" panel is sent: the AC optimum's reasons, and how the site stands against that optimum."""

from collections.abc import Mapping
from typing import Literal

from msgspec import Struct

from evengrid.dashboard.optima import Optima
from evengrid.dashboard.reasons import Explanation
from evengrid.views.against_optimum import Shortfall, moves_alike, refutes, shortfalls_of
from evengrid_broker.protocol.telemetry import Status
from evengrid_grid.network import Network
from evengrid_grid.points import SitePoint, site_point_of
from evengrid_grid.state import State

Standing = Literal["solving", "unsolved", "at the optimum", "as good", "worse"]
MOST_HELD_BACK = 4


class CostAndLoading(Struct, frozen=True, kw_only=True):
    """A column of the panel's table. Both values are None while every bus is dark."""

    cost_per_h: float | None
    loading: float | None


class RoomHeldBack(Struct, frozen=True, kw_only=True):
    """The room that the agents keep free for what has lately moved."""

    kw: float
    causes: list[str]
    """The weightiest causes in words, a voltage first."""
    more_causes: int


def room_held_back(statuses: Mapping[str, Status]) -> RoomHeldBack | None:
    found = [(bus, each) for bus, status in statuses.items() for each in status.held_back or ()]
    found.sort(key=lambda pair: (pair[1].cause != "voltage", pair[1].low - pair[1].high))
    if not found:
        return None
    return RoomHeldBack(
        kw=sum(each.high - each.low for _, each in found if each.cause != "voltage"),
        causes=[each.text(bus) for bus, each in found[:MOST_HELD_BACK]],
        more_causes=len(found[MOST_HELD_BACK:]),
    )


class Why(Struct, frozen=True, kw_only=True):
    standing: Standing
    now: CostAndLoading
    optimum: CostAndLoading | None = None
    account: Explanation | None = None
    shortfalls: list[Shortfall] = []
    earlier_s: float | None = None
    """When the last optimum last held, if the site has changed since. All but `now` is of that time."""
    held_back: RoomHeldBack | None = None
    """Only a live site has this, since a recording keeps no statuses."""
    has_queue: bool = False
    """Whether cars or loads take turns, which the optimum of one instant knows nothing of."""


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
        has_queue=network.has_queue,
        earlier_s=earlier_s,
    )


def _cost_and_loading(point: SitePoint) -> CostAndLoading:
    if point.assessment.is_all_dark:
        return CostAndLoading(cost_per_h=None, loading=None)
    return CostAndLoading(cost_per_h=point.cost_per_h, loading=point.max_loading)
