"""Time and peak memory of the plant and of a simulation, from 1,000 to 10,000 buses."""

import tracemalloc
from collections.abc import Callable
from itertools import chain

from benchmarks.common import ratios, seconds, spread
from evengrid.simulation.simulating import new_run, simulate_run
from evengrid_grid.random_grids import random_feeder
from evengrid_grid.schema.grid import Grid
from evengrid_grid.schema.scenario import Event
from evengrid_plant.core import Plant

SIZES = (1000, 10_000)


def plant_step_s(grid: Grid) -> float:
    """The mean over the integrator's steps in the ten ticks after a load step."""
    plant = Plant(grid)
    plant.perform(Event(at_s=0, bus=grid.buses[-1].id, load_kw=grid.buses[-1].load_kw + 5))
    steps: list[float] = []
    return seconds(
        lambda: steps.extend(chain.from_iterable(map(plant.physics.engine.advance, [0.02] * 10)))
    ) / len(steps)


def simulation_s(grid: Grid) -> float:
    """Two seconds, in which the agents meet and reach the optimum."""
    run = new_run(grid, duration_s=2.0, sample_s=0.1)
    took_s = seconds(lambda: simulate_run(run))
    assert run.frames[-1].plant.setpoints_kw != run.frames[0].plant.setpoints_kw
    return took_s


def peak_bytes(work: Callable[[Grid], float], grid: Grid) -> int:
    tracemalloc.start()
    work(grid)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    return peak


def main() -> None:
    small, large = (random_feeder(size) for size in SIZES)
    for name, work in (("plant step", plant_step_s), ("simulation", simulation_s)):
        small_s, large_s = zip(*((work(small), work(large)) for _ in range(3)), strict=True)
        memory = peak_bytes(work, large) / peak_bytes(work, small)
        print(f"{name}: {spread(small_s, ' s')} to {spread(large_s, ' s')}, {ratios(large_s, small_s)}")
        print(f"  memory: {memory:.1f} times", flush=True)


if __name__ == "__main__":
    main()
