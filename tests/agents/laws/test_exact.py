"""The exact law's protocol, simulated."""

from itertools import pairwise

import pytest
from pytest import approx

from benchmarks.optimality import agents_error
from benchmarks.reaction import simulated
from evengrid.configuring.settings import with_settings
from evengrid.simulation.world import World
from evengrid_agents.laws.exact.law import ExactLaw
from evengrid_broker.protocol.messages import Link
from evengrid_broker.protocol.wire import encode
from evengrid_grid.files.grid_file import grid_data
from evengrid_grid.minimax.solution import solve_grid
from evengrid_grid.random_grids import random_feeder, random_grid
from evengrid_grid.schema.building import build_grid
from evengrid_grid.schema.scenario import Event
from evengrid_grid.schema.steady_state import steady_state
from evengrid_plant.observing import grid_at
from tests.harness import example, hopeless_spurs, state_at, supplier


def overheard(grid):
    """A world, and the remarks of its agents as (time, bus, kind, text)."""
    remarks = []

    class Overheard(ExactLaw):
        def decide(self, view):
            decision = super().decide(view)
            remarks.extend((view.now_s, self.config.bus, *remark) for remark in decision.remarks)
            return decision

    return World(grid, law=Overheard), remarks


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(30))
def test_the_agents_reach_the_optimum_over_a_bad_network(seed):
    assert agents_error(seed) < 1e-5


@pytest.mark.parametrize(
    ("name", "settings", "expected"),
    [
        ("stall", {}, (0.45, 50)),
        (
            "stall",
            {"frequency_band_hz": 0.2},
            (0.375, 50 + solve_grid(example("stall", frequency_band_hz=0.2)).frequency_offset_hz),
        ),
        ("cigre-microgrid", {"frequency_band_hz": 0}, (0.666667, 50)),
        ("cigre-microgrid", {"limit": 0.9}, (0.833333, 50)),
    ],
)
def test_reference_cases(name, settings, expected):
    state = state_at(World(example(name, law="exact", **settings)), 5)
    assert (state.worst_loading, state.frequency_hz) == approx(expected, abs=1e-5)


def test_it_explains_a_hopeless_line_and_relieves_the_other():
    world, remarks = overheard(example("stuck-line", law="exact", limit=0.9))
    assert state_at(world, 2).setpoints_kw == approx({"S1": 22.5, "S2": 47.5, "F": 3})
    assert "line F-S2 is a bottleneck at 1.5000: 10 kW of load must be shed on the side of F" in [
        r[3] for r in remarks
    ]


def test_hopeless_spurs_cost_no_sweeps_of_their_own():
    def solved(count):
        world, remarks = overheard(grid := hopeless_spurs(count))
        world.run_until(3)
        assert world.snapshot().flows_kw == approx(
            [line.flow_kw for line in solve_grid(grid).lines], abs=1e-3
        )
        texts = [r[3] for r in remarks]
        assert "line F0-0 is a bottleneck at 1.3000: 3 kW of load must be shed on the side of F0" in texts
        return next(int(text.split()[2]) for text in texts if text.startswith("solved in"))

    assert solved(30) <= solved(3) <= 6


@pytest.mark.parametrize("seed", range(15))
def test_the_agents_find_every_level_that_the_solver_does(seed):
    grid = with_settings(random_grid(seed, 25), law="exact", limit=0.1)
    world = World(grid)
    world.run_until(8)
    reached = steady_state(grid, world.plant.summary().setpoints_kw)
    assert [max(line.loading, 0.1) for line in reached.lines] == approx(
        [max(line.loading, 0.1) for line in solve_grid(grid).lines], abs=1e-6
    )


def test_it_reports_a_shortfall():
    world, remarks = overheard(example("stall", law="exact"))
    world.run_until(1)
    world.disturbed().perform(Event(at_s=0, bus="E", load_kw=69))
    assert state_at(world, 4).frequency_hz == approx(49.95)
    assert [r[3] for r in remarks if r[2] == "solved"][-1].endswith("the band cannot be kept: 8 kW short")


@pytest.mark.slow
def test_it_settles_five_times_sooner_than_consensus_with_a_lower_peak():
    (slow_s, slow_peak) = simulated("consensus")
    (fast_s, fast_peak) = simulated("exact")
    assert 5 * fast_s <= min(slow_s, 0.7)
    assert fast_peak < slow_peak


