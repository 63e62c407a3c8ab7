"""Fixed limits for a site's devices that are safe with no communication at all.

Each of the two worst cases is solved with active power alone, and with devices that can only do less than
they wish. The result is then tried on the plant, where forming devices go by their droop and not by a plan.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from evengrid.solving.extremes import Case, site_in_case
from evengrid.solving.site_island import SiteIsland
from evengrid.solving.site_solution import live_forest, live_islands, start_black
from evengrid.solving.steady_site import SteadySite
from evengrid_grid.arrays import Vector
from evengrid_grid.devices.parts import Pv
from evengrid_grid.memory import without_collecting
from evengrid_grid.newton.solver import IslandProblem, IslandSolver
from evengrid_grid.numeric import Span
from evengrid_grid.points import SitePoint
from evengrid_grid.schema.site import Site
from evengrid_grid.state import DeviceSetPoint

EVENLY = 10.0
"""In place of the law's `FAIRNESS`: a fixed limit holds for years, so every device gets its share."""
FORMER_COST = 0.05
HALVINGS = 7
ROOM_USED = 0.9
"""A voltage further out moves a little more than the one that is guarded."""


@dataclass(frozen=True)
class Fallback:
    limits_kw: dict[str, float]
    """The most that each device may deliver or draw. One that holds an island has none, nor has any in an
    island that no limits can keep alive."""
    cases: dict[Case, SitePoint] = field(repr=False)
    """With the devices at those limits."""
    uplinks: dict[str, str] = field(repr=False)
    """Each bus's neighbour towards the supply."""
    guards_pu: dict[str, Span] = field(repr=False)
    """By bus: with its uplink's voltage in this range, all from this bus on is safe at its fallback."""

    @property
    def violations(self) -> list[str]:
        """What no fixed limit can prevent. Empty if the limits are safe."""
        words = {"supply": "with the most supply", "demand": "with the most load"}
        return [f"{words[case]}, {text}" for case, point in self.cases.items() for text in point.violations]


NO_FALLBACK = Fallback(limits_kw={}, cases={}, uplinks={}, guards_pu={})


def fallback_in_use(site: Site) -> Fallback:
    """The file's own limits, and for devices that have none, those that are safe beside them."""
    stated_kw = {each.id: abs(each.fallback_kw) for each in site.devices if each.fallback_kw is not None}
    found = work_out_fallback(site, stated_kw)
    for part in site.devices:
        if isinstance(part, Pv) and found.limits_kw.get(part.id, 0.0) >= part.rated_kva:
            del found.limits_kw[part.id]
    return found


@without_collecting()
def work_out_fallback(site: Site, stated_kw: dict[str, float] | None = None) -> Fallback:
    stated_kw = stated_kw or {}
    demand = _CaseSolver(site, "demand", stated_kw, lowest_pu=None)
    lowest_pu = np.maximum(list(demand.point.voltages_pu.values()), [band.low for band in site.bands_pu])
    supply = _CaseSolver(site, "supply", stated_kw, lowest_pu=lowest_pu)
    limits_kw = {}
    for part in site.devices:
        found_kw = [each.limits_kw[part.id] for each in (demand, supply) if part.id in each.limits_kw]
        if part.id in stated_kw or not (part.kind == "grid" or part.id in demand.formers):
            limits_kw[part.id] = stated_kw.get(part.id, min(found_kw, default=0.0))
    cases: dict[Case, SitePoint] = {"supply": supply.held_to(limits_kw), "demand": demand.held_to(limits_kw)}
    # Less is not safer in an island. If no limits keep it alive, it is better off with none.
    lost = {bus for point in cases.values() for bus in point.dark}
    devices = demand.devices
    for part in site.devices:
        if part.bus in lost and not devices[part.id].on_mains and part.id not in stated_kw:
            limits_kw.pop(part.id, None)
    return _with_guards(limits_kw, cases, SteadySite(site))


