"""`solve` on sites, against the reference case, against scipy, and by what its aims imply."""

import math

import numpy as np
import pytest
from pytest import approx
from scipy.optimize import minimize

import evengrid
from benchmarks.site_net import power_flow
from benchmarks.site_quality import quality_of, rated_kva
from evengrid import with_settings
from evengrid.solving.optimum import optimum_at
from evengrid_grid.network import Network
from evengrid_grid.newton import barrier
from evengrid_grid.random_grids import random_site, random_site_feeder
from evengrid_grid.schema.building import build_grid
from evengrid_plant.engines.ac.power_flow import PowerFlow
from tests.sites import BATTERY, CHARGER, GENERATOR, LINE, MAINS, PV, farm, two_buses

NO_KVAR = PV | {"max_kvar": 0}


def powers(point):
    return {name: complex(each.p_kw, each.q_kvar) for name, each in point.devices.items()}


def test_the_farm_at_noon_gives_the_reference_and_pandapower_agrees():
    best = evengrid.solve(farm())
    expected = {"barn-roof": 70 + 5.3j, "shed-roof": 31.39 - 17j, "battery": -15}
    as_in_the_table = {
        name: complex(round(each.real, 2), round(each.imag, 1)) for name, each in powers(best).items()
    }
    assert {name: as_in_the_table[name] for name in expected} == expected
    flow = power_flow(best.grid, powers(best), ["mains"])
    assert (max(flow.loadings), max(flow.voltages_pu)) == approx((1, 1.1), abs=2e-5)
    assert best.violations == []
    assert [str(each.limit) for each in best.bindings] == ["line street-board", "the voltage at shed"]
    assert {each.device: [limit.name for limit in each.limits] for each in best.yields} == {
        "battery": ["shed", "street-board"],
        "shed-roof": ["shed", "street-board"],
        "barn-roof": ["street-board"],
    }


def test_the_farm_in_the_evening_gives_the_reference():
    plant = evengrid.simulate("farm", "none", duration_s=201, sample_s=201).frames[-1].plant
    best = optimum_at(Network(evengrid.read_grid("farm")), plant)
    assert best.uncontrolled.max_loading == approx(1.4774, abs=1e-4)
    assert (best.devices["battery"].p_kw, best.devices["chargers"].p_kw) == approx((15, -51.84), abs=0.01)
    # The cost hardly depends on these, so the weight that a solver gives a kvar decides the last digit.
    assert best.devices["barn-roof"].q_kvar + best.devices["shed-roof"].q_kvar == approx(16.8, abs=0.5)
    assert min(best.voltages_pu.values()) == approx(0.9834, abs=1e-4)


def scipy_cost(start):
    """The least cost within all limits, plus the losses there, by SLSQP on the plant's power flow."""
    site = start.grid
    flow = PowerFlow(Network(site))
    flow.switch(np.ones(len(site.lines), dtype=bool))
    parts = [each for each in site.devices if each.kind != "grid" and each.size_kva]
    at = [[bus.id for bus in site.buses].index(each.bus) for each in parts]
    offers = [start.devices[each.id] for each in parts]
    size, wish, tied, cost = np.array(
        [
            (part.size_kva, offer.wish_kw, getattr(part, "kvar_per_kw", 0), part.cost_per_kwh)
            for part, offer in zip(parts, offers, strict=True)
        ]
    ).T
    low, high = np.array(site.bands_pu).T
    bounds = [(0, (each.max_kw - each.wish_kw) / kva) for each, kva in zip(offers, size, strict=True)]
    bounds += [(0, (each.wish_kw - each.min_kw) / kva) for each, kva in zip(offers, size, strict=True)]
    bounds += [(-(share := getattr(each, "max_kvar", 0) / each.size_kva), share) for each in parts]

    def flows_at(shares):
        up, down, reactive = shares.reshape(3, -1)
        p_kw = wish + size * (up - down)
        return flow.solve(
            {0: site.devices[-1].voltage_pu},
            p_kw=np.bincount(at, p_kw, len(low)) - [bus.load_kw for bus in site.buses],
            q_kvar=np.bincount(at, size * reactive + tied * p_kw, len(low))
            - [bus.load_kvar for bus in site.buses],
        )

    def room(shares):
        up, down, reactive = shares.reshape(3, -1)
        flows = flows_at(shares)
        lines = [site.control.limit**2 - end.current_pu**2 for end in (flows.from_end, flows.to_end)]
        voltages = [10 * (flows.voltage_pu - low)[1:], 10 * (high - flows.voltage_pu)[1:]]
        return np.concatenate([*lines, *voltages, 1 - (wish / size + up - down) ** 2 - reactive**2])

    slopes = np.concatenate([cost * size, cost * size, 0 * size]) / rated_kva(site)
    found = minimize(
        slopes.dot,
        np.zeros(len(slopes)),
        jac=lambda _: slopes,
        bounds=bounds,
        constraints={"type": "ineq", "fun": room},
        method="SLSQP",
        options={"ftol": 1e-8, "eps": 1e-6, "maxiter": 200},
    )
    assert room(found.x).min() > -1e-5
    flows = flows_at(found.x)
    return found.fun + (flows.from_end.p_kw + flows.to_end.p_kw).sum() / rated_kva(site)


