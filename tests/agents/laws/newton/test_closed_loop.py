"""The newton law's agents with the AC plant, while all are in touch."""

from itertools import pairwise

import msgspec
import pytest
from msgspec.structs import replace
from pytest import approx

import evengrid
from benchmarks.site_quality import Quality, quality_of
from benchmarks.solve_log import LoggedWorld, made_rough
from evengrid.solving.optimum import optimum_at
from evengrid_broker.protocol.messages import Link, Meter
from evengrid_grid.network import Network
from evengrid_grid.newton import barrier
from evengrid_grid.random_grids import random_site
from tests.agents.laws.newton.support import TellingWorld, powers, with_devices
from tests.harness import change
from tests.sites import BATTERY, CHARGER, MAINS, PV, farm, two_buses


def best_now(world):
    return optimum_at(Network(world.grid), world.snapshot())


def test_the_farm_reaches_the_optimum_in_one_solve_and_says_why():
    world = TellingWorld(farm())
    point = world.settled()
    assert powers(point) == approx(powers(evengrid.solve(farm())), abs=0.005)
    assert (point.violations, len(world.solves)) == ([], 1)
    assert "board: line street-board binds at a loading of 1.0000" in world.remarks
    assert world.agents["shed"].status(world.now_s).why == [
        "the voltage at shed binds at 1.1000 pu",
        "shed-roof curtails 4.61 kW and absorbs 17.00 kvar for the voltage at shed and line street-board",
    ]


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(24))
def test_the_agents_come_to_rest_where_solve_does(seed):
    site = random_site(seed, 12)
    world = TellingWorld(site)
    ours = quality_of(world.settled())
    best = quality_of(evengrid.solve(site))
    assert ours.is_as_good_as(best)
    assert best.is_as_good_as(ours)


@pytest.mark.slow
def test_with_nothing_violated_every_device_has_its_wish_and_nobody_iterates():
    world = TellingWorld(farm())
    world.settled()
    change(world, device="barn-roof", available_kw=10)
    world.run_until(world.now_s + 55)
    assert world.settled().redispatch_kw == 0
    assert "shed: no limit binds here any more, and no device yields" in world.remarks
    iterations = sum(each.iterations for each in world.solves.values())
    change(world, device="barn-roof", available_kw=20, ramp_s=5)
    world.run_until(world.now_s + 60)
    assert sum(each.iterations for each in world.solves.values()) == iterations
    assert world.point().devices["barn-roof"].p_kw == 20
    before = world.messages
    world.run_until(world.now_s + 10)
    assert world.messages - before == 10 * 2 * len(world.grid.lines)


class ShadedWorld(TellingWorld):
    """Its inverters, like real ones, tell only what they deliver and what was asked."""

    def _send(self, sender, receiver, message):
        if isinstance(message, Meter):
            hidden = {"wish_kw": 0.0, "max_kw": 0.0, "setpoint_kw": 0.0}
            devices = {
                name: replace(each, **hidden) if each.kind == "pv" else each
                for name, each in message.ac.devices.items()
            }
            ac = replace(message.ac, devices=devices, load_kvar=1e6)
            message = replace(message, ac=ac, load_kw=1e6, output_kw=1e6)
        super()._send(sender, receiver, message)


def test_it_needs_no_word_of_the_sun_and_raises_a_ceiling_in_steps():
    pv = PV | {"available_kw": 10, "max_kvar": 0}
    battery = BATTERY | {"min_kw": -30, "rated_kva": 30}
    world = ShadedWorld(two_buses(MAINS | {"max_export_kw": 5}, pv, battery))
    assert world.settled().devices["mains"].p_kw == approx(-5, abs=0.01)
    world.orders.clear()
    change(world, device="pv", available_kw=30)
    world.run_until(world.now_s + 20)
    assert world.settled().devices["pv"].p_kw == 30
    assert world.point().devices["mains"].p_kw == approx(-5, abs=0.01)
    asked = [each.devices["pv"] for each in world.orders if "pv" in each.devices]
    ceilings_kw = sorted({round(each.p_kw, 1) for each in asked})
    assert ceilings_kw[:4] == [10, 11.2, 14.8, 25.6]


def test_wrong_cable_data_and_late_meters_cost_only_a_few_more_solves():
    world = TellingWorld(farm(), impedance_error=0.3, meter_skew_s=0.8)
    point = world.settled()
    assert point.violations == []
    assert point.cost_per_h == approx(best_now(world).cost_per_h, rel=0.01)
    assert 1 < len(world.solves) < 10


def test_a_meter_that_is_late_does_not_have_a_dispatch_made_twice():
    world = TellingWorld(farm())
    world._meter_late_s["board"] = 1.0
    lowest = 2.0
    while world.now_s < 6:
        world.run_until(world.now_s + 0.05)
        lowest = min(lowest, world.point().max_loading)
    assert lowest > 0.999


