"""The exact law where part of a bus's load has no meter."""

import pytest
from msgspec.structs import replace
from pytest import approx

from evengrid.simulation.world import World
from evengrid_broker.protocol.messages import Meter
from evengrid_grid.minimax.solution import solve_grid
from evengrid_plant.observing import grid_at
from tests.harness import change, example


class PartlyMetered(World):
    """The meter of E does not see `hidden_kw` of the load."""

    hidden_kw = 0.0
    solves = 0

    def _send(self, sender, receiver, message):
        if isinstance(message, Meter) and receiver == "E":
            message = replace(message, load_kw=message.load_kw - self.hidden_kw)
        super()._send(sender, receiver, message)

    def _publish(self, bus, output):
        self.solves += any(kind == "solved" for kind, _ in output.remarks)
        super()._publish(bus, output)

    def is_optimal_at(self, t_s, noise_kw):
        self.run_until(t_s)
        best = solve_grid(grid_at(self.grid, self.snapshot()))
        return self.plant.summary().setpoints_kw == approx(best.setpoints_kw, abs=1e-4 + 6 * noise_kw)


def partly_metered(noise_kw, seed=0):
    return PartlyMetered(example("stall", law="exact", network={"meter_noise_kw": noise_kw}), seed=seed)


@pytest.mark.slow
@pytest.mark.parametrize("noise_kw", [0, 0.05])
@pytest.mark.parametrize("hidden_kw", [2, -2])
def test_a_steady_imbalance_is_load_and_hides_no_step(hidden_kw, noise_kw):
    world = partly_metered(noise_kw)
    world.hidden_kw = hidden_kw
    assert world.is_optimal_at(60, noise_kw)
    change(world, bus="E", load_kw=48)
    assert world.is_optimal_at(61, noise_kw)


@pytest.mark.parametrize("noise_kw", [0, 0.05])
def test_steps_of_the_unmetered_load_are_followed_too(noise_kw):
    world = partly_metered(noise_kw)
    assert world.is_optimal_at(3, noise_kw)
    for number, hidden_kw in enumerate([3, 0, 5, 2, 4, 1]):
        world.hidden_kw = hidden_kw
        change(world, bus="E", load_kw=45 + hidden_kw)
        assert world.is_optimal_at(5 + 2 * number, noise_kw)


@pytest.mark.slow
def test_an_unmetered_load_that_changes_with_every_reading_hides_no_metered_step():
    world = partly_metered(0)
    for number in range(100):
        world.run_until(number / 10)
        world.hidden_kw = 2 * (number % 2)
        change(world, bus="E", load_kw=45 + world.hidden_kw)
    world.run_until(10)
    world.hidden_kw = 0
    change(world, bus="E", load_kw=48)
    world.run_until(10.1)
    unmetered_kw = sum(world.plant.summary().setpoints_kw.values()) - (35 + 48)
    assert -1e-6 < unmetered_kw < 2


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("hidden_kw", [0.1, 2])
def test_noise_on_an_unmetered_load_starts_no_solves(hidden_kw, seed):
    world = partly_metered(0.05, seed)
    world.hidden_kw = hidden_kw
    world.run_until(10)
    world.solves = 0
    world.run_until(60)
    assert world.solves <= 1
