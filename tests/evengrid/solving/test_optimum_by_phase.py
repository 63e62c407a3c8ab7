"""`solve` on unbalanced sites: every conductor's limit, the windings, the reasons, and the batch."""

from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

import evengrid
from benchmarks.phase_flow import power_flow
from evengrid.solving.island import live_islands
from evengrid.solving.steady_site import SteadySite
from evengrid_grid.network import Network
from evengrid_grid.newton.batch import solve_at_once
from evengrid_grid.newton.problem import Exchange
from evengrid_grid.newton.solver import IslandSolver
from evengrid_grid.random_grids import random_site, random_unbalanced_site
from evengrid_grid.schema.building import build_part
from evengrid_grid.schema.site import Site

ROOF = {"kind": "pv", "available_kw": 7, "rated_kva": 7}
CAR = {"kind": "load", "demand_kw": 7}


def row(*devices, first=None, r_ohm=0.01, source=None, **control):
    """A row of houses behind a board, each with one of these devices."""
    ids = [f"house{i}" for i in range(len(devices))]
    cable = {"r_ohm": r_ohm, "x_ohm": 0.3 * r_ohm, "max_a": 500}
    lines = [{"from": a, "to": b, **cable} for a, b in zip(["board", *ids], ids, strict=False)]
    lines[0] |= first or {}
    data = {
        "voltage_kv": 0.4,
        "control": {"limit": 1} | control,
        "buses": [{"id": each} for each in ["board", *ids]],
        "lines": lines,
        "devices": [{"id": "source", "bus": "board", **(source or {"kind": "grid"})}]
        + [{"id": each, "bus": each, **device} for each, device in zip(ids, devices, strict=True)],
    }
    return build_part(Site, data)


def on(phase, device):
    return device | {"phases": [phase]}


def powers_kw(solution):
    return [each.p_kw for name, each in solution.devices.items() if name.startswith("house")]


def judged(solution):
    powers_kva = {name: complex(each.p_kw, each.q_kvar) for name, each in solution.devices.items()}
    return power_flow(solution.grid, powers_kva, [solution.grid.devices[0].id])


def first_problem(site):
    steady = SteadySite(Network(site))
    steady.settle()
    (island,) = live_islands(steady)
    return steady, island, island.problem(steady.measured)


def test_the_street_curtails_one_roof_for_its_neutral_and_one_phase_s_voltage():
    solution = evengrid.solve("street")
    flow = judged(solution)
    assert max(flow.loadings) == approx(1, abs=3e-4)
    assert max(flow.voltages_pu) == approx(1.1, abs=3e-5)
    assert solution.violations == []
    assert [each.device for each in solution.yields if each.kw] == ["roof-6"]
    assert -solution.yields[0].kw + flow.losses_kw == approx(5.62, abs=0.01)
    assert [str(each) for each in solution.bindings] == [
        "the neutral of line corner-no-2 binds at a loading of 1.0000",
        "the voltage at no-6 on L1 binds at 1.1000 pu",
    ]
    assert [each["conductor"] for each in solution.as_json()["bindings"]] == ["N", "L1"]


@pytest.mark.parametrize("device", [ROOF, CAR])
def test_only_the_devices_on_the_overloaded_phase_yield_and_they_share_alike(device):
    devices = [on("L2", device), on("L1", device), on("L2", device), on("L3", device), on("L2", device)]
    solution = evengrid.solve(row(*devices, first={"max_a": 63}))
    sizes_kw = np.abs(powers_kw(solution))
    assert sizes_kw[1::2].tolist() == [7, 7]
    assert sizes_kw[::2] == approx([63 * 0.231 / 3] * 3, abs=0.2)
    assert max(judged(solution).loadings) == approx(1, abs=3e-4)
    assert {str(limit) for each in solution.yields for limit in each.limits} == {"line board-house0 on L2"}


def test_a_high_and_a_low_voltage_are_each_named_by_the_device_on_their_phase():
    solution = evengrid.solve(row(on("L1", ROOF), on("L2", CAR), r_ohm=0.3))
    assert solution.violations == []
    assert {each.device: str(each.limits[0]) for each in solution.yields if each.device == "house1"} == {
        "house1": "the voltage at house1 on L2"
    }


def test_the_unbalance_is_held_to_its_own_limit_whatever_the_limit_of_loading():
    solution = evengrid.solve(row(on("L3", ROOF), first={"max_unbalance_kva": 4.6}, limit=0.5))
    assert powers_kw(solution) == approx([4.6], abs=2e-3)
    assert [str(each.limit) for each in solution.bindings] == ["the unbalance of line board-house0"]


def test_minimax_lowers_the_neutral_too():
    cars = [on("L1", CAR | {"floor_kw": 4}), on("L2", CAR | {"floor_kw": 0})]
    solution = evengrid.solve(row(*cars, first={"max_a": 100, "neutral_max_a": 20}, limit=0))
    # The neutral is least with half of the first car's current on the other phase.
    assert powers_kw(solution) == approx([-4, -2], abs=0.05)