def curable_sites(count):
    """The first on an unlimited mains in which active power must move, and every limit can be kept."""
    sites = (random_site(seed, 9) for seed in range(1000))
    sites = (each for each in sites if each.control.limit and each.devices[-1].kind == "grid")
    solutions = (evengrid.solve(each) for each in sites if each.devices[-1].max_import_kw is None)
    curable = (
        each for each in solutions if each.cost_per_h and not any(one.is_broken for one in each.bindings)
    )
    return [next(curable) for _ in range(count)]


@pytest.mark.slow
def test_the_cost_is_never_above_scipy_s_and_seldom_below():
    same = 0
    for best in curable_sites(12):
        ours = quality_of(best)
        assert (ours.loading, ours.excess_pu) == (best.grid.control.limit, 0)
        cost = scipy_cost(best.uncontrolled)
        assert ours.cost < 1.01 * cost + 2e-4, best.grid.name
        same += ours.cost == approx(cost, rel=0.01, abs=2e-4)
    assert same >= 10  # the problem is not convex, and SLSQP starts elsewhere


@pytest.mark.parametrize("seed", range(40))
def test_a_solve_ends_and_is_never_worse_than_no_control(seed):
    best = evengrid.solve(random_site(seed, 20))
    assert best.converged
    assert not best.dark
    overloads = [sum(max(line.loading - 1, 0) for line in each.lines) for each in (best, best.uncontrolled)]
    assert overloads[0] <= overloads[1] + 1e-6
    assert best.violations == [] or any(each.is_broken for each in best.bindings)


@pytest.mark.slow
def test_a_feeder_of_a_thousand_buses_converges():
    best = evengrid.solve(random_site_feeder(1000))
    assert best.converged
    assert best.max_loading < best.uncontrolled.max_loading - 0.3


def test_a_calm_site_gets_exactly_its_wishes_and_so_does_a_calm_feeder_of_a_sick_one():
    assert evengrid.solve(two_buses(MAINS, PV, BATTERY, CHARGER)).iterations == 0
    lines = [LINE | {"max_a": 30}, LINE | {"to": "C"}]
    calm = [each | {"id": f"calm {each['id']}", "bus": "C"} for each in (PV, BATTERY, CHARGER)]
    best = evengrid.solve(two_buses(MAINS, PV, *calm, buses=[{"id": bus} for bus in "ABC"], lines=lines))
    assert [each.device for each in best.yields] == ["pv"]
    assert [powers(best)[each["id"]] for each in calm] == [30, 0, -22]


@pytest.mark.parametrize("times", [0.2, 1200])
def test_a_house_and_a_feeder_take_the_same_solve(times):
    def scaled(factor):
        devices = [
            {key: each * factor if "kw" in key or "kva" in key else each for key, each in device.items()}
            for device in (PV, BATTERY)
        ]
        line = LINE | {"max_a": 20 * factor, "r_ohm": 0.1 / factor, "x_ohm": 0.03 / factor}
        return evengrid.solve(two_buses(MAINS, *devices, line=line))

    usual = scaled(1)
    other = scaled(times)
    assert other.iterations == usual.iterations
    assert other.devices["pv"].p_kw == approx(times * usual.devices["pv"].p_kw)