@pytest.mark.slow
def test_slow_devices_are_waited_for():
    world = TellingWorld(with_devices(farm(), response_s=4))
    assert world.settled().violations == []
    assert world.plant.totals.lowest.voltage_pu >= 1.03
    assert world.point().cost_per_h == approx(9.11, abs=0.03)
    assert len(world.solves) < 6


@pytest.mark.slow
def test_under_all_troubles_at_once_the_limits_hold_and_it_does_not_hunt():
    world = LoggedWorld(made_rough(farm(), 0))
    world.run_until(80)
    solves = len(world.solves)
    costs = []
    for t_s in range(80, 121, 2):
        world.run_until(t_s)
        assert quality_of(world.point()).keeps_limits_like(Quality(loading=1, excess_pu=0, cost=0))
        costs.append(world.point().cost_per_h)
    assert max(costs) < 1.2 * 9.11
    # The cost falls as the averages grow surer. Hunting would raise it again.
    assert sum(max(later - earlier, 0) for earlier, later in pairwise(costs)) < 0.6
    assert len(world.solves) <= solves + 2


def test_a_device_that_ignores_its_set_points_is_planned_round_until_it_obeys(monkeypatch):
    world = TellingWorld(two_buses(MAINS | {"max_export_kw": 10}, PV | {"max_kvar": 0}, BATTERY))
    battery = world.plant.equipment.by_id["battery"]
    with monkeypatch.context() as patch:
        patch.setattr(battery, "_asked_kw", lambda: 0.0)
        world.run_until(15)
        assert world.point().violations == []
        assert world.point().devices["pv"].p_kw == approx(10, abs=0.2)
    change(world, device="battery", soc=0.5)
    assert world.settled().devices["pv"].p_kw == approx(20, abs=0.2)


def test_over_slow_links_the_envelope_goes_ahead_of_the_optimum():
    world = TellingWorld(farm(), delay_ms=50)
    world.settled()
    change(world, bus="dairy", load_kw=2)
    assert world.point().violations
    while world.point().violations:
        world.run_until(world.now_s + 0.05)
    solve = list(world.solves.values())[-1]
    assert (solve.verdict, solve.iterations <= 2) == ("", True)
    world.run_until(world.now_s + 55)
    assert world.settled().cost_per_h == approx(best_now(world).cost_per_h, rel=0.002)


def test_over_slow_links_a_safe_iterate_goes_ahead_where_no_ceiling_helps():
    battery = BATTERY | {"max_kw": 25, "rated_kva": 25}  # enough to reach the limit, or no iterate is safe
    world = TellingWorld(two_buses(MAINS, battery, load_kw=61), delay_ms=50)
    world.settled()
    change(world, bus="B", load_kw=71)
    assert world.point().violations
    while world.point().violations:
        world.run_until(world.now_s + 0.05)
    solve = list(world.solves.values())[-1]
    assert (solve.verdict, solve.applied_after <= 3) == ("", True)


def test_a_battery_that_is_let_go_does_not_overload_the_line_with_its_new_wish():
    site = two_buses(
        MAINS | {"max_export_kw": 25},
        PV | {"max_kvar": 0},
        BATTERY | {"capacity_kwh": 40},
        scenario={"speed_up": 360},
    )
    world = LoggedWorld(site)
    world.run_until(5)
    change(world, device="pv", available_kw=24)
    while world.now_s < 8:
        world.run_until(world.now_s + 0.01)
        assert world.point().violations == []
    assert world.point().devices["battery"].wish_kw == 10


def test_what_stays_violated_is_told_once_and_the_agents_come_to_rest():
    world = TellingWorld(two_buses(MAINS, CHARGER, load_kw=70))
    assert world.settled().devices["charger"].p_kw == -4
    logged = [each for each in world.remarks if "nothing more can be done" in each]
    loading = world.point().max_loading
    assert logged == [
        f"B: line A-B stays at a loading of {loading:.4f}, OVERLOADED, and nothing more can be done"
    ]


def test_a_solve_that_fails_moves_nothing_is_told_and_is_tried_again(monkeypatch):
    world = TellingWorld(farm())
    with monkeypatch.context() as patch:
        patch.setattr(barrier, "MOST_STEPS", 3)
        world.run_until(3)
    assert world.point().redispatch_kw == 0
    assert "did NOT CONVERGE" in world.agents["street"].status(3).why[0]
    world.run_until(7)
    assert world.point().violations == []


@pytest.mark.slow
def test_a_large_site_with_pv_on_its_rating_takes_one_solve_in_messages_of_a_bounded_size():
    class Measuring(TellingWorld):
        largest = 0

        def _send(self, sender, receiver, message):
            if isinstance(message, Link):
                self.largest = max(self.largest, len(msgspec.json.encode(message)))
            super()._send(sender, receiver, message)

    world = Measuring(random_site(170, 200))
    world.run_until(16)
    assert [each.verdict for each in world.solves.values()] == ["iterate"]
    assert 500 < world.largest < 1600
