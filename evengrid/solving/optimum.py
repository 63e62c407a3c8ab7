"""The optimum of a network: by minimax in the paper's model, and by the newton law on a site."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, cast

from evengrid.solving.island import SiteIsland, live_islands
from evengrid.solving.steady_queue import SteadyQueue
from evengrid.solving.steady_site import SteadySite, play_until, site_at
from evengrid_grid.errors import EvengridError
from evengrid_grid.minimax.solution import Method, Solution, solve_grid
from evengrid_grid.network import Network
from evengrid_grid.newton.multipliers import Binding, Limit, Yield
from evengrid_grid.newton.solver import IslandSolver, Iterate
from evengrid_grid.points import SitePoint, fields_of
from evengrid_grid.schema.grid import Grid
from evengrid_grid.schema.site import Site
from evengrid_grid.state import FREE, DeviceReading, State
from evengrid_grid.systems import without_collecting
from evengrid_plant.equipment import Equipment
from evengrid_plant.observing import grid_at, state_of
from evengrid_plant.physics import Physics

MOST_SOLVES = 5
"""The most solves of one island. One is enough, unless the equations miss something or a device is huge."""
MOST_SOLVES_BY_PHASE = 8
"""By phase they miss the angles, which usually takes three."""


@dataclass(frozen=True)
class SiteSolution(SitePoint):
    """A site at the newton law's optimum, and the reasons for it."""

    dark_reasons: list[str]
    uncontrolled: SitePoint = field(repr=False)
    """The site with every device at its wish."""
    bindings: list[Binding]
    """The limits that it stands at or beyond, those beyond first."""
    yields: list[Yield]
    """The devices that move from their wishes, the largest move first."""
    iterations: int
    converged: bool
    """Whether every solve converged. If not, an island is left without control."""

    def gap_of(self, loading: float) -> float:
        """How far a worst loading is above this one. Up to the site's limit, one is as good as another."""
        floor = min(self.grid.control.limit, 1.0)
        return max(loading, floor) - max(self.worst_loading, floor)

    def as_json(self) -> dict[str, Any]:
        return super().as_json() | {
            "dark_reasons": self.dark_reasons,
            "bindings": [
                _limit_json(each.limit) | {"value": each.value, "bound": each.bound, "broken": each.is_broken}
                for each in self.bindings
            ],
            "yields": [
                {"device": each.device, "kw": each.kw, "kvar": each.kvar}
                | {"limits": [_limit_json(limit) for limit in each.limits]}
                for each in self.yields
            ],
            "iterations": self.iterations,
            "converged": self.converged,
        }


def _limit_json(limit: Limit) -> dict[str, Any]:
    conductor = {"conductor": limit.conductor} if limit.conductor else {}
    return {"kind": limit.kind, "name": limit.name} | conductor


def solve_network(
    network: Network, method: Method = "exact", *, at_s: float | None = None
) -> Solution | SiteSolution:
    """The optimum with the file's own values, or with those that its scenario has at `at_s`."""
    if network.has_voltages:
        return solve_site(cast(Site, network.grid), method, at_s=at_s)
    grid = cast(Grid, network.grid)
    if at_s is not None:
        equipment = Equipment(network)
        play_until(equipment, at_s)
        grid = grid_at(grid, state_of(Physics(equipment), at_s))
    return solve_grid(grid, method)


def optimum_at(network: Network, state: State) -> Solution | SiteSolution:
    """The optimum for a state's loads, limits and breakers, whatever its set-points."""
    if not network.has_voltages:
        return solve_grid(grid_at(cast(Grid, network.grid), state))
    steady = SteadySite(network)
    steady.restore(state)
    return _queued_optimum(steady, state.devices)


