"""The newton law on sites that never stand still."""

import pytest
from pytest import approx

import evengrid
from benchmarks.moving import SAFE, fixed_limits, score, worst_optimum
from benchmarks.moving_sites import CASES, Street, random_moving_site
from benchmarks.solve_log import LoggedWorld
from evengrid.simulation.faults import FaultyWorld
from evengrid.simulation.world import World
from evengrid_agents.laws.law import NoControl
from tests.agents.laws.newton.support import TellingWorld
from tests.harness import change
from tests.sites import BATTERY, CHARGER, LINE, MAINS, PV, farm, faults, two_buses

FORMING = {"forming": True, "droop_kw_per_hz": 10, "bus": "A"}


@pytest.mark.slow
@pytest.mark.parametrize("name", ["welders", "clouds", "no-export", "island-kettle"])
def test_it_is_as_safe_as_fixed_limits_and_serves_as_much_as_the_worst_moment_allows(name):
    site = CASES[name]().site()
    newton = score(site, end_s=70)
    assert (newton.outside <= SAFE, newton.dark_s) == (True, 0)
    assert newton.served_kw >= 0.97 * score(site, worst_optimum(site), end_s=70).served_kw > 0


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 19, 24, 28])
def test_random_moving_sites_keep_their_limits(seed):
    newton = score(random_moving_site(seed))
    assert (newton.outside <= SAFE, newton.dark_s) == (True, 0)


@pytest.mark.slow
def test_cars_that_all_plug_in_at_once_stay_under_their_ceilings():
    site = Street(6, span_m=30, fuse_a=63).with_chargers(11).with_all_plugging_in(12).site(is_slow=True)
    newton = score(site, start_s=10, end_s=40)
    assert newton.outside == 0
    assert newton.served_kw > 0.9 * score(site, fixed_limits(site), start_s=10, end_s=40).served_kw


def test_room_is_held_back_with_its_reason_and_given_back_within_a_minute():
    world = TellingWorld(two_buses(MAINS, CHARGER | {"demand_kw": 60}, load_kw=20))
    limited_kw = world.settled().devices["charger"].p_kw
    change(world, bus="B", load_kw=5)
    world.run_until(world.now_s + 30)
    assert world.point().devices["charger"].p_kw == approx(limited_kw, abs=0.2)
    held_back = "holds back up to 15.00 kW for the load at B, which has moved between 5.00 and 20.00 kW"
    assert f"B: {held_back}" in world.remarks
    assert held_back in world.agents["B"].status(world.now_s).why
    world.run_until(world.now_s + 25)
    assert world.point().devices["charger"].p_kw == approx(limited_kw - 15, abs=0.01)
    assert not world.agents["B"].status(world.now_s).held_back
    assert "B: holds no room back any more" in world.remarks


def test_the_recent_past_counts_by_the_scenario_s_clock():
    charger = CHARGER | {"demand_kw": 60}
    world = LoggedWorld(two_buses(MAINS, charger, load_kw=20, scenario={"speed_up": 60}))
    world.run_until(2)
    limited_kw = world.point().devices["charger"].p_kw
    change(world, bus="B", load_kw=5)
    world.run_until(5)
    assert world.point().devices["charger"].p_kw == approx(limited_kw - 15, abs=0.01)


@pytest.mark.slow
def test_the_reflex_ends_an_overload_before_any_message_has_been_to_the_root_and_back():
    world = TellingWorld(Street(8, span_m=20, fuse_a=100).with_chargers(11).site(), delay_ms=100)
    world.run_until(45)
    change(world, bus="house0", load_kw=25)
    assert world.point().max_loading > 1.2
    world.run_until(46.2)
    assert world.point().violations == []
    assert any("gravely violated" in each for each in world.remarks)
    world.run_until(80)
    assert world.point().max_loading == approx(0.9, abs=0.005)


def test_a_device_that_is_off_holds_a_ceiling_for_its_return_and_the_agents_rest():
    world = TellingWorld(two_buses(MAINS, CHARGER | {"demand_kw": 60, "rated_kw": 60}, load_kw=20))
    change(world, device="charger", online=False)
    world.settled()
    change(world, device="charger", online=True)
    assert -40 < world.point().devices["charger"].p_kw < -30
    assert world.point().max_loading < 0.9


