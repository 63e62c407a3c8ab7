"""Faults in the simulator. `python -m benchmarks.faults --seed N` tells the story of a failing seed."""

import pytest
from pytest import approx

from benchmarks.common import BEFORE_KW, STEPPED_KW
from benchmarks.fault_schedule import Schedule
from evengrid.simulation.faults import FaultyWorld
from evengrid_broker.protocol.messages import SetPoint
from evengrid_grid.schema.building import build_grid
from evengrid_grid.schema.scenario import Event
from evengrid_grid.schema.steady_state import steady_state
from evengrid_plant.observing import grid_at
from tests.harness import change, example, state_at, supplier

LAWS = ["consensus", "exact"]


def settled(law):
    world = FaultyWorld(example(law=law))
    world.run_until(5)
    return world


def step_loads(world, loads_kw=STEPPED_KW):
    for bus, load_kw in loads_kw.items():
        change(world, bus=bus, load_kw=load_kw)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(60))
def test_random_schedules_keep_every_promise_under_the_exact_law(seed):
    outcome = Schedule(seed, "exact").play()
    assert not outcome.outside_limits
    assert not outcome.worse_by
    assert outcome.gap_after_healing < 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("seed", [171, 564, 611, 632])
def test_the_schedules_that_split_a_solve_stay_within_the_documented_bound(seed):
    """All those of the first 1,000 that end worse than frozen set-points; see docs/performance.md."""
    outcome = Schedule(seed, "exact").play()
    assert not outcome.outside_limits
    assert 0 < max(outcome.worse_by) <= 0.14
    assert outcome.gap_after_healing < 1e-4


def star_just_after_a_step():
    """Droop shares the step ideally. If A misses the dispatch and C takes it, C carries too much."""
    buses = [
        {"id": "A", "supplier": supplier(20)},
        {"id": "C", "supplier": supplier(10)},
        {"id": "L", "load_kw": 30},
    ]
    lines = [
        {"from": bus, "to": "L", "capacity_kw": kw, "coupling_kw": 900} for bus, kw in (("A", 40), ("C", 20))
    ]
    world = FaultyWorld(build_grid({"buses": buses, "lines": lines, "control": {"law": "exact"}}))
    world.run_until(2)
    change(world, bus="L", load_kw=42)
    return world


@pytest.mark.slow
def test_a_fault_that_splits_a_dispatch_leaves_no_worse_than_the_mix_of_old_and_new():
    undisturbed = star_just_after_a_step()
    old_kw = undisturbed.plant.summary().setpoints_kw
    new_kw = state_at(undisturbed, 3).setpoints_kw
    grid = grid_at(undisturbed.grid, undisturbed.snapshot())
    mix_kw = new_kw | {"A": old_kw["A"]}
    frozen, mixed, best = (steady_state(grid, each).worst_loading for each in (old_kw, mix_kw, new_kw))
    assert (frozen, mixed) == approx((14 / 20, (14 + 8 / 3) / 20))
    splits = 0
    for millisecond in range(15):  # the link fails at every moment of the solve in turn
        world = star_just_after_a_step()
        world.run_until(2 + millisecond / 1000)
        world.cut.update([("A", "L"), ("L", "A")])
        state = state_at(world, 16)
        if state.worst_loading > frozen + 1e-3:
            splits += 1
            assert state.setpoints_kw["A"] == approx(old_kw["A"])
            assert sum(state.setpoints_kw.values()) == approx(sum(mix_kw.values()), abs=1e-3)
            assert state.worst_loading <= mixed + 1e-3
        world.heal()
        assert state_at(world, 22).worst_loading == approx(best, abs=1e-4)
    assert 1 <= splits <= 2  # after A's last report has left, and before its dispatch has


@pytest.mark.parametrize("seed", range(5))
def test_random_schedules_stay_within_limits_under_the_consensus_law(seed):
    assert not Schedule(seed, "consensus").play().outside_limits


def test_a_schedule_replays():
    stories = [], []
    for story in stories:
        Schedule(3, "exact", story.append).play()
    assert stories[0] == stories[1] != []


