"""The newton law in islands, and on the way to and from the mains."""

import pytest
from pytest import approx

import evengrid
from benchmarks.solve_log import LoggedWorld
from evengrid_grid.random_grids import random_site
from tests.agents.laws.newton.support import TellingWorld, powers
from tests.harness import change
from tests.sites import BATTERY, CHARGER, GENERATOR, LINE, PV, farm, faults, two_buses

FORMING = {"forming": True, "droop_kw_per_hz": 10}


def test_at_night_the_battery_takes_over_without_a_break_and_hands_back():
    world = TellingWorld(farm(night=True, battery=FORMING))
    world.settled()
    change(world, device="mains", online=False)
    assert world.point().frequency_offset_hz < -1
    assert world.settled().frequency_offset_hz == approx(0, abs=0.002)
    change(world, device="mains", online=True)
    assert world.settled().redispatch_kw == 0
    assert faults(world.plant) == []


@pytest.mark.slow
def test_at_noon_the_island_starts_again_and_its_pv_comes_back_in_steps():
    world = TellingWorld(farm(battery=FORMING))
    on_mains = powers(world.settled())
    change(world, device="mains", online=False)
    island = world.settled()
    assert (island.violations, island.frequency_offset_hz) == ([], approx(0, abs=0.002))
    assert island.devices["battery"].p_kw == approx(-14.25, abs=0.3)
    assert sum(text.startswith("dark") for text in faults(world.plant)) == 1
    change(world, device="mains", online=True)
    assert world.settled().cost_per_h == approx(9.11, abs=0.02)
    assert world.point().devices["battery"].p_kw == on_mains["battery"]


@pytest.mark.slow
def test_an_island_that_needs_its_pv_to_start_gets_it():
    site = two_buses(BATTERY | FORMING | {"bus": "A"}, PV | {"available_kw": 40}, load_kw=17)
    world = TellingWorld(site)
    assert world.point().dark
    world.run_until(30)
    assert world.point().violations == evengrid.solve(site).violations == []


def test_pv_that_does_not_come_cannot_take_an_island_down():
    """After a black start at night, the chargers must not count on a sun that nobody has seen."""
    pv = PV | {"available_kw": 0, "rated_kva": 200}
    world = TellingWorld(two_buses(BATTERY | FORMING | {"bus": "A"}, pv, CHARGER, load_kw=2))
    world.run_until(30)
    assert [each.text for each in world.plant.notices if each.text.startswith("dark")] == []
    assert world.point().devices["battery"].p_kw == approx(9.4, abs=0.02)


def test_several_forming_devices_are_steered_round_a_weak_line():
    generators = [GENERATOR | FORMING | {"id": bus, "bus": bus, "schedule_kw": 15} for bus in "AB"]
    site = two_buses(*generators, line=LINE | {"max_a": 15}, load_kw=36, load_kvar=10)
    point = TellingWorld(site).settled()
    assert evengrid.solve(site).uncontrolled.max_loading > 1.7
    assert (point.max_loading, point.frequency_offset_hz) == approx((0.9, 0), abs=1e-3)


@pytest.mark.slow
def test_set_points_that_arrive_at_different_times_do_not_collapse_a_weak_island():
    world = TellingWorld(random_site(286, 30))
    assert world.settled().violations == faults(world.plant) == []


@pytest.mark.slow
def test_a_battery_that_fills_slows_down_in_time():
    battery = BATTERY | FORMING | {"bus": "A", "soc": 0.9}
    world = LoggedWorld(two_buses(battery, PV | {"available_kw": 12}, load_kw=4, scenario={"speed_up": 60}))
    world.run_until(40)
    assert faults(world.plant) == []
    assert world.point().devices["battery"].soc == approx(0.98, abs=0.002)
    assert world.point().devices["pv"].p_kw == approx(4, abs=0.2)
