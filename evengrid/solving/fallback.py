"""Fixed limits for a site's devices that are safe with no communication at all.

Each worst case is solved with active power alone, and with devices that can only do less than
they wish. The result is then tried on the plant, where forming devices go by their droop and not by a plan.
"""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from evengrid.solving.island import SiteIsland, live_islands
from evengrid.solving.steady_site import SteadySite
from evengrid.solving.worst_cases import Corner, case_words, mixed_corners, site_in
from evengrid_grid.arrays import Vector
from evengrid_grid.devices.flexible_load import Consumer
from evengrid_grid.network import Network
from evengrid_grid.newton.solver import IslandProblem, IslandSolver
from evengrid_grid.numeric import Span
from evengrid_grid.phases import PHASES
from evengrid_grid.points import SitePoint
from evengrid_grid.schema.site import Site
from evengrid_grid.state import DeviceSetPoint
from evengrid_grid.systems import without_collecting

FALLBACK_FAIRNESS = 10.0
"""This replaces the law's `FAIRNESS`: a fixed limit holds for years, so every device gets its share."""
FORMING_COST = 0.05
"""The cost of moving a forming device, which is low so that it gives way before any limit does."""
BISECTIONS = 7
CUT_SHARES = (0.5, 0.5, 0.5, 1.0, 1.0)
"""The share of the corners' cuts that each round makes. The last mends what the law's model has missed."""
SAME_LIMIT = 1e-4
ROOM_USED = 0.9
"""The share of a voltage's room that a guard allows, since voltages further out move a little more."""


@dataclass(frozen=True)
class Fallback:
    """A site's fixed limits, the worst cases that they were checked in, and the voltages that they assume."""

    limits_kw: dict[str, float]
    """The most that each device may deliver or draw. One that holds an island has none, nor has any in an
    island that no limits can keep alive."""
    cases: dict[str, SitePoint] = field(repr=False)
    """The site in each worst case, with its devices at those limits: "supply" and "demand", and any in which
    the phases differ that has the highest loading, or the highest or the lowest voltage."""
    uplinks: dict[str, str] = field(repr=False)
    """Each bus's neighbour towards the supply."""
    guards_pu: dict[str, Span] = field(repr=False)
    """For each bus, the range of its uplink's voltage in which its whole subtree is safe at its fallback."""

    @property
    def violations(self) -> list[str]:
        """What no fixed limit can prevent. Empty if the limits are safe."""
        cases = self.cases.items()
        return [f"with {case_words(key)}, {text}" for key, point in cases for text in point.violations]


NO_FALLBACK = Fallback(limits_kw={}, cases={}, uplinks={}, guards_pu={})


def fallback_in_use(site: Site) -> Fallback:
    """The file's own limits, and for devices that have none, those that are safe beside them."""
    stated_kw = {each.id: abs(each.fallback_kw) for each in site.devices if each.fallback_kw is not None}
    found = work_out_fallback(site, stated_kw)
    for part in site.devices:
        if part.role == "pv" and found.limits_kw.get(part.id, 0.0) >= part.size_kva:
            del found.limits_kw[part.id]
    return found


@without_collecting()
def work_out_fallback(site: Site, stated_kw: dict[str, float] | None = None) -> Fallback:
    """Find safe limits for all devices, beside those that `stated_kw` fixes."""
    network = Network(site)
    stated_kw = stated_kw or {}
    demand = _CaseSolver(network, Corner("demand"), stated_kw, lowest_pu=None)
    for_demand_kw = demand.safe_limits_kw()
    lows_pu = [[band.low] for band in network.bands_pu]
    lowest_pu = np.maximum(_voltages_pu(demand.held_to(for_demand_kw)), lows_pu)
    supply = _CaseSolver(network, Corner("supply"), stated_kw, lowest_pu=lowest_pu)
    found_kw = _lowest_kw([for_demand_kw, supply.safe_limits_kw()])
    limits_kw = {
        part.id: stated_kw.get(part.id, found_kw.get(part.id, 0.0))
        for part in site.devices
        if part.id in stated_kw or not (part.role == "grid" or part.id in demand.forming)
    }
    solvers = [supply, demand]
    solvers += [_CaseSolver(network, each, stated_kw, lowest_pu=lowest_pu) for each in mixed_corners(network)]
    if network.is_unbalanced:
        limits_kw = _safe_in_all_kw(limits_kw, solvers) | stated_kw
    if stopped := _left_off(site, {name: kw for name, kw in limits_kw.items() if name not in stated_kw}):
        return work_out_fallback(site, stated_kw | dict.fromkeys(stopped, 0.0))
    points = {each.corner.key: each.held_to(limits_kw) for each in solvers}
    # Less is not safer in an island. If no limits keep it alive, it is better off with none.
    lost = {bus for point in points.values() for bus in point.dark}
    devices = demand.devices
    for part in site.devices:
        if part.bus in lost and not devices[part.id].on_mains and part.id not in stated_kw:
            limits_kw.pop(part.id, None)
    return _with_guards(limits_kw, points, SteadySite(network))


