"""Run a grid's scenario in virtual time and keep the frames."""

import math
from collections.abc import Callable, Sequence

from evengrid.runs.run import Frame, Run, RunFacts
from evengrid.simulation.world import World
from evengrid_agents.law import Law
from evengrid_grid.model import Grid

FINEST_SAMPLE_S = 0.02
MOST_FRAMES = 5000
MOST_BUS_FRAMES = 500_000


def new_run(
    grid: Grid,
    *,
    controller: str | None = None,
    duration_s: float | None = None,
    seed: int = 0,
    sample_s: float | None = None,
    play_scenario: bool = True,
) -> Run:
    """An empty run with its defaults settled. Long runs and large grids are sampled more coarsely."""
    duration_s = duration_s or grid.scenario.end_s
    frames = min(MOST_FRAMES, max(50, MOST_BUS_FRAMES // len(grid.buses)))
    sample_s = sample_s or FINEST_SAMPLE_S * math.ceil(duration_s / frames / FINEST_SAMPLE_S)
    facts = RunFacts(
        mode="simulated",
        controller=controller or grid.control.law,
        seed=seed,
        duration_s=duration_s,
        sample_s=sample_s,
        play_scenario=play_scenario,
    )
    return Run(grid, facts)


def simulate_run(
    run: Run, law: type[Law] | None = None, watchers: Sequence[Callable[[Run], None]] = ()
) -> Run:
    """Fill `run`, calling each watcher after each frame. If interrupted, it holds what was done so far."""
    facts = run.facts
    assert facts.duration_s and facts.sample_s
    world = World(run.grid, seed=facts.seed, law=law, play=facts.play_scenario)
    plant, run.notices = world.plant, world.plant.notices
    for count in range(math.ceil(facts.duration_s / facts.sample_s - 1e-9) + 1):
        world.run_until(min(round(count * facts.sample_s, 9), facts.duration_s))
        estimates: list[float | None] = [agent.estimator.phi for agent in world.agents.values()]
        run.frames.append(Frame(world.snapshot(), estimates))
        facts.peak_loading, facts.overloaded_s = (
            plant.physics.peak_loading,
            round(plant.physics.overloaded_s, 6),
        )
        facts.peak_uncontrollable_loading = plant.physics.peak_uncontrollable_loading
        facts.uncontrollable_overloaded_s = round(plant.physics.uncontrollable_overloaded_s, 6)
        facts.messages, facts.lost_synchronism = world.messages, plant.physics.has_slipped
        for watcher in watchers:
            watcher(run)
    facts.complete = True
    return run
