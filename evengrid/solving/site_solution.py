"""The newton law's optimum of a site without messages: meter, solve, dispatch, and meter again."""

from dataclasses import dataclass, field
from typing import Any

from evengrid.solving.at_time import site_at
from evengrid.solving.own_parts import own_device
from evengrid.solving.site_island import SiteIsland
from evengrid.solving.steady_site import SteadySite
from evengrid_grid.errors import EvengridError
from evengrid_grid.memory import without_collecting
from evengrid_grid.newton.multipliers import Binding, Limit, Yield
from evengrid_grid.newton.problem import BLACK_STARTS, black_start
from evengrid_grid.newton.solver import IslandSolver, Iterate
from evengrid_grid.points import SitePoint, fields_of
from evengrid_grid.schema.forest import Forest
from evengrid_grid.schema.site import Site
from evengrid_plant.engines.engine import Measurement

MOST_SOLVES = 4
"""One is enough, unless the site has something that the law's equations leave out."""


@dataclass(frozen=True)
class SiteSolution(SitePoint):
    dark_reasons: list[str]
    uncontrolled: SitePoint = field(repr=False)
    """With every device at its wish."""
    bindings: list[Binding]
    """The limits that it stands at or beyond, those beyond first."""
    yields: list[Yield]
    """The devices that move from their wishes, the largest move first."""
    iterations: int
    converged: bool
    """If not, an island is left without control."""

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
    return {"kind": limit.kind, "name": limit.name}


def solve_site(site: Site, method: str = "exact", *, at_s: float | None = None) -> SiteSolution:
    """With the file's own values, or with those of this moment of its scenario."""
    if method != "exact":
        raise EvengridError(f"a site is solved by the method 'exact' alone, not by {method!r}")
    return optimum_of(SteadySite(site) if at_s is None else site_at(site, at_s))


@without_collecting()
def optimum_of(steady: SteadySite) -> SiteSolution:
    measured = steady.settle()
    uncontrolled = steady.point()
    if steady.physics.collapses:
        measured = start_black(steady)
    bindings: list[Binding] = []
    yields: list[Yield] = []
    iterations = 0
    converged = True
    for island in live_islands(steady, measured):
        if island.is_calm(measured) and not uncontrolled.dark:
            continue
        solving = _Solving(steady, island)
        measured = solving.run(measured)
        iterations += solving.iterations
        converged &= solving.converged
        if solving.iterate:
            its_bindings, its_yields = island.reasons(solving.iterate)
            bindings += its_bindings
            yields += its_yields
    return SiteSolution(
        **fields_of(steady.point() if iterations or uncontrolled.dark else uncontrolled),
        dark_reasons=steady.physics.dark_reasons,
        uncontrolled=uncontrolled,
        bindings=sorted(bindings, key=lambda each: not each.is_broken),
        yields=sorted(yields, key=lambda each: (-abs(each.kw), -abs(each.kvar))),
        iterations=iterations,
        converged=converged,
    )


def live_forest(steady: SteadySite, measured: Measurement) -> Forest:
    """Each live island is rooted where its voltage is held."""
    gear = steady.gear
    return gear.forest([bus in measured.leading_buses for bus in range(len(gear.bus_ids))])


def live_islands(steady: SteadySite, measured: Measurement) -> list[SiteIsland]:
    forest = live_forest(steady, measured)
    return [
        SiteIsland(steady.gear, forest, each) for each in forest.islands if each[0] in measured.leading_buses
    ]


def start_black(steady: SteadySite) -> Measurement:
    """As the agents do, try one start after another until every island is live that can be."""
    for attempt in range(BLACK_STARTS):
        dark = [each for each in steady.gear.by_id.values() if not each.lit]
        steady.ask(
            {
                each.part.id: black_start(own_device(each.part), each.reading(), attempt=attempt)
                for each in dark
            }
        )
        steady.settle()
        if not steady.physics.collapses:
            break
    return steady.measured


class _Solving:
    def __init__(self, steady: SteadySite, island: SiteIsland) -> None:
        self.iterate: Iterate | None = None
        self.iterations = 0
        self.converged = True
        self._steady = steady
        self._island = island

    def run(self, measured: Measurement) -> Measurement:
        island = self._island
        solver = None
        for _ in range(MOST_SOLVES):
            problem = island.problem(measured)
            if not problem:
                break
            solver = solver or IslandSolver(problem)
            iterate = solver.solve(problem)
            self.iterations += solver.iterations
            if not iterate:
                self.converged = self.iterate is not None
                break
            self.iterate = iterate
            self._steady.ask(island.setpoints(iterate))
            measured = self._steady.settle()
            if island.buses[-1] not in measured.leading_buses or island.is_as_planned(iterate, measured):
                break
        return measured
