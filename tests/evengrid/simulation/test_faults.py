"""Faults in the simulator. `python -m benchmarks.faults --seed N` tells the story of a failing seed."""

import pytest
from pytest import approx

from benchmarks.common import STEPPED_KW
from benchmarks.fault_schedule import Schedule
from evengrid.simulation.faults import FaultyWorld
from evengrid_agents.core import AgentCore
from evengrid_agents.laws.exact.law import ExactLaw
from evengrid_grid.model.scenario import Event
from tests.harness import example, state_at

LAWS = ["consensus", "exact"]


def settled(law):
    world = FaultyWorld(example(law=law))
    world.run_until(5)
    return world


def step_loads(world, loads_kw=STEPPED_KW):
    for bus, load_kw in loads_kw.items():
        world.disturbed().perform(Event(at_s=0, bus=bus, load_kw=load_kw))


@pytest.mark.parametrize("seed", [*range(60), 681])  # in 681 a limit moves in the middle of a solve
def test_random_schedules_keep_every_promise_under_the_exact_law(seed):
    outcome = Schedule(seed, "exact").play()
    assert not outcome.outside_limits
    assert not outcome.worse_by
    assert outcome.gap_after_healing < 1e-4


@pytest.mark.parametrize("seed", range(5))
def test_random_schedules_stay_within_limits_under_the_consensus_law(seed):
    assert not Schedule(seed, "consensus").play().outside_limits


def test_a_schedule_replays():
    stories = [], []
    for story in stories:
        Schedule(3, "exact", story.append).play()
    assert stories[0] == stories[1] != []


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
    assert world.plant.state().worst_loading < frozen.plant.state().worst_loading - 0.1
    assert world.snapshot().flows_kw[5] == approx(frozen.snapshot().flows_kw[5], abs=within_kw)


@pytest.mark.parametrize("law", LAWS)
def test_a_restarted_agent_takes_up_without_a_jump(law):
    world = settled(law)
    before_kw = world.plant.state().setpoints_kw
    world.restart("R15")
    for twentieth in range(100):
        assert state_at(world, 5 + twentieth / 20).setpoints_kw == approx(before_kw, abs=0.1)
    step_loads(world)
    assert state_at(world, 16).worst_loading == approx(0.828947, rel=1e-3)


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


def test_an_agent_whose_clock_went_back_is_heard_again():
    world = settled("exact")
    world.restart("R15")
    world.run_until(7)
    world.agents["R15"] = AgentCore(world.agents["R15"].config, ExactLaw, 7, run=2)
    step_loads(world)
    assert state_at(world, 15).worst_loading == approx(0.828947, rel=1e-4)