@pytest.mark.slow
@pytest.mark.parametrize(("law", "within_kw"), [("exact", 1e-3), ("consensus", 0.15)])
def test_a_part_optimises_itself_and_leaves_its_boundary_alone(law, within_kw):
    world = settled(law)
    frozen = settled(law)
    world.kill("R7")
    frozen.broker_down = True
    for each in (world, frozen):
        each.run_until(9)
        step_loads(each)
        each.run_until(25)
    assert world.agents["R6"].neighbours["R7"].contact == "silent"
    assert world.plant.summary().worst_loading < frozen.plant.summary().worst_loading - 0.1
    assert world.snapshot().flows_kw[5] == approx(frozen.snapshot().flows_kw[5], abs=within_kw)


@pytest.mark.slow
@pytest.mark.parametrize("law", LAWS)
def test_a_restarted_agent_takes_up_without_a_jump(law):
    world = settled(law)
    before_kw = world.plant.summary().setpoints_kw
    world.restart("R15")
    for twentieth in range(100):
        assert state_at(world, 5 + twentieth / 20).setpoints_kw == approx(before_kw, abs=0.1)
    step_loads(world)
    assert state_at(world, 16).worst_loading == approx(0.828947, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("fault", ["neighbour", "broker"])
def test_stale_data_winds_up_no_integrator(fault):
    world = settled("consensus")
    step_loads(world)
    world.run_until(5.2)
    if fault == "broker":
        world.broker_down = True
    else:
        world.freeze("R14")
    world.run_until(5.8)
    held_kw = world.agents["R15"].status(5.8).setpoint_kw
    world.run_until(7.5)
    assert 20 < held_kw == world.agents["R15"].status(7.5).setpoint_kw


@pytest.mark.slow
@pytest.mark.parametrize("law", LAWS)
def test_beta_is_learnt_again_when_suppliers_leave(law):
    world = settled(law)
    heard = world.agents["R6"].neighbours["R7"]
    for online in (False, True):
        for bus in ("R17", "R18"):
            world.disturbed().perform(Event(at_s=0, bus=bus, online=online))
        world.run_until(world.now_s + 1)
        assert heard.last.beta == online


def test_each_island_gets_its_own_optimum():
    world = FaultyWorld(example("stall", law="exact"))
    step_loads(world, {"C": 45, "E": 33})
    world.disturbed().perform(Event(at_s=0, line=("B", "D"), closed=False))
    state = state_at(world, 5)
    assert state.setpoints_kw == approx({"A": 29, "B": 16, "D": 33})
    assert world.snapshot().frequencies_hz == approx([50] * 5)


@pytest.mark.slow
@pytest.mark.parametrize("law", LAWS)
@pytest.mark.parametrize("earlier_run", [2, 50_000], ids=["set back", "the same"])
def test_agents_that_all_restart_with_an_earlier_clock_are_obeyed_again(law, earlier_run):
    world = FaultyWorld(example(law=law))
    for bus in world.agents:
        world.restart(bus, run=50_000)
    for until_s, loads_kw in ((4, BEFORE_KW), (8, STEPPED_KW), (12, BEFORE_KW)):
        step_loads(world, loads_kw)
        world.run_until(until_s)
    for bus in world.agents:
        world.kill(bus)
    world.run_until(13)
    for bus in world.agents:
        world.restart(bus, run=earlier_run)
    step_loads(world)
    assert state_at(world, 20).worst_loading == approx(0.828947, rel=1e-3)
    assert not any(agent.status(20).device_stuck for agent in world.agents.values())
    step_loads(world, BEFORE_KW)
    assert state_at(world, 28).worst_loading == approx(0.657895, rel=1e-3)


def test_one_agent_whose_clock_went_back_is_heard_again():
    world = settled("exact")
    world.restart("R15")
    world.run_until(7)
    world.restart("R15", run=2)
    step_loads(world)
    assert state_at(world, 15).worst_loading == approx(0.828947, rel=1e-4)


def test_a_replayed_set_point_moves_nothing_and_restarts_no_agent():
    world = settled("exact")
    before_kw = world.plant.summary().setpoints_kw
    assert not world.disturbed().take_setpoint("R15", SetPoint(v=1, run=1, seq=1, setpoint_kw=0.0))
    assert state_at(world, 8).setpoints_kw == before_kw
    assert world.agents["R14"].neighbours["R15"].last.run == 1


def test_a_lone_bus_that_goes_dark_is_simulated_on():
    world = FaultyWorld(build_grid({"buses": [{"id": "A", "load_kw": 5, "supplier": supplier(5)}]}))
    change(world, bus="A", online=False)
    assert state_at(world, 5).dark == ["A"]
