"""The paper's law and its secondary variant, simulated with the production cores."""

import subprocess
import sys

import pytest
from pytest import approx

from evengrid.configuring.agent_configs import agent_configs
from evengrid.configuring.settings import with_settings
from evengrid.simulation.world import World
from evengrid_agents.config import config_text
from evengrid_agents.journal import Journal
from evengrid_agents.laws.consensus import consensus_terms
from evengrid_agents.laws.law import LocalView
from evengrid_broker.protocol.messages import Inverter, Meter, Sums
from evengrid_grid.files.grid_file import grid_data
from evengrid_grid.minimax.solution import solve_grid
from evengrid_grid.network import Network
from evengrid_grid.random_grids import random_feeder
from evengrid_grid.schema.building import build_grid
from tests.harness import example, state_at, supplier


@pytest.mark.parametrize(
    ("others", "limit", "case", "rate"),
    [
        (Sums(0.9, 2, 0.9, 2, 0.0), None, "6.5a", -40 * (0.6 - 0.5)),
        (Sums(1.2, 2, 0.4, 1, 0.8), None, "6.5b", -40 * (0.6 - 0.5) - 10 * (0.5 - 0.8)),
        (Sums(1.2, 2, 0.4, 1, 0.8), "max", "6.5b", -1),
        (Sums(1.2, 2, 0.4, 1, 0.8), "min", "6.5c", 0),
        (Sums(1.8, 2, 0.9, 1, 0.9), "min", "6.5b", -40 * (0.6 - 0.75) - 10 * (0.75 - 0.9)),
        (Sums(1.8, 2, 0.9, 1, 0.9), "max", "6.5c", 0),
    ],
)
def test_the_three_cases_of_the_law(others, limit, case, rate):
    grid = build_grid(grid_data(example("stall")) | {"control": {"k_p": 40, "k_p_gamma": 10}})
    meter = Meter(1, 1, 1, 0, True, 50, 0, 0, {}, {}, Inverter(1, 0, 2, 1))
    view = LocalView(0, meter, {}, 1, 0.6, others, waiting=False, cut_off=False)
    terms = consensus_terms(
        agent_configs(Network(grid))[0], view, at_min=limit == "min", at_max=limit == "max"
    )
    assert (terms.case, terms.rate_kw_per_s) == (case, approx(rate))


@pytest.mark.slow
def test_the_example_settles_without_overload_and_then_goes_quiet():
    world = World(example())
    for t_s, optimum in ((5.9, 0.657895), (11.9, 0.828947), (18, 0.657895)):
        assert state_at(world, t_s).worst_loading == approx(optimum, rel=1e-3)
    assert world.plant.summary().peak_loading < 1
    world.run_until(25)
    before = world.messages
    world.run_until(35)
    assert world.messages - before <= 10 * 2 * 18


def test_the_law_stalls_where_the_paper_s_does():
    state = state_at(World(example("stall")), 10)
    assert (state.worst_loading, state.frequency_hz) == approx((0.6, 50.05))
    assert state.setpoints_kw == {"A": 36, "B": 16, "D": 36}


@pytest.mark.slow
def test_it_settles_with_loss_and_delay():
    world = World(example(network={"loss": 0.2, "delay_ms": 50, "jitter_ms": 25}))
    assert [state_at(world, t_s).worst_loading for t_s in range(25, 30)] == approx([0.657895] * 5, rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("scale", [1e-3, 1, 1e4])
def test_derived_gains_suit_any_rating(scale):
    data = grid_data(example()) | {"control": {}, "scenario": {}}
    for part in (*data["buses"], *data["lines"], *(bus.get("supplier", {}) for bus in data["buses"])):
        part.update({key: value * scale for key, value in part.items() if "_kw" in key})
    assert state_at(World(build_grid(data)), 12).worst_loading == approx(0.657895, rel=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("inertia_s", [0, 0.1])
def test_derived_gains_are_stable_on_stiff_cables(inertia_s):
    data = grid_data(with_settings(random_feeder(10, seed=100), law="consensus"))
    for own in (bus["supplier"] for bus in data["buses"] if "supplier" in bus):
        own["inertia_kw_s_per_hz"] = inertia_s * own["droop_kw_per_hz"]
    grid = build_grid(data)
    assert state_at(World(grid), 8).worst_loading == approx(solve_grid(grid).worst_loading, rel=0.01)


@pytest.mark.slow
def test_the_relay_trips_the_example_only_without_control():
    for law, trips in (("none", True), ("consensus", False), ("exact", False)):
        world = World(example(law=law, relay=True))
        world.run_until(12)
        assert all(world.snapshot().closed) != trips


def two_suppliers(load_kw):
    buses = [
        {"id": "A", "supplier": supplier(20)},
        {"id": "L", "load_kw": load_kw},
        {"id": "B", "supplier": supplier(20)},
    ]
    lines = [
        {"from": bus, "to": "L", "capacity_kw": kw, "coupling_kw": 900} for bus, kw in (("A", 28), ("B", 32))
    ]
    return build_grid({"buses": buses, "lines": lines, "control": {"law": "secondary"}})


@pytest.mark.parametrize("load_kw", [30, 50], ids=["surplus", "deficit"])
def test_secondary_control_follows_the_sign_of_the_mismatch(load_kw):
    state = state_at(World(two_suppliers(load_kw)), 15)
    assert (state.worst_loading, state.frequency_hz) == approx((load_kw / 60, 50), abs=1e-3)


@pytest.mark.slow
def test_secondary_control_keeps_its_droop_in_a_shortage():
    assert state_at(World(two_suppliers(88)), 30).frequency_hz == approx(50 - 8 / 80, abs=1e-3)


def test_secondary_control_holds_still_without_a_mismatch():
    world = World(two_suppliers(40))
    assert state_at(world, 5).setpoints_kw == approx({"A": 20, "B": 20})
    assert world.plant.equipment.droop_kw_per_hz.tolist() == [40, 0, 40]


@pytest.mark.slow
def test_secondary_control_reaches_the_example_s_optimum_at_nominal_frequency():
    state = state_at(World(example(law="secondary")), 11.9)
    assert (state.worst_loading, state.frequency_hz) == approx((0.975, 50), abs=0.01)


@pytest.mark.slow
def test_the_log_tells_the_story_and_is_quiet_at_rest():
    world = World(example())
    logged = []
    journal = Journal(world.agents["R16"].config)
    assert journal.introduction().text.startswith("neighbours: R6 (15 kW); supplier scheduled at 15 kW")
    for tenth in range(250):
        world.run_until(t_s := tenth / 10)
        logged += [(t_s, entry) for entry in journal.entries(t_s, world.agents["R16"].status(t_s))]
    assert {entry.event for _, entry in logged} == {"beta", "setpoint", "saturated", "released"}
    assert any("estimate" in entry.text and "saturated maximum" in entry.text for _, entry in logged)
    assert not [entry for t_s, entry in logged if 4 < t_s < 6 or t_s > 16]


def test_an_agent_is_told_of_its_own_bus_alone():
    text = config_text(next(config for config in agent_configs(Network(example())) if config.bus == "R16"))
    assert {bus.id for bus in example().buses if f'"{bus.id}"' in text} == {"R16", "R6"}


def test_an_agent_process_loads_neither_numpy_nor_the_grid_model():
    code = "import sys, evengrid.cli.dispatch, evengrid.cli.agent; print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-P", "-c", code], capture_output=True, text=True, check=True
    ).stdout
    assert "evengrid_agents.core" in loaded.split()
    assert not {"numpy", "pydantic", "evengrid_grid.schema.grid"} & set(loaded.split())
