"""Fixed limits for a site's devices that are safe with no communication at all.

Each of the two worst cases is solved with active power alone, and with devices that can only do less than
they wish. The result is then tried on the plant, where forming devices go by their droop and not by a plan.
"""

import math
from collections import defaultdict
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from evengrid.solving.island import SiteIsland, live_islands
from evengrid.solving.steady_site import SteadySite
from evengrid_grid.arrays import Vector
from evengrid_grid.devices.kind import DevicePart, PowerRange
from evengrid_grid.fields import Quantity
from evengrid_grid.network import Network
from evengrid_grid.newton.solver import IslandProblem, IslandSolver
from evengrid_grid.numeric import Span
from evengrid_grid.points import SitePoint
from evengrid_grid.schema.scenario import SeriesKey, Target
from evengrid_grid.schema.site import Site
from evengrid_grid.state import DeviceSetPoint
from evengrid_grid.systems import without_collecting

Case = Literal["supply", "demand"]
"""The two worst cases: the most supply with the least load, and the least supply with the most load."""
FALLBACK_FAIRNESS = 10.0
"""This replaces the law's `FAIRNESS`: a fixed limit holds for years, so every device gets its share."""
FORMING_COST = 0.05
"""The cost of moving a forming device, which is low so that it gives way before any limit does."""
BISECTIONS = 7
ROOM_USED = 0.9
"""The share of a voltage's room that a guard allows, since voltages further out move a little more."""
_HIGHEST_IN: dict[Case, tuple[Quantity, ...]] = {
    "supply": ("max_kw", "available_kw", "schedule_kw", "schedule_kvar", "voltage_pu"),
    "demand": ("max_kw", "load_kw", "load_kvar", "demand_kw", "floor_kw"),
}
"""The quantities that are at their highest in each case. All others are at their lowest."""


@dataclass(frozen=True)
class Fallback:
    """A site's fixed limits, the worst cases that they were checked in, and the voltages that they assume."""

    limits_kw: dict[str, float]
    """The most that each device may deliver or draw. One that holds an island has none, nor has any in an
    island that no limits can keep alive."""
    cases: dict[Case, SitePoint] = field(repr=False)
    """The site in each worst case, with its devices at those limits."""
    uplinks: dict[str, str] = field(repr=False)
    """Each bus's neighbour towards the supply."""
    guards_pu: dict[str, Span] = field(repr=False)
    """For each bus, the range of its uplink's voltage in which its whole subtree is safe at its fallback."""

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
        if part.role == "pv" and found.limits_kw.get(part.id, 0.0) >= part.size_kva:
            del found.limits_kw[part.id]
    return found


@without_collecting()
def work_out_fallback(site: Site, stated_kw: dict[str, float] | None = None) -> Fallback:
    """Find safe limits for all devices, beside those that `stated_kw` fixes."""
    network = Network(site)
    stated_kw = stated_kw or {}
    demand = _CaseSolver(network, "demand", stated_kw, lowest_pu=None)
    lowest_pu = np.maximum(list(demand.point.voltages_pu.values()), [band.low for band in network.bands_pu])
    supply = _CaseSolver(network, "supply", stated_kw, lowest_pu=lowest_pu)
    limits_kw = {}
    for part in site.devices:
        found_kw = [each.limits_kw[part.id] for each in (demand, supply) if part.id in each.limits_kw]
        if part.id in stated_kw or not (part.role == "grid" or part.id in demand.forming):
            limits_kw[part.id] = stated_kw.get(part.id, min(found_kw, default=0.0))
    cases: dict[Case, SitePoint] = {"supply": supply.held_to(limits_kw), "demand": demand.held_to(limits_kw)}
    # Less is not safer in an island. If no limits keep it alive, it is better off with none.
    lost = {bus for point in cases.values() for bus in point.dark}
    devices = demand.devices
    for part in site.devices:
        if part.bus in lost and not devices[part.id].on_mains and part.id not in stated_kw:
            limits_kw.pop(part.id, None)
    return _with_guards(limits_kw, cases, SteadySite(network))


