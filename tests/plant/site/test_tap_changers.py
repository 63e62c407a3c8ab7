"""Automatic tap changers in the plant, in `solve`, in the fallback and among the agents."""

import pytest
from pytest import approx

import evengrid
from evengrid.simulation.world import World
from evengrid_grid.schema.tap_changer import TapChanger
from tests.sites import CHANGER, PV, point_at, running, substation


def positions(plant, *times_s):
    return [point_at(plant, t_s).taps["HV-LV"].position for t_s in times_s]


def mains_at(*events, **more):
    return {"events": [{"at_s": at_s, "device": "mains", "voltage_pu": pu} for at_s, pu in events], **more}


def test_it_steps_once_a_delay_until_the_voltage_is_in_its_band():
    plant = running(substation(scenario=mains_at((10, 1.05))))
    assert positions(plant, 39.9, 40.1, 69.9, 70.1, 100.1, 1000) == [0, 1, 1, 2, 3, 3]
    point = point_at(plant)
    assert point.voltages_pu["LV"] == approx(1.05 / 1.045)
    assert point.as_json()["tap_operations"] == 3
    assert plant.notices[-1].text == "the tap of HV-LV steps to 3"


def test_a_voltage_that_comes_back_in_time_moves_nothing():
    plant = running(substation(scenario=mains_at((0, 1.05), (29, 1.0), (30, 1.05), (59, 1.0))))
    assert positions(plant, 200) == [0]


def test_its_delay_counts_by_the_scenario_s_clock():
    plant = running(substation(scenario=mains_at((1, 0.98), speed_up=60)))
    assert positions(plant, 1.49, 1.51) == [0, -1]


@pytest.mark.parametrize(("side", "end"), [("hv", 9), ("lv", -9)])
def test_it_stops_at_its_end(side, end):
    plant = running(substation(changer={"side": side, "delay_s": 0}, scenario=mains_at((1, 1.3))))
    assert positions(plant, 2) == [end]
    assert point_at(plant).voltages_pu["LV"] == approx(1.3 / 1.135 if side == "hv" else 1.3 * 0.865)


def test_a_band_narrower_than_a_step_does_not_make_it_hunt():
    for mains_pu in (1.0075, 1.02, 1.0225):
        plant = running(substation(changer={"band_pu": 0.001}, scenario=mains_at((0, mains_pu))))
        assert point_at(plant, 3000).taps["HV-LV"].operations <= 1


def test_fed_from_its_low_side_it_stays_where_it_is():
    site = substation(mains={"bus": "LV", "voltage_pu": 1.05})
    assert positions(running(site), 500) == [0]
    assert evengrid.solve(site).taps["HV-LV"].operations == 0


def test_solve_lets_the_tap_do_what_would_otherwise_cost_curtailment():
    pv = PV | {"available_kw": 40, "max_kvar": 0}
    fixed = evengrid.solve(substation(pv, mains={"voltage_pu": 1.06}, changer={"min": 0, "max": 0}))
    solution = evengrid.solve(substation(pv, mains={"voltage_pu": 1.06}))
    assert fixed.curtailed_kw > 10
    assert (solution.curtailed_kw, solution.taps["HV-LV"].position) == (0, 4)
    assert solution.uncontrolled.violations == []


def test_fallback_limits_hold_wherever_in_its_band_the_tap_rests():
    pv = PV | {"available_kw": 40, "max_kvar": 0}
    wide = {"band_pu": 0.06}
    limit_kw = evengrid.fallback(substation(pv, changer=wide)).limits_kw["pv"]
    held = substation(pv | {"available_kw": limit_kw}, mains={"voltage_pu": 1.028}, changer=wide)
    free = evengrid.solve(held).uncontrolled
    assert free.taps["HV-LV"].position == 0
    assert 1.045 < free.voltages_pu["B"] <= 1.05


@pytest.mark.parametrize(
    ("keys", "cause"),
    [({"min": 1, "max": 19}, "count from the neutral position"), ({"step_percent": 15}, "more than half")],
)
def test_keys_that_cannot_be_meant_are_refused(keys, cause):
    with pytest.raises(ValueError, match=cause):
        TapChanger(**CHANGER | keys)


def among_agents(until_s, *devices, **more):
    world = World(substation(*devices, **more))
    world.run_until(until_s)
    world.catch_up()
    return point_at(world.plant)


ABSORBING = PV | {"available_kw": 60, "rated_kva": 80, "max_kvar": 50}
"""Its reactive power pulls the transformer's voltage out of the tap changer's band."""


@pytest.mark.slow
def test_the_agents_block_the_steps_that_would_work_against_them():
    blocked, free = (
        among_agents(60, ABSORBING, changer={"delay_s": 5, "blocking": on}) for on in (True, False)
    )
    assert blocked.violations == free.violations == []
    assert blocked.taps["HV-LV"].operations == 0
    assert free.taps["HV-LV"].operations == -free.taps["HV-LV"].position > 0  # one way, and no hunting
    assert free.curtailed_kw > blocked.curtailed_kw + 5


@pytest.mark.slow
def test_a_block_leaves_the_helpful_steps_free_and_ends_with_its_cause():
    pv = PV | {"available_kw": 40, "max_kvar": 0}
    high = among_agents(60, pv, mains={"voltage_pu": 1.06}, changer={"delay_s": 5})
    assert (high.taps["HV-LV"].position, high.taps["HV-LV"].operations) == (4, 4)
    dusk = {"events": [{"at_s": 20, "device": "pv", "available_kw": 0}, *mains_at((20, 0.97))["events"]]}
    assert among_agents(90, ABSORBING, changer={"delay_s": 5}, scenario=dusk).taps["HV-LV"].position == -2


@pytest.mark.slow
def test_the_agents_heed_the_high_side_s_current_at_a_low_tap():
    load = {"id": "load", "bus": "LV", "kind": "load", "demand_kw": 120}
    found = among_agents(40, load, mains={"voltage_pu": 0.9}, changer={"delay_s": 1}, control={"limit": 1.0})
    assert found.taps["HV-LV"].position <= -7
    assert 0.9 < found.max_loading <= 1.0001
