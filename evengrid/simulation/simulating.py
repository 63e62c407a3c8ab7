"""Run a grid's scenario in virtual time and keep the frames."""

import math
from collections import deque
from collections.abc import Callable, Sequence

from evengrid.runs.run import Command, Frame, Run, RunFacts
from evengrid.simulation.world import World
from evengrid_agents.laws.law import Law
from evengrid_broker.protocol.topics import Topics
from evengrid_broker.protocol.wire import Incoming
from evengrid_grid.errors import EvengridError, printable
from evengrid_grid.schema.grid import AnyGrid
from evengrid_grid.schema.scenario import SETTLING_S
from evengrid_plant.commands import obey

FINEST_SAMPLE_S = 0.02
MOST_FRAMES = 5000
MOST_BUS_FRAMES = 500_000
REFUSED_BUS_FRAMES = 1e7
"""A run of more buses times frames is refused, since it would take 3 to 8 GB."""
REFUSED_RECORDED_BUS_FRAMES = 1e9
"""The limit on buses times frames for a recording, which may be meant to run until it is stopped."""
REFUSED_BUS_SECONDS = 1e8
"""A run of more buses times seconds is refused, since its heartbeats alone would take half a day."""
PROGRESS_STEPS = 1000


def new_run(
    grid: AnyGrid,
    *,
    controller: str | None = None,
    duration_s: float | None = None,
    seed: int = 0,
    sample_s: float | None = None,
    play_scenario: bool = True,
    commands: Sequence[Command] = (),
    is_recorded: bool = False,
) -> Run:
    """An empty run with its defaults settled. Long runs and large grids are sampled more coarsely."""
    duration_s = duration_s or max([grid.scenario.end_s, *(each.t_s + SETTLING_S for each in commands)])
    frames = min(MOST_FRAMES, max(50, MOST_BUS_FRAMES // len(grid.buses)))
    sample_s = sample_s or FINEST_SAMPLE_S * math.ceil(duration_s / frames / FINEST_SAMPLE_S)
    most_frames = (REFUSED_RECORDED_BUS_FRAMES if is_recorded else REFUSED_BUS_FRAMES) / len(grid.buses)
    _refuse_endless(len(grid.buses), duration_s=duration_s, sample_s=sample_s, most_frames=most_frames)
    facts = RunFacts(
        mode="simulated",
        controller=controller or grid.control.law,
        seed=seed,
        duration_s=duration_s,
        sample_s=sample_s,
        play_scenario=play_scenario,
    )
    return Run(grid, facts, commands=sorted(commands, key=lambda command: command.t_s))


def _refuse_endless(buses: int, *, duration_s: float, sample_s: float, most_frames: float) -> None:
    if duration_s * buses > REFUSED_BUS_SECONDS:
        raise EvengridError(
            f"a run of {duration_s:,.0f} s would not end in reasonable time; on this grid, --duration can be "
            f"up to {REFUSED_BUS_SECONDS / buses:,.0f}. For days or years of a site, use `study`"
        )
    if duration_s / sample_s > most_frames:
        raise EvengridError(
            f"{duration_s / sample_s:,.0f} frames would not fit in memory; for {duration_s:g} s of this "
            f"grid, --sample must be at least {1.05 * duration_s * buses / REFUSED_BUS_FRAMES:.2g}"
        )


def simulate_run(
    run: Run,
    law: type[Law] | None = None,
    watchers: Sequence[Callable[[Run], None]] = (),
    on_progress: Callable[[str, float], None] | None = None,
) -> Run:
    """Fill `run`, calling each watcher after each frame. If interrupted, it holds what was done so far."""
    facts = run.facts
    assert facts.duration_s and facts.sample_s
    world = World(run.grid, seed=facts.seed, law=law, play=facts.play_scenario)
    plant = world.plant
    run.notices = plant.notices
    pending = deque(run.commands)
    for count in range(math.ceil(facts.duration_s / facts.sample_s - 1e-9) + 1):
        until_s = min(round(count * facts.sample_s, 9), facts.duration_s)
        while True:  # in parts, so that progress shows even if frames are few
            part_s = min(world.now_s + facts.duration_s / PROGRESS_STEPS, until_s) if on_progress else until_s
            while pending and pending[0].t_s <= part_s:
                _play(world, pending.popleft())
            world.run_until(part_s)
            if on_progress:
                on_progress(facts.controller, part_s / facts.duration_s)
            if part_s == until_s:
                break
        if facts.ac or until_s == facts.duration_s:
            world.catch_up()
        estimates: list[float | None] = [agent.estimator.phi for agent in world.agents.values()]
        run.frames.append(Frame(world.snapshot(), estimates))
        totals = plant.totals
        facts.peak_loading = totals.peak_loading
        facts.overloaded_s = round(totals.overloaded_s, 6)
        facts.peak_uncontrollable_loading = totals.peak_uncontrollable_loading
        facts.peak_uncontrollable_line = totals.peak_uncontrollable_line
        facts.uncontrollable_overloaded_s = round(totals.uncontrollable_overloaded_s, 6)
        facts.any_line_overloaded_s = round(totals.violated_s["overloaded"], 6)
        facts.longest_overload_s = round(totals.longest_overload_s, 6)
        facts.messages = world.messages
        facts.lost_synchronism = "synchronism" in plant.physics.past_collapses
        facts.peak = totals.peak
        facts.worst_states = plant.worst.states
        if clock := plant.clock:
            facts.add_scenario_start(clock.since_s)
        if plant.network.has_voltages:
            facts.ac = plant.ac_totals()
        for watcher in watchers:
            watcher(run)
    facts.complete = True
    return run


def _play(world: World, command: Command) -> None:
    world.run_until(command.t_s)
    incoming = Incoming(Topics(world.grid.name).command(command.topic), command.payload.encode(), False)
    if not (reply := obey(world.disturbed(), incoming)).accepted:
        world.plant.notify("fault", f"a recorded command was refused: {printable(reply.reason)}")