class _CaseSolver:
    """Finds the limits for one worst case."""

    def __init__(
        self, network: Network, case: Case, stated_kw: dict[str, float], *, lowest_pu: Vector | None
    ) -> None:
        """`lowest_pu` is each bus's voltage if other feeders pull it down, which makes more current."""
        self._steady = steady = _site_in_case(network, case)
        self._case = case
        self._stated_kw = stated_kw
        self._lowest_pu = lowest_pu
        steady.settle()
        devices = self.devices = steady.equipment.by_id
        self.forming = {name for name, each in devices.items() if each.forming and not each.on_mains}
        sign = 1 if case == "supply" else -1
        self.limits_kw = {
            name: abs(each.offer.wish_kw)
            for name, each in devices.items()
            if sign * each.offer.wish_kw > 0 and name not in self.forming and name not in stated_kw
        }
        self.held_to({})
        self._solve()
        self._round_down()
        self.point = self._scaled_to_safety()

    def held_to(self, limits_kw: dict[str, float]) -> SitePoint:
        """Settle the site with its devices held to these limits and the stated ones."""
        steady = self._steady
        limits_kw = limits_kw | self._stated_kw
        for name, device in steady.equipment.by_id.items():
            is_held = name in limits_kw and name not in self.forming
            device.asked = device.reading().held_to(limits_kw[name]) if is_held else DeviceSetPoint()
        steady.settle_at_band_edge(highest=self._case == "supply")
        return steady.point()

    def _solve(self) -> None:
        steady = self._steady
        steady.restart_dark_islands()
        # Where even that leaves it dark, no device may add to the trouble.
        self.limits_kw |= {name: 0.0 for name in self.limits_kw if not steady.equipment.by_id[name].energised}
        for island in live_islands(steady):
            problem = island.problem(steady.measured)
            if not problem or not self.limits_kw.keys() & set(island.device_ids):
                continue
            self._restrict(problem, island)
            iterate = IslandSolver(problem).solve(problem)
            powers_kw = np.abs(iterate.devices.p_kw) if iterate else np.zeros(len(island.device_ids))
            found_kw = zip(island.device_ids, powers_kw.tolist(), strict=True)
            self.limits_kw |= {name: p_kw for name, p_kw in found_kw if name in self.limits_kw}

    def _restrict(self, problem: IslandProblem, island: SiteIsland) -> None:
        """Let only forming devices move freely. Others keep their kvar, and can only do less."""
        constraints = problem.constraints
        forms = np.array([name in self.forming for name in island.device_ids])
        is_open = np.array([name in self.limits_kw for name in island.device_ids])
        most_kw = np.array([self._stated_kw.get(name, math.inf) for name in island.device_ids])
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
            highest_pu = np.array([band.high for band in self._steady.network.bands_pu])[parents]
            now_pu = self._steady.measured.voltage_pu[parents]
            safe_loading = self._lowest_pu[parents] / np.minimum(now_pu, highest_pu)
            problem.branches.loading_margin += np.maximum(problem.limit - safe_loading, 0.0)

    def _round_down(self) -> None:
        """Round the limits down to four digits, for people to read. One that never binds stays whole."""
        for name, limit_kw in self.limits_kw.items():
            offer = self._steady.equipment.by_id[name].offer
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
        for bisection in range(1, BISECTIONS + 1):
            factor = safe + 0.5**bisection
            if not self.held_to({name: factor * each for name, each in whole_kw.items()}).violations:
                safe = factor
        self.limits_kw = {name: safe * each for name, each in whole_kw.items()}
        self._round_down()
        return self.held_to(self.limits_kw)


def _usable(room_pu: float) -> float:
    """The part of a voltage's room that a guard may use. A lack of room counts in full."""
    return min(ROOM_USED * room_pu, room_pu)