def test_a_limit_that_is_set_while_others_bind_is_kept_at_once():
    world = TellingWorld(farm())
    world.settled()
    change(world, device="mains", max_export_kw=30)
    world.run_until(world.now_s + 1)
    assert world.point().devices["mains"].p_kw == approx(-30, abs=0.05)


@pytest.mark.slow
def test_an_absurd_demand_gets_what_a_large_one_does():
    def served_kw(demand_kw):
        world = TellingWorld(farm())
        world.settled()
        change(world, device="chargers", demand_kw=demand_kw)
        world.run_until(world.now_s + 60)
        assert world.point().violations == []
        return world.point().devices["chargers"].p_kw

    assert served_kw(1e9) == approx(served_kw(200), abs=0.05)


def test_fixed_margins_hold_under_the_agents_as_in_solve():
    control = {"voltage_margin_pu": 0.005, "mains_margin_kw": 3}
    site = two_buses(MAINS | {"max_export_kw": 20}, PV, control=control)
    point = TellingWorld(site).settled()
    assert point.devices["mains"].p_kw == approx(-17, abs=0.01)
    assert point.devices["pv"].p_kw == approx(evengrid.solve(site).devices["pv"].p_kw, abs=0.01)


def test_an_island_is_ready_for_the_step_to_the_fallback_behind_a_silent_bus():
    """The PV behind the dead agent drops to nothing, while the charger has been counting on it."""
    store = BATTERY | FORMING | {"capacity_kwh": 1000}
    pv = PV | {"available_kw": 18, "fallback_kw": 0}
    world = FaultyWorld(two_buses(store, CHARGER | {"bus": "A", "floor_kw": 0}, pv, line=LINE))
    world.run_until(10)
    assert world.plant.equipment.by_id["charger"].delivered.p_kw == approx(-22)
    world.kill("B")
    world.run_until(40)
    assert [each for each in faults(world.plant) if each.startswith("dark")] == []
    assert world.plant.equipment.by_id["pv"].delivered.p_kw == 0


@pytest.mark.slow
def test_without_control_a_moving_site_sends_only_heartbeats():
    site = CASES["clouds"]().site()
    world = World(site, law=NoControl)
    world.run_until(5)
    before = world.messages
    world.run_until(15)
    assert world.messages - before == 10 * 2 * len(site.lines)


@pytest.mark.slow
def test_a_roof_that_the_sun_reaches_late_gets_its_share():
    site = Street(8, span_m=10, fuse_a=80).with_pv(10).site()
    world = TellingWorld(site)
    roofs = [each.id for each in site.devices if each.role == "pv"]
    for roof in roofs:
        change(world, device=roof, available_kw=2)
    world.run_until(60)
    for roof in roofs:
        change(world, device=roof, available_kw=9.5, ramp_s=2)
        world.run_until(world.now_s + 0.6)
    world.run_until(85)
    outputs_kw = [world.point().devices[roof].p_kw for roof in roofs]
    assert max(outputs_kw) - min(outputs_kw) < 0.05 * 9.5 < 9.5 - max(outputs_kw)


def test_a_curtailed_roof_is_at_its_optimum_a_minute_after_the_sun_has_come_out():
    site = Street(1, span_m=10, fuse_a=20).with_pv(30).site()
    world = TellingWorld(site)
    (roof,) = (each.id for each in site.devices if each.role == "pv")
    world.run_until(60)
    optimum_kw = world.point().devices[roof].p_kw
    change(world, device=roof, available_kw=2)
    world.run_until(120)
    change(world, device=roof, available_kw=20)
    world.run_until(180)
    assert world.point().devices[roof].p_kw == approx(optimum_kw, abs=0.005)


@pytest.mark.slow
def test_a_stage_of_a_slow_solve_does_not_pull_devices_back_to_where_the_solve_found_them():
    island = random_moving_site(67)
    newton = score(island, end_s=75, sample_s=0.5)
    assert newton.dark_s == 0
    assert newton.served_kw > score(island, fixed_limits(island), end_s=75, sample_s=0.5).served_kw