def test_the_centre_is_the_one_root():
    world, remarks = overheard(example(law="exact"))
    world.run_until(13)
    assert [(bus, round(t_s)) for t_s, bus, kind, _ in remarks if kind == "solved"] == [
        ("R6", 0),
        ("R6", 6),
        ("R6", 12),
    ]


def test_a_change_of_limits_starts_a_solve():
    world = World(example("stall", law="exact"))
    world.run_until(1)
    world.disturbed().perform(Event(at_s=0, bus="D", max_kw=31))
    assert state_at(world, 4).worst_loading == approx((45 - 31) / 20)


def test_loads_that_never_rest_cause_neither_starvation_nor_chatter():
    profile = {"bus": "E", "times_s": [0, 10], "values_kw": [40, 50], "between": "linear"}
    grid = build_grid(grid_data(example("stall", law="exact")) | {"scenario": {"profiles": [profile]}})
    world, remarks = overheard(grid)
    for t_s in range(2, 10):
        state = state_at(world, t_s)
        assert state.worst_loading == approx(
            solve_grid(grid_at(grid, world.snapshot())).worst_loading, abs=0.02
        )
    gaps_s = [b - a for a, b in pairwise(t_s for t_s, _, kind, _ in remarks if kind == "solved" and t_s > 2)]
    assert 0.09 < min(gaps_s) <= max(gaps_s) < 0.31


@pytest.mark.slow
@pytest.mark.parametrize("noise_kw", [0.01, 0.1])
def test_meter_noise_starts_no_solves_and_hides_no_step(noise_kw):
    world, remarks = overheard(example(law="exact", network={"meter_noise_kw": noise_kw}))
    assert state_at(world, 11.9).worst_loading == approx(0.828947, abs=0.4 * noise_kw)
    world.run_until(45)
    assert len([t_s for t_s, _, kind, _ in remarks if kind == "solved" and t_s > 15]) <= 1


def test_a_ramp_limit_is_kept():
    data = grid_data(example("stall", law="exact"))
    data["buses"][3]["supplier"]["ramp_kw_per_s"] = 2
    world = World(build_grid(data))
    path_kw = [state_at(world, half / 2).setpoints_kw["D"] for half in range(9)]
    assert all(kw <= 30 + 2 * half / 2 for half, kw in enumerate(path_kw))
    assert path_kw[-1] == 36


@pytest.mark.slow
def test_messages_do_not_grow_with_the_grid():
    def largest(count):
        sizes = []

        class Measured(World):
            def _send(self, sender, receiver, message):
                sizes.append(len(encode(message)) if isinstance(message, Link) else 0)
                super()._send(sender, receiver, message)

        grid = random_feeder(count)
        assert state_at(Measured(grid), 2).worst_loading == approx(solve_grid(grid).worst_loading, abs=1e-4)
        return max(sizes)

    assert largest(300) < 1.3 * largest(20)


@pytest.mark.slow
@pytest.mark.parametrize("law", ["exact", "central"])
def test_suppliers_move_in_step_with_the_slowest(law):
    """If C jumped while A crawled, droop would push the difference through the weak line to D."""
    buses = [
        {"id": "A", "supplier": supplier(50, droop_kw_per_hz=20, ramp_kw_per_s=4)},
        {"id": "M", "load_kw": 60},
        {"id": "C", "supplier": supplier(10, max_kw=100)},
        {"id": "D", "supplier": supplier(0, droop_kw_per_hz=40)},
    ]
    ratings = [("A", "M", 55), ("M", "C", 100), ("C", "D", 8)]
    lines = [{"from": a, "to": b, "capacity_kw": kw, "coupling_kw": 1000} for a, b, kw in ratings]
    grid = build_grid({"buses": buses, "lines": lines, "control": {"law": law, "central_delay_s": 0}})
    world = World(grid)
    assert state_at(world, 3).setpoints_kw == approx({"A": 38, "C": 22, "D": 0}, abs=0.5)
    assert state_at(world, 10).worst_loading == approx(solve_grid(grid).worst_loading, abs=1e-4)
    assert world.plant.summary().peak_loading == approx(50 / 55)