def _lowest_kw(limits_kw: Sequence[dict[str, float]]) -> dict[str, float]:
    names = dict.fromkeys(name for each in limits_kw for name in each)
    return {name: min(each[name] for each in limits_kw if name in each) for name in names}


def _safe_in_all_kw(limits_kw: dict[str, float], solvers: Sequence["_CaseSolver"]) -> dict[str, float]:
    """Lower the limits until every corner bears them.

    Each corner would cut other devices, and all those cuts together are far too much. So they are made by
    halves, and each corner then sees what the others' have done for it.
    """
    binding = solvers
    for share in CUT_SHARES:
        found_kw = {each: each.solved_kw(limits_kw) for each in binding}
        binding = [each for each, own_kw in found_kw.items() if _cuts(own_kw, limits_kw)]
        lowest_kw = _lowest_kw([limits_kw, *(found_kw[each] for each in binding)])
        limits_kw = {name: kw + share * (lowest_kw[name] - kw) for name, kw in limits_kw.items()}
    wishes_kw = _lowest_kw([each.wishes_kw for each in solvers])
    return _scaled_to_safety(_rounded_down(limits_kw, wishes_kw), solvers)


def _cuts(found_kw: dict[str, float], limits_kw: dict[str, float]) -> bool:
    return any(kw < (1 - SAME_LIMIT) * limits_kw[name] for name, kw in found_kw.items())


def _left_off(site: Site, limits_kw: dict[str, float]) -> list[str]:
    """Of the loads that pause and have less than their least, those to stay off so that the rest reach it."""
    shares = {
        part.id: limits_kw[part.id] / part.least_kw
        for part in site.devices
        if isinstance(part, Consumer) and part.pauses and 0 < limits_kw.get(part.id, 0.0) < part.least_kw
    }
    # Among equals, each bus gives up its last one before any gives up a second.
    places = {}
    at_bus: Counter[str] = Counter()
    for part in reversed(site.devices):
        if part.id in shares:
            places[part.id] = (round(shares[part.id], 1), at_bus[part.bus])
            at_bus[part.bus] += 1
    return sorted(places, key=places.__getitem__)[: len(shares) - math.floor(sum(shares.values()))]


def _voltages_pu(point: SitePoint) -> Vector:
    """The voltages by bus and phase. A balanced site has one phase."""
    return np.array(point.assessment.state.voltages_by_phase_pu)


def _telling(points: dict[str, SitePoint]) -> dict[str, SitePoint]:
    """The two balanced cases, and the worst of all by each measure."""
    measures: list[Callable[[str], float]] = [
        lambda key: len(points[key].violations),
        lambda key: points[key].max_loading,
        lambda key: _voltages_pu(points[key]).max(),
        lambda key: -_voltages_pu(points[key]).min(),
    ]
    kept = {"supply", "demand", *(max(points, key=each) for each in measures)}
    return {key: point for key, point in points.items() if key in kept}


