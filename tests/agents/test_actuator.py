"""Devices that do not take their set-points."""

import pytest
from pytest import approx

from evengrid.simulation.faults import FaultyWorld
from evengrid.simulation.world import PLANT
from evengrid_agents.actuator import SetPointTracking
from evengrid_agents.journal import Journal
from evengrid_broker.protocol.messages import Inverter
from evengrid_grid.schema.building import build_grid
from tests.harness import change, example, state_at, supplier


def star(law):
    """After the step to 90 kW, C-L is overloaded. A and B can end that; if A is stuck, B must do it alone."""
    buses = [{"id": bus, "supplier": supplier(20, max_kw=60)} for bus in "ABC"] + [{"id": "L", "load_kw": 60}]
    ratings_kw = {"A": 50, "B": 50, "C": 25}
    lines = [
        {"from": bus, "to": "L", "capacity_kw": kw, "coupling_kw": 900} for bus, kw in ratings_kw.items()
    ]
    return build_grid({"buses": buses, "lines": lines, "control": {"law": law}})


def log_entries(world, bus, journal, until_s):
    entries = []
    while world.now_s < until_s:
        world.run_until(world.now_s + 0.1)
        entries += journal.entries(world.now_s, world.agents[bus].status(world.now_s))
    return entries


@pytest.mark.slow
@pytest.mark.parametrize("law", ["exact", "consensus", "secondary"])
def test_an_agent_whose_set_points_are_denied_says_so_and_reports_no_success(law):
    world = FaultyWorld(star(law))
    journal = Journal(world.agents["A"].config)
    log_entries(world, "A", journal, 10)
    held_kw = world.plant.summary().setpoints_kw["A"]
    world.cut.add(("A", PLANT))
    change(world, bus="L", load_kw=90)
    (entry,) = log_entries(world, "A", journal, 25)
    assert (entry.event, entry.alarming) == ("device_stuck", True)
    assert f"stays at {held_kw:.2f} kW" in entry.text
    assert entry.text.endswith("evengrid/grid/setpoint/A")
    assert [world.agents[bus].status(25).device_stuck for bus in "ABC"] == [True, False, False]
    assert world.plant.summary().worst_loading < 0.95

    world.heal()
    assert log_entries(world, "A", journal, 40)[0].event == "device_back"
    assert not world.agents["A"].status(40).device_stuck
    change(world, bus="A", load_kw=10)
    assert state_at(world, 45).setpoints_kw["A"] > held_kw + 1


def test_the_others_find_the_optimum_round_a_stuck_device_and_again_with_it():
    world = FaultyWorld(star("exact"))
    assert state_at(world, 2).setpoints_kw == approx({"A": 24, "B": 24, "C": 12})
    world.cut.add(("A", PLANT))
    change(world, bus="L", load_kw=90)
    state = state_at(world, 8)
    assert state.setpoints_kw == approx({"A": 24, "B": 44, "C": 22})
    assert state.frequency_hz == approx(50, abs=1e-4)
    world.heal()
    assert state_at(world, 11).setpoints_kw == approx({"A": 36, "B": 36, "C": 18})


@pytest.mark.parametrize("outage_s", [1, 2, 2.9, 3.5, 8])
def test_a_broker_outage_is_not_blamed_on_the_device(outage_s):
    world = FaultyWorld(star("exact"))
    world.run_until(2)
    world.cut.add(("A", PLANT))
    change(world, bus="L", load_kw=90)
    world.run_until(2.2)
    world.broker_down = True
    world.run_until(2.2 + outage_s)
    world.heal()
    events = [entry.event for entry in log_entries(world, "A", Journal(world.agents["A"].config), 20)]
    assert "device_stuck" not in events
    assert world.plant.summary().setpoints_kw["A"] == approx(36)


@pytest.mark.slow
@pytest.mark.parametrize("delay_ms", [2500, 5000])
def test_set_points_that_are_only_very_late_still_reach_the_optimum_and_stay_there(delay_ms):
    world = FaultyWorld(example("stall", law="exact", network={"delay_ms": delay_ms}))
    assert [state_at(world, t_s).worst_loading for t_s in range(300, 400, 5)] == approx([0.45] * 20)


def stuck_at_each_second(readings, asked_kw=30.0):
    tracking = SetPointTracking(FaultyWorld(star("exact")).agents["A"].config)
    verdicts = []
    for second, (setpoint_kw, max_kw) in enumerate(readings):
        inverter = Inverter(setpoint_kw, min_kw=0.0, max_kw=max_kw, droop_kw_per_hz=1.0)
        tracking.read(second, inverter, tracking.test_kw if tracking.stuck else asked_kw)
        verdicts.append(tracking.stuck)
    return verdicts


def test_a_device_that_rounds_or_is_slow_is_not_stuck():
    assert not any(stuck_at_each_second([(30.2, 40)] * 9))
    assert not any(stuck_at_each_second([(10 + second / 2, 40) for second in range(9)]))


def test_a_limit_that_drags_a_stuck_device_along_does_not_clear_it():
    readings = [(35, 40)] * 4 + [(max_kw, max_kw) for max_kw in (30, 10, 0, 0, 10, 30)] + [(35, 40)] * 2
    assert stuck_at_each_second(readings) == [False] * 3 + [True] * 9