def _with_guards(limits_kw: dict[str, float], cases: dict[Case, SitePoint], steady: SteadySite) -> Fallback:
    """Complete the limits with the range of voltage in which each subtree is safe at them."""
    steady.settle()
    forest = steady.live_forest()
    ids = steady.network.bus_ids
    bands_pu = steady.network.bands_pu
    high_pu = list(cases["supply"].voltages_pu.values())
    low_pu = list(cases["demand"].voltages_pu.values())
    # For each subtree: how far its voltages may rise and fall, and its worst loading in the supply case.
    rise_pu = [band.high - each for band, each in zip(bands_pu, high_pu, strict=True)]
    fall_pu = [each - band.low for band, each in zip(bands_pu, low_pu, strict=True)]
    supplying = [0.0] * len(ids)
    uplinks = {}
    guards_pu = {}
    for bus in (bus for island in forest.islands for bus in island[:0:-1]):
        parent = forest.parent[bus]
        line = forest.uplink[bus]
        fall_pu[bus] = min(fall_pu[bus], low_pu[bus] * max(1 - cases["demand"].lines[line].loading, 0.0))
        supplying[bus] = max(supplying[bus], cases["supply"].lines[line].loading)
        lowest_pu = max(
            low_pu[parent] - _usable(fall_pu[bus]), min(high_pu[parent] * supplying[bus], low_pu[parent])
        )
        highest_pu = high_pu[parent] + _usable(rise_pu[bus])
        uplinks[ids[bus]] = ids[parent]
        if low_pu[parent] and high_pu[parent] and lowest_pu < highest_pu:
            guards_pu[ids[bus]] = Span(low=lowest_pu, high=highest_pu)
        else:  # no voltage is safe in both cases, so keep to those that the fallback alone would give
            guards_pu[ids[bus]] = Span(low=low_pu[parent], high=high_pu[parent] or 2.0)
        rise_pu[parent] = min(rise_pu[parent], rise_pu[bus])
        fall_pu[parent] = min(fall_pu[parent], fall_pu[bus])
        supplying[parent] = max(supplying[parent], supplying[bus])
    return Fallback(limits_kw=limits_kw, cases=cases, uplinks=uplinks, guards_pu=guards_pu)


class ValueRanges:
    """The lowest and highest value that a scenario's profiles and events give to each quantity."""

    def __init__(self, network: Network | Site) -> None:
        self._values: dict[SeriesKey, list[float]] = defaultdict(list)
        self.profiled = {each.target for each in network.scenario.profiles if each.quantity == "load_kw"}
        for profile in network.scenario.profiles:
            self._values[profile.key] += [min(profile.values_kw), max(profile.values_kw)]
        for event in network.scenario.events:
            for quantity, value in event.values_kw.items():
                self._values[SeriesKey(event.target, quantity)].append(value)

    def of(self, target: Target, quantity: Quantity, *stated: float | None) -> Span | None:
        """The range of a quantity, widened to hold the `stated` values. None if there is no value at all."""
        given = self._values.get(SeriesKey(target, quantity), [])
        values = [each for each in (*given, *stated) if each is not None]
        return Span(low=min(values), high=max(values)) if values else None


def _site_in_case(network: Network, case: Case) -> SteadySite:
    """A site with each value at its own extreme, even if they never meet in the scenario."""
    steady = SteadySite(network)
    ranges = ValueRanges(network)

    def take(target: Target, quantity: Quantity, span: Span | None) -> None:
        is_highest = quantity in _HIGHEST_IN[case]
        if span:
            steady.equipment.set_value(target, quantity, span.high if is_highest else span.low)

    for bus in network.buses:
        target = Target(bus=bus.id)
        off = None if target in ranges.profiled else 0.0  # a load without a profile may be off
        take(target, "load_kw", ranges.of(target, "load_kw", bus.load_kw, off))
        take(target, "load_kvar", ranges.of(target, "load_kvar"))
    for part in network.devices:
        for quantity in part.quantities:
            take(Target(device=part.id), quantity, _device_span(part, quantity, ranges))
        if part.role == "pv":  # whatever the scenario says, the weather may give nothing, or all
            most_kw = part.size_kva if case == "supply" else 0.0
            steady.equipment.impose_range(
                part.id, PowerRange(min_kw=0.0, max_kw=most_kw, wish_kw=most_kw), {}
            )
    return steady


def _device_span(part: DevicePart, quantity: Quantity, ranges: ValueRanges) -> Span | None:
    """The values of one of a device's quantities that its fallback limit must allow for."""
    target = Target(device=part.id)
    stated = getattr(part, quantity)
    if quantity == "demand_kw":
        return ranges.of(target, quantity, stated, 0.0, part.size_kva)
    if quantity == "soc":
        return Span(low=0.5, high=0.5)
    # A device may be idle, but one that forms keeps its schedule, since an island's frequency hangs on it.
    may_idle = quantity == "schedule_kw" and (stated is None or not part.can_form)
    return ranges.of(target, quantity, stated, 0.0 if may_idle else None)
