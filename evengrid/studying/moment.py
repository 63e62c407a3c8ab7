"""One moment of a scenario, as `solve --at` names it."""

from typing import NamedTuple

from evengrid.studying.period import When, clock_of, elapsed_s
from evengrid_grid.errors import EvengridError
from evengrid_grid.schema.formats import AnyGrid


class ScenarioTime(NamedTuple):
    t_s: float
    """In the scenario's own seconds, like an event's."""
    text: str
    stamp: str | None


def moment_of(grid: AnyGrid, when: When | float) -> ScenarioTime:
    """A bare number counts the scenario's own seconds."""
    scenario = grid.scenario
    clock = clock_of(grid)
    if not (scenario.profiles or scenario.events):
        raise EvengridError(
            f"--at needs profiles or events, and {grid.name} has none; SimBench's come with --day"
        )
    is_counted = isinstance(when, int | float)
    clock_s = (
        when * scenario.speed_up if isinstance(when, int | float) else elapsed_s(when, clock, flag="--at")
    )
    has_clock = bool(scenario.start) or not is_counted
    if not 0 <= clock_s <= scenario.clock_end_s:
        span = (
            f"{clock.moment(0)} to {clock.moment(scenario.clock_end_s)}"
            if has_clock
            else f"0 to {scenario.end_s:g} s"
        )
        raise EvengridError(f"--at {when} is outside the scenario, which runs from {span}")
    t_s = clock_s / scenario.speed_up
    if not has_clock:
        return ScenarioTime(t_s=t_s, text=f"{t_s:g} s", stamp=None)
    return ScenarioTime(t_s=t_s, text=clock.moment(clock_s), stamp=clock.stamp(clock_s))
