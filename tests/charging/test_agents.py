"""The queue among the agents, in virtual time."""

import pytest
from pytest import approx

import evengrid
from evengrid.simulation.faults import FaultyWorld
from evengrid.simulation.world import World
from tests.charging.support import KW_PER_A, pausing_loads, van, yard
from tests.harness import change

pytestmark = pytest.mark.filterwarnings("ignore:without r0_ohm")


def offers_a(world):
    return [each.charging.offered_a for each in world.plant.snapshot().devices if each.charging]


def plugged_in(site, *kwh):
    world = FaultyWorld(site)
    world.run_until(2)
    for bay, each in enumerate(kwh):
        change(world, device=f"bay-{bay}", plugged=True, kwh=each, stay_h=4)
    world.run_until(5)
    return world


@pytest.mark.slow
def test_the_agents_fill_the_depot_within_its_limits():
    world = World(evengrid.read_grid("depot"))
    asked_a = set()
    while world.now_s < 211:
        world.run_until(world.now_s + 0.1)
        asked_a |= {each.asked.current_a for each in world.plant.equipment.by_id.values()}
    world.catch_up()
    sessions = [each.charging.session for each in world.plant.snapshot().devices[1:]]
    assert [(each.plugged, each.remaining_kwh) for each in sessions] == [(False, 0)] * 24
    assert max(each.pauses for each in sessions) <= 4 and min(asked_a - {None, 0}) >= 6
    assert world.plant.totals.peak.loading < 0.905 and world.plant.ac_totals().beyond_limits_s == 0


def test_the_least_slack_charges_first_and_a_shortfall_is_named_at_once():
    world = plugged_in(yard(import_kw=17, start="02:00"), 20, 40, 2)
    assert offers_a(world) == approx([8.4, 16, 0], abs=0.11)
    assert not world.agents["yard"].status(5).short_kwh
    change(world, device="bay-2", kwh=20)
    world.run_until(7)
    status = world.agents["yard"].status(7)
    # They want 80 kWh, and 4 h of 17 kW less the losses bring 67.7.
    assert status.short_kwh == approx({"bay-0": 3.1, "bay-1": 6.2, "bay-2": 3.1}, abs=0.2)
    assert "bay-1 will be 6 kWh short at 06:00" in status.why


def test_the_room_of_a_car_that_takes_less_goes_to_another(monkeypatch):
    world = plugged_in(yard(import_kw=15.4), 40, 20)
    assert offers_a(world)[:2] == approx([16, 6], abs=0.3)
    # A real car does not say what it takes.
    car = world.plant.equipment.by_id["bay-0"]
    monkeypatch.setattr(car, "_asked_kw", lambda own=car._asked_kw: max(own(), -21 * KW_PER_A))
    change(world, device="bay-0", kwh=40)
    world.run_until(45)
    assert offers_a(world)[:2] == approx([8, 14.1], abs=0.2)


@pytest.mark.parametrize("fault", ["main", "broker"])
def test_chargers_keep_the_limits_through_a_fault_and_go_on_after_it(fault):
    world = plugged_in(yard(bays=6, fuse_a=30), 40, 30, 20, 10)
    before_a = offers_a(world)
    world.broker_down = fault == "broker"
    if not world.broker_down:
        world.kill(fault)
    world.run_until(25)
    assert offers_a(world) == [6.7] * 4 + [0] * 2
    world.heal()
    world.run_until(35)
    assert offers_a(world)[0] > 8 and sum(offers_a(world)) == approx(sum(before_a), abs=0.3)
    assert world.plant.totals.peak.loading < 1


def test_pausing_loads_take_turns():
    world = World(pausing_loads(speed_up=1800))
    world.run_until(3)
    assert sum(each.p_kw < 0 for each in world.plant.snapshot().devices) == 5
    world.run_until(24)
    backlogs_kwh = [each.deferred_kwh for each in world.plant.snapshot().devices[1:]]
    assert max(backlogs_kwh) < 1.5 * min(backlogs_kwh) and world.plant.summary().max_loading <= 0.9


def test_a_saved_run_keeps_its_sessions(tmp_path):
    run = evengrid.simulate(yard([van(0, 40, phases=1)], bays=1, import_kw=3, speed_up=600), duration_s=2)
    assert not run.violations
    evengrid.write_run(run, tmp_path / "run")
    saved, played = (each.frames[-1].plant.devices[1] for each in (evengrid.read_run(tmp_path / "run"), run))
    assert saved.asked.current_a == 12.9 and saved.charging.session.departure == "22:00"
    assert saved.charging.session.delivered_kwh == approx(played.charging.session.delivered_kwh)


def test_a_charger_that_ignores_its_limit_is_made_room_for(monkeypatch):
    world = plugged_in(yard(import_kw=17), 5, 40, 30)
    assert offers_a(world)[0] == 0
    deaf = world.plant.equipment.by_id["bay-0"]
    monkeypatch.setattr(deaf, "_asked_kw", lambda: deaf.offer.min_kw)
    change(world, device="bay-0", kwh=5)
    world.run_until(12)
    assert offers_a(world) == approx([0, 8.4, 0], abs=0.11)
    assert 16 < world.plant.snapshot().devices[0].p_kw <= 17