class _CaseSolver:
    """Finds the limits for one worst case."""

    def __init__(
        self, network: Network, corner: Corner, stated_kw: dict[str, float], *, lowest_pu: Vector | None
    ) -> None:
        """`lowest_pu` is each phase's voltage if other feeders pull it down, which makes more current."""
        self._steady = steady = site_in(network, corner)
        self.corner = corner
        self._stated_kw = stated_kw
        self._lowest_pu = lowest_pu
        steady.settle()
        devices = self.devices = steady.equipment.by_id
        self.forming = {name for name, each in devices.items() if each.forming and not each.on_mains}
        signs = {name: 1 if corner.case_of(each.phases) == "supply" else -1 for name, each in devices.items()}
        self._used = {
            name: len(each.phases or PHASES) / len(each.part.phases or PHASES)
            for name, each in devices.items()
        }
        """The share of its phases that each device uses. A charger's limit is for a car on all of them."""
        self.wishes_kw = {
            name: abs(each.offer.wish_kw) / self._used[name]
            for name, each in devices.items()
            if signs[name] * each.offer.wish_kw > 0 and name not in self.forming and name not in stated_kw
        }
        """What each device that this case limits would deliver or draw."""

    def safe_limits_kw(self) -> dict[str, float]:
        """The limits that this case alone calls for."""
        return _scaled_to_safety(_rounded_down(self.solved_kw({}), self.wishes_kw), [self])

    def held_to(self, limits_kw: dict[str, float]) -> SitePoint:
        """Settle the site with its devices held to these limits and the stated ones."""
        steady = self._steady
        limits_kw = limits_kw | self._stated_kw
        for name, device in steady.equipment.by_id.items():
            is_held = name in limits_kw and name not in self.forming
            device.asked = device.reading().held_to(limits_kw[name]) if is_held else DeviceSetPoint()
        steady.settle_at_band_edge(highest=self.corner.case == "supply")
        return steady.point()

    def solved_kw(self, most_kw: dict[str, float]) -> dict[str, float]:
        """The optimal limits in this case that are no higher than these."""
        steady = self._steady
        self.held_to(most_kw)
        steady.restart_dark_islands()
        # Where even that leaves it dark, no device may add to the trouble.
        limits_kw = {name: kw * self.devices[name].energised for name, kw in self.wishes_kw.items()}
        for island in live_islands(steady):
            problem = island.problem(steady.measured)
            if not problem or not limits_kw.keys() & set(island.device_ids):
                continue
            self._restrict(problem, island, most_kw | self._stated_kw)
            iterate = IslandSolver(problem).solve(problem)
            powers_kw = np.abs(iterate.devices.p_kw) if iterate else np.zeros(len(island.device_ids))
            found_kw = zip(island.device_ids, powers_kw.tolist(), strict=True)
            limits_kw |= {name: p_kw / self._used[name] for name, p_kw in found_kw if name in limits_kw}
        return limits_kw

    def _restrict(self, problem: IslandProblem, island: SiteIsland, limits_kw: dict[str, float]) -> None:
        """Let only forming devices move freely. Others keep their kvar, and can only do less."""
        constraints = problem.constraints
        forms = np.array([name in self.forming for name in island.device_ids])
        is_open = np.array([name in self.wishes_kw for name in island.device_ids])
        most_kw = np.array([limits_kw.get(name, math.inf) * self._used[name] for name in island.device_ids])
        held_kw = np.clip(
            np.clip(constraints.wish_kw, -most_kw, most_kw), constraints.min_kw, constraints.max_kw
        )
        least_kw = np.where(is_open, np.clip(0.0, constraints.min_kw, constraints.max_kw), held_kw)
        constraints.wish_kw = np.where(forms, constraints.wish_kw, held_kw)
        constraints.min_kw = np.where(forms, constraints.min_kw, np.minimum(least_kw, held_kw))
        constraints.max_kw = np.where(forms, constraints.max_kw, np.maximum(least_kw, held_kw))
        constraints.min_kvar = np.where(forms, constraints.min_kvar, constraints.wish_kvar)
        constraints.max_kvar = np.where(forms, constraints.max_kvar, constraints.wish_kvar)
        constraints.cost_per_kwh = np.where(forms, FORMING_COST, 1.0)
        problem.limit = min(problem.limit, 1.0) or 1.0
        problem.fairness = FALLBACK_FAIRNESS
        if self._lowest_pu is not None:
            parents = np.array(island.buses)[problem.parents]
            highest_pu = np.array([[band.high] for band in self._steady.network.bands_pu])[parents]
            now_pu = _voltages_pu(self._steady.point())[parents]
            safe_loading = self._lowest_pu[parents] / np.minimum(now_pu, highest_pu)
            margins = np.maximum(problem.limit - safe_loading, 0.0)
            phases = problem.branches.phases
            for branch, margin in zip(phases.each if phases else [problem.branches], margins.T, strict=True):
                branch.loading_margin = branch.loading_margin + margin
            if phases:
                phases.neutral_margin = phases.neutral_margin + margins.max(axis=1)