def solve_site(site: Site, method: str = "exact", *, at_s: float | None = None) -> SiteSolution:
    """A site's optimum with the file's own values, or with those that its scenario has at `at_s`."""
    if method != "exact":
        raise EvengridError(f"a site is solved by the method 'exact' alone, not by {method!r}")
    steady = SteadySite(Network(site)) if at_s is None else site_at(site, at_s)
    if not steady.network.tap_changers:
        return _queued_optimum(steady)
    # The taps come to rest without control first, and then again as the law answers each of their steps.
    steady.run_taps(steady.settle)
    uncontrolled = steady.point()
    solutions = []

    def dispatch_anew() -> None:
        steady.ask(dict.fromkeys(steady.equipment.by_id, FREE))
        solutions.append(_queued_optimum(steady))

    steady.run_taps(dispatch_anew, by_newton=True)
    return replace(solutions[-1], uncontrolled=uncontrolled)


def _queued_optimum(steady: SteadySite, shown: Sequence[DeviceReading] | None = None) -> SiteSolution:
    """The optimum within the queue's grants. `shown` are a running site's readings, with its sessions."""
    if not steady.network.has_queue:
        return optimum_of(steady)
    steady.settle()
    uncontrolled = steady.point()
    queue = SteadyQueue(steady, shown)
    for trims_only in (True, False):
        queue.narrow(trims_only=trims_only)
        solution = optimum_of(steady)
        if solution.converged and not any(each.is_broken for each in solution.bindings):
            break
    yields = _largest_first(queue.widen(solution.yields))
    return replace(solution, **fields_of(steady.point()), uncontrolled=uncontrolled, yields=yields)


def _largest_first(yields: list[Yield]) -> list[Yield]:
    return sorted(yields, key=lambda each: (-abs(each.kw), -abs(each.kvar)))


@without_collecting()
def optimum_of(steady: SteadySite) -> SiteSolution:
    """Dispatch every live island of a site, and leave the site at that optimum."""
    steady.settle()
    uncontrolled = steady.point()
    steady.restart_dark_islands()
    bindings: list[Binding] = []
    yields: list[Yield] = []
    iterations = 0
    converged = True
    for island in live_islands(steady):
        if island.is_calm(steady.measured) and not uncontrolled.dark:
            continue
        dispatch = _dispatch(steady, island)
        iterations += dispatch.iterations
        converged &= dispatch.converged
        if dispatch.iterate:
            its_bindings, its_yields = island.reasons(dispatch.iterate)
            bindings += its_bindings
            yields += its_yields
    return SiteSolution(
        **fields_of(steady.point() if iterations or uncontrolled.dark else uncontrolled),
        dark_reasons=steady.physics.dark_reasons,
        uncontrolled=uncontrolled,
        bindings=sorted(bindings, key=lambda each: not each.is_broken),
        yields=_largest_first(yields),
        iterations=iterations,
        converged=converged,
    )


class _IslandDispatch(NamedTuple):
    iterate: Iterate | None
    iterations: int
    converged: bool = True


def _dispatch(steady: SteadySite, island: SiteIsland) -> _IslandDispatch:
    """Solve, set the devices and run the power flow, until that agrees with the plan."""
    solver = last = None
    iterations = 0
    problem = island.problem(steady.measured)
    for _ in range(MOST_SOLVES_BY_PHASE if steady.network.is_unbalanced else MOST_SOLVES):
        if not problem:
            break
        if not (solver and solver.weights.scale == problem.weights().scale):
            solver = IslandSolver(problem)
        iterate = solver.solve(problem)
        iterations += solver.iterations
        if not iterate:
            return _IslandDispatch(last, iterations, converged=last is not None)
        last = iterate
        steady.ask(island.setpoints(iterate))
        measured = steady.settle()
        is_as_planned = island.is_as_planned(iterate, measured)
        if island.buses[-1] not in measured.slack_buses or (is_as_planned and not problem.is_outsized):
            break
        # A huge device is cut down by what it is metered to do, which has just changed.
        problem = island.problem(measured)
        if is_as_planned and problem and problem.weights().scale == solver.weights.scale:
            break
    return _IslandDispatch(last, iterations)