def test_equals_share_by_size_and_the_cheapest_goes_first():
    large = NO_KVAR | {"id": "large", "available_kw": 60, "rated_kva": 80}
    best = evengrid.solve(two_buses(MAINS, NO_KVAR, large, BATTERY))
    assert best.devices["battery"].p_kw == -10
    assert best.devices["large"].withheld_kw == approx(2 * best.devices["pv"].withheld_kw, rel=1e-3)
    dear = evengrid.solve(two_buses(MAINS, NO_KVAR | {"cost": 100}, large | {"cost": 0}, BATTERY))
    assert (dear.devices["pv"].p_kw, dear.devices["battery"].p_kw) == (30, 0)
    assert dear.max_loading == approx(0.9, abs=1e-4)


def test_overload_comes_before_voltage_and_voltage_before_the_limit():
    """Only charging can lower this voltage, and it loads the line."""
    battery = BATTERY | {"min_kw": -200, "max_kw": 200, "rated_kva": 200}

    def solved(mains_pu):
        return evengrid.solve(two_buses(MAINS | {"voltage_pu": mains_pu}, battery, control={"limit": 0.5}))

    curable = solved(1.13)
    assert curable.voltages_pu["B"] == approx(1.1, abs=1e-5)
    assert 0.6 < curable.max_loading < 0.9
    hopeless = solved(1.2)
    assert hopeless.max_loading == approx(1, abs=1e-4)
    assert hopeless.voltages_pu["B"] > 1.15
    assert {each.limit.kind for each in hopeless.bindings if each.is_broken} == {"line", "highest"}


def test_a_hopeless_line_excuses_no_other_line_and_no_voltage():
    site = farm()
    buses = [each.model_copy(update={"load_kw": 45}) if each.id == "house" else each for each in site.buses]
    best = evengrid.solve(site.model_copy(update={"buses": tuple(buses)}))
    assert [line.name for line in best.lines if line.loading > 1] == ["board-house"]
    assert best.out_of_band == []
    assert str(best.bindings[0]).startswith("line board-house stays at a loading of 1.2")


def test_limit_0_is_minimax():
    """Two feeds with next to no impedance share a load by their ratings, as in the paper."""
    line = {"r_ohm": 1e-4, "x_ohm": 1e-4}
    data = {"format": 2, "voltage_kv": 0.4, "buses": [{"id": "A"}, {"id": "L", "load_kw": 40}, {"id": "B"}]}
    data["lines"] = [
        line | {"from": "A", "to": "L", "max_a": 50},
        line | {"from": "L", "to": "B", "max_a": 150},
    ]
    best = evengrid.solve(build_grid(data | {"devices": [MAINS, GENERATOR], "control": {"limit": 0}}))
    assert best.worst_loading == approx(40 / (math.sqrt(3) * 0.4 * 200), rel=1e-3)
    assert best.devices["generator"].p_kw == approx(30, rel=1e-3)


@pytest.mark.parametrize("c_nf", [0, 3000])
@pytest.mark.parametrize("load_kw", [5, 12, 20])
def test_minimax_converges_where_it_can_bring_a_flow_to_zero(load_kw, c_nf):
    line = LINE | {"c_nf": c_nf}
    best = evengrid.solve(
        two_buses(MAINS, PV, BATTERY, line=line, load_kw=load_kw, load_kvar=4, control={"limit": 0})
    )
    assert best.converged
    assert best.iterations < 40
    assert best.max_loading < 0.003


def test_the_mains_is_kept_within_its_limits_with_the_losses():
    best = evengrid.solve(two_buses(MAINS | {"max_export_kw": 12}, NO_KVAR))
    assert best.devices["mains"].p_kw == approx(-12, abs=1e-3)
    assert str(best.yields[0]).endswith("for the export limit of mains")


def test_an_island_runs_at_its_nominal_frequency_and_its_leader_keeps_a_reserve():
    former = BATTERY | {"bus": "A", "forming": True, "droop_kw_per_hz": 5}
    best = evengrid.solve(two_buses(former, NO_KVAR, load_kw=5))
    assert best.uncontrolled.dark
    assert (best.violations, best.frequency_offset_hz) == ([], approx(0, abs=1e-4))
    assert best.devices["battery"].p_kw == approx(-10 + 0.05 * 12, abs=1e-3)


def test_a_solve_that_does_not_converge_says_so(monkeypatch):
    monkeypatch.setattr(barrier, "MOST_STEPS", 3)
    best = evengrid.solve(with_settings(farm(), limit=0.9))
    assert not best.converged
    assert best.violations == best.uncontrolled.violations != []