def _rounded_down(limits_kw: dict[str, float], wishes_kw: dict[str, float]) -> dict[str, float]:
    """The limits to four digits of each wish, for people to read. One that never binds stays whole."""
    rounded_kw = dict(limits_kw)
    for name, wish_kw in wishes_kw.items():
        if limits_kw[name] and limits_kw[name] != wish_kw:
            digits = 3 - math.floor(math.log10(wish_kw))
            rounded_kw[name] = round(math.floor(limits_kw[name] * 10**digits + 1e-6) / 10**digits, digits)
    return rounded_kw


def _scaled_to_safety(whole_kw: dict[str, float], solvers: Sequence[_CaseSolver]) -> dict[str, float]:
    """If the plant does not bear the limits out, lower them all by one factor, provided that helps."""

    def scaled_kw(factor: float) -> dict[str, float]:
        return {name: factor * each for name, each in whole_kw.items()}

    unsafe = [each for each in solvers if each.held_to(whole_kw).violations]
    unsafe = [each for each in unsafe if not each.held_to(scaled_kw(0.0)).violations]
    if not unsafe:
        return whole_kw
    safe = 0.0
    for bisection in range(1, BISECTIONS + 1):
        factor = safe + 0.5**bisection
        if not any(each.held_to(scaled_kw(factor)).violations for each in unsafe):
            safe = factor
    wishes_kw = {name: kw for each in solvers for name, kw in each.wishes_kw.items()}
    return _rounded_down(scaled_kw(safe), wishes_kw)


def _usable(room_pu: Vector) -> Vector:
    """The part of a voltage's room that a guard may use. A lack of room counts in full."""
    return np.minimum(ROOM_USED * room_pu, room_pu)


def _with_guards(limits_kw: dict[str, float], points: dict[str, SitePoint], steady: SteadySite) -> Fallback:
    """Complete the limits with the range of voltage in which each subtree is safe at them, on every phase."""
    steady.settle()
    forest = steady.live_forest()
    ids = steady.network.bus_ids
    supplied = [point for key, point in points.items() if key != "demand"]
    loaded = [point for key, point in points.items() if key != "supply"]
    high_pu = np.max([_voltages_pu(each) for each in supplied], axis=0)
    low_pu = np.min([_voltages_pu(each) for each in loaded], axis=0)
    band_pu = Span(*np.array(steady.network.bands_pu).T[..., None])
    # For each subtree: how far its voltages may rise and fall, and its worst loading with the most supply.
    rise_pu = band_pu.high - high_pu
    fall_pu = low_pu - band_pu.low
    supplying = [0.0] * len(ids)
    uplinks = {}
    guards_pu = {}
    for bus in (bus for island in forest.islands for bus in island[:0:-1]):
        parent = forest.parent[bus]
        line = forest.uplink[bus]
        spare_loading = max(1 - max(each.lines[line].loading for each in loaded), 0.0)
        fall_pu[bus] = np.minimum(fall_pu[bus], low_pu[bus] * spare_loading)
        supplying[bus] = max(supplying[bus], *(each.lines[line].loading for each in supplied))
        for_rating_pu = np.minimum(high_pu[parent] * supplying[bus], low_pu[parent])
        guard_pu = Span(
            low=np.maximum(low_pu[parent] - _usable(fall_pu[bus]), for_rating_pu).max().item(),
            high=(high_pu[parent] + _usable(rise_pu[bus])).min().item(),
        )
        if not (low_pu[parent].all() and high_pu[parent].all() and guard_pu.low < guard_pu.high):
            # No voltage is safe in all cases, so keep to those that the fallback alone would give.
            guard_pu = Span(low=low_pu[parent].min().item(), high=high_pu[parent].max().item() or 2.0)
        uplinks[ids[bus]] = ids[parent]
        guards_pu[ids[bus]] = guard_pu
        rise_pu[parent] = np.minimum(rise_pu[parent], rise_pu[bus])
        fall_pu[parent] = np.minimum(fall_pu[parent], fall_pu[bus])
        supplying[parent] = max(supplying[parent], supplying[bus])
    return Fallback(limits_kw=limits_kw, cases=_telling(points), uplinks=uplinks, guards_pu=guards_pu)