@pytest.mark.parametrize("phases", [["L1", "L2", "L3"], ["L1"]])
def test_the_device_that_holds_an_island_stays_within_its_rating_on_each_phase(phases):
    size_kva = 7.2 * len(phases)
    battery = {
        "kind": "battery",
        "forming": True,
        "rated_kva": size_kva,
        "capacity_kwh": 50,
        "phases": phases,
    }
    battery |= {"min_kw": -size_kva, "max_kw": size_kva, "cost": 0.1, "droop_kw_per_hz": 10}
    solution = evengrid.solve(row(on("L1", CAR), source=battery))
    assert powers_kw(solution) == approx([-0.95 * 7.2], abs=0.03)
    assert "the island's supply on L1" in [str(each.limit) for each in solution.bindings]


def test_under_equal_sharing_the_roofs_of_one_phase_yield_alike_for_its_voltage():
    efficient, equal = (
        evengrid.solve(row(*[on("L1", ROOF)] * 4, r_ohm=0.06, sharing=each))
        for each in ("efficient", "equal")
    )
    assert equal.violations == efficient.violations == []
    assert np.ptp(powers_kw(efficient)) > 3
    assert np.ptp(powers_kw(equal)) < 0.35


@pytest.mark.parametrize("seed", [1, 2, 6])
def test_a_balanced_site_that_names_its_phases_has_the_same_optimum(seed):
    site = random_site(seed)
    data = site.model_dump(by_alias=True, exclude_unset=True)
    data["buses"][0]["load_l1_kw"] = 0
    balanced, named = evengrid.solve(site), evengrid.solve(build_part(Site, data))
    assert balanced.yields
    assert named.phases
    assert named.worst_loading == approx(balanced.worst_loading, abs=1e-3)
    assert named.cost_per_h == approx(balanced.cost_per_h, rel=5e-3, abs=1e-3)


@pytest.mark.parametrize("group", ["Dyn1", "Dyn5", "Dyn11", "Yzn5", "YNyn0", "YNyn6"])
def test_one_solve_foresees_each_phase_of_the_line_that_feeds_a_transformer(group):
    transformer = {"rated_kva": 100, "vk_percent": 4, "vkr_percent": 1, "vector_group": group}
    data = {
        "voltage_kv": 10,
        "buses": [{"id": "far"}, {"id": "high"}, {"id": "low", "voltage_kv": 0.4, "load_l2_kw": 6}],
        "lines": [
            {"from": "far", "to": "high", "r_ohm": 20, "x_ohm": 5, "max_a": 1.5},
            {"from": "high", "to": "low", **transformer},
        ],
        "devices": [
            {"id": "mains", "bus": "far", "kind": "grid"},
            {"id": "heater", "bus": "low", "kind": "load", "demand_kw": 25, "phases": ["L1"]},
        ],
    }
    steady, island, problem = first_problem(build_part(Site, data))
    iterate = IslandSolver(problem).solve(problem)
    assert -15 < iterate.devices.p_kw.item() < -5
    steady.ask(island.setpoints(iterate))
    measured = steady.settle().phases
    feeding = iterate.results(problem.branches)[-1]
    assert feeding.loadings[:3] == approx(measured.loadings[0, :3], abs=0.04)
    assert approx(measured.voltage_pu[[2, 1]], abs=1e-3) == iterate.planned().voltage_pu.reshape(3, 2).T


@pytest.mark.parametrize("seed", [5, 31, 153, 191, 405])
def test_limits_that_cannot_be_kept_take_few_iterations(seed):
    solution = evengrid.solve(random_unbalanced_site(seed, 30))
    assert solution.converged
    assert any(each.is_broken for each in solution.bindings)
    assert solution.iterations < 80


def test_a_batch_lets_a_device_change_its_phases_from_step_to_step():
    choices = [["L1"], ["L2"], ["L1", "L2"], ["L1", "L2", "L3"], ["L1"]]
    sites = [row(on("L1", CAR), CAR | {"phases": each}, first={"max_a": 35}) for each in choices]
    problems = [first_problem(site)[2] for site in sites]

    def by_step(parts):
        first = parts[0]
        if isinstance(first, list):
            return [by_step(each) for each in zip(*parts, strict=True)]
        if hasattr(first, "__dataclass_fields__"):
            values = {key: [getattr(each, key) for each in parts] for key in first.__dataclass_fields__}
            return replace(first, **{key: by_step(each) for key, each in values.items()})
        return np.array(parts) if any(not np.array_equal(each, first) for each in parts) else first

    constraints = by_step([each.constraints for each in problems])
    for key in ("wish_kw", "size_kva"):
        setattr(constraints, key, np.tile(getattr(constraints, key), (len(sites), 1)))
    branches = by_step([each.branches for each in problems])
    zeros = np.zeros((len(sites), 1))
    exchange = Exchange(mains="source", metered_kw=zeros, min_kw=zeros - 1e3, max_kw=zeros + 1e3)
    plans = solve_at_once(replace(problems[0], branches=branches, constraints=constraints, exchange=exchange))
    alone = [IslandSolver(each).solve(each).devices.p_kw for each in problems]
    assert plans.p_kw == approx(np.array(alone), abs=1e-3)
    assert plans.p_kw[1].tolist() == [-7, -7]
    assert plans.p_kw[0].sum() == approx(-8, abs=0.1)