class _CaseSolver:
    def __init__(
        self, site: Site, case: Case, stated_kw: dict[str, float], *, lowest_pu: Vector | None
    ) -> None:
        """`lowest_pu` is by bus. If other feeders pull the voltage down, the same power is more current."""
        self._steady = steady = site_in_case(site, case)
        self._stated_kw = stated_kw
        self._lowest_pu = lowest_pu
        steady.settle()
        devices = self.devices = steady.gear.by_id
        self.formers = {name for name, each in devices.items() if each.forming and not each.on_mains}
        sign = 1 if case == "supply" else -1
        self.limits_kw = {
            name: abs(each.offer.wish_kw)
            for name, each in devices.items()
            if sign * each.offer.wish_kw > 0 and name not in self.formers and name not in stated_kw
        }
        self.held_to({})
        self._solve()
        self._round_down()
        self.point = self._scaled_to_safety()

    def held_to(self, limits_kw: dict[str, float]) -> SitePoint:
        steady = self._steady
        limits_kw = limits_kw | self._stated_kw
        for name, device in steady.gear.by_id.items():
            is_held = name in limits_kw and name not in self.formers
            device.asked = device.reading().held_to(limits_kw[name]) if is_held else DeviceSetPoint()
        steady.settle()
        return steady.point()

    def _solve(self) -> None:
        steady = self._steady
        measured = start_black(steady) if steady.physics.collapses else steady.measured
        # Where even that leaves it dark, no device may add to the trouble.
        self.limits_kw |= {name: 0.0 for name in self.limits_kw if not steady.gear.by_id[name].lit}
        for island in live_islands(steady, measured):
            problem = island.problem(measured)
            if not problem or not self.limits_kw.keys() & set(island.offering):
                continue
            self._restrict(problem, island)
            iterate = IslandSolver(problem).solve(problem)
            powers_kw = np.abs(iterate.devices.p_kw) if iterate else np.zeros(len(island.offering))
            found_kw = zip(island.offering, powers_kw.tolist(), strict=True)
            self.limits_kw |= {name: p_kw for name, p_kw in found_kw if name in self.limits_kw}

    def _restrict(self, problem: IslandProblem, island: SiteIsland) -> None:
        terms = problem.terms
        forms = np.array([name in self.formers for name in island.offering])
        is_open = np.array([name in self.limits_kw for name in island.offering])
        most_kw = np.array([self._stated_kw.get(name, math.inf) for name in island.offering])
        held_kw = np.clip(np.clip(terms.wish_kw, -most_kw, most_kw), terms.min_kw, terms.max_kw)
        least_kw = np.where(is_open, np.clip(0.0, terms.min_kw, terms.max_kw), held_kw)
        terms.wish_kw = np.where(forms, terms.wish_kw, held_kw)
        terms.min_kw = np.where(forms, terms.min_kw, np.minimum(least_kw, held_kw))
        terms.max_kw = np.where(forms, terms.max_kw, np.maximum(least_kw, held_kw))
        terms.min_kvar = np.where(forms, terms.min_kvar, terms.wish_kvar)
        terms.max_kvar = np.where(forms, terms.max_kvar, terms.wish_kvar)
        terms.cost_per_kwh = np.where(forms, FORMER_COST, 1.0)
        problem.limit = min(problem.limit, 1.0) or 1.0
        problem.fairness = EVENLY
        if self._lowest_pu is not None:
            parents = np.array(island.buses)[problem.parents]
            highest_pu = np.array([band.high for band in self._steady.site.bands_pu])[parents]
            now_pu = self._steady.measured.voltage_pu[parents]
            safe_loading = self._lowest_pu[parents] / np.minimum(now_pu, highest_pu)
            problem.branches.loading_margin += np.maximum(problem.limit - safe_loading, 0.0)

    def _round_down(self) -> None:
        """To four digits, for a file that people read. A limit that never binds stays whole."""
        for name, limit_kw in self.limits_kw.items():
            offer = self._steady.gear.by_id[name].offer
            if limit_kw and limit_kw != abs(offer.wish_kw):
                digits = 3 - math.floor(math.log10(abs(offer.wish_kw)))
                self.limits_kw[name] = round(math.floor(limit_kw * 10**digits + 1e-6) / 10**digits, digits)

    def _scaled_to_safety(self) -> SitePoint:
        """If the plant does not bear the limits out, lower them all by one factor, provided that helps."""
        whole_kw = self.limits_kw
        point = self.held_to(whole_kw)
        if not point.violations or self.held_to(dict.fromkeys(whole_kw, 0.0)).violations:
            return point
        safe = 0.0
        for halving in range(1, HALVINGS + 1):
            factor = safe + 0.5**halving
            if not self.held_to({name: factor * each for name, each in whole_kw.items()}).violations:
                safe = factor
        self.limits_kw = {name: safe * each for name, each in whole_kw.items()}
        self._round_down()
        return self.held_to(self.limits_kw)


def _used(room_pu: float) -> float:
    """A lack of room counts in full."""
    return min(ROOM_USED * room_pu, room_pu)


def _with_guards(limits_kw: dict[str, float], cases: dict[Case, SitePoint], steady: SteadySite) -> Fallback:
    site = steady.site
    forest = live_forest(steady, steady.settle())
    ids = [bus.id for bus in site.buses]
    high_pu = list(cases["supply"].voltages_pu.values())
    low_pu = list(cases["demand"].voltages_pu.values())
    # By bus, over all from it on: how far the voltage may rise and fall, and the most loaded supplying line.
    rise_pu = [band.high - each for band, each in zip(site.bands_pu, high_pu, strict=True)]
    fall_pu = [each - band.low for band, each in zip(site.bands_pu, low_pu, strict=True)]
    supplying = [0.0] * len(ids)
    uplinks = {}
    guards_pu = {}
    for bus in (bus for island in forest.islands for bus in island[:0:-1]):
        parent = forest.parent[bus]
        line = forest.uplink[bus]
        fall_pu[bus] = min(fall_pu[bus], low_pu[bus] * max(1 - cases["demand"].lines[line].loading, 0.0))
        supplying[bus] = max(supplying[bus], cases["supply"].lines[line].loading)
        lowest_pu = max(
            low_pu[parent] - _used(fall_pu[bus]), min(high_pu[parent] * supplying[bus], low_pu[parent])
        )
        highest_pu = high_pu[parent] + _used(rise_pu[bus])
        uplinks[ids[bus]] = ids[parent]
        if low_pu[parent] and high_pu[parent] and lowest_pu < highest_pu:
            guards_pu[ids[bus]] = Span(low=lowest_pu, high=highest_pu)
        else:  # no voltage is safe in both cases, so keep to those that the fallback alone would give
            guards_pu[ids[bus]] = Span(low=low_pu[parent], high=high_pu[parent] or 2.0)
        rise_pu[parent] = min(rise_pu[parent], rise_pu[bus])
        fall_pu[parent] = min(fall_pu[parent], fall_pu[bus])
        supplying[parent] = max(supplying[parent], supplying[bus])
    return Fallback(limits_kw=limits_kw, cases=cases, uplinks=uplinks, guards_pu=guards_pu)
