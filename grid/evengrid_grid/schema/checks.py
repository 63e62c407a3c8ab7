"""The checks that both formats share: of buses, lines and the scenario. Each fault names the key at fault."""

from collections.abc import Callable, Collection, Mapping
from typing import NamedTuple

from evengrid_grid.errors import GridError, KeyPath, suggestion
from evengrid_grid.numeric import Span
from evengrid_grid.schema.forest import Forest, forest_of
from evengrid_grid.schema.parts import GridGraph
from evengrid_grid.schema.scenario import SeriesKey, Target

CheckChange = Callable[[Target, list[str], KeyPath], None]
"""Raises `GridError` unless the target has these keys. The path is that of the event or profile."""


def check_topology(grid: GridGraph) -> dict[str, int]:
    """Raise `GridError` unless the buses and lines form trees. Returns each bus's index by its id."""
    index = _check_buses(grid)
    _check_lines(grid, index)
    _check_radial(grid, forest_of(grid), index)
    return index


def _check_buses(grid: GridGraph) -> dict[str, int]:
    index: dict[str, int] = {}
    for i, bus in enumerate(grid.buses):
        if bus.id in index:
            cause = f"bus {bus.id!r} is repeated; it is also buses[{index[bus.id]}]"
            raise GridError(cause, ("buses", i, "id"))
        index[bus.id] = i
    return index


def check_known(bus: str, known: Collection[str], path: KeyPath) -> None:
    if bus not in known:
        raise GridError(f"unknown bus {bus!r}{suggestion(bus, known)}", path)


def _check_lines(grid: GridGraph, index: dict[str, int]) -> None:
    first: dict[frozenset[str], int] = {}
    for k, line in enumerate(grid.lines):
        check_known(line.from_bus, index, ("lines", k, "from"))
        check_known(line.to_bus, index, ("lines", k, "to"))
        if line.from_bus == line.to_bus:
            raise GridError(f"the line forms a loop from bus {line.from_bus!r} to itself", ("lines", k))
        twin = first.setdefault(frozenset((line.from_bus, line.to_bus)), k)
        if twin != k:
            raise GridError(
                f"lines[{twin}] already joins {line.from_bus} and {line.to_bus}, so the two form a loop; "
                "give parallel lines as one",
                ("lines", k),
            )


def _check_radial(grid: GridGraph, forest: Forest, index: dict[str, int]) -> None:
    if not forest.loop_lines:
        return
    line = grid.lines[forest.loop_lines[0]]
    loop = forest.path(index[line.from_bus], index[line.to_bus])
    # Blame the loop's last line in the file: most often it is the one just added.
    inside = set(loop)
    last = max(forest.loop_lines[0], *(forest.uplink[bus] for bus in loop if forest.parent[bus] in inside))
    buses = " - ".join(grid.buses[bus].id for bus in [*loop, loop[0]])
    raise GridError(
        f"the lines form a loop: {buses}; the grid must be radial, so remove one or give it closed: false",
        ("lines", last),
    )


class _LimitsAfter(NamedTuple):
    """A device's limits once the event of that number has happened."""

    event: int
    span_kw: Span


def check_scenario(
    grid: GridGraph, index: dict[str, int], *, limits: Mapping[Target, Span], check_change: CheckChange
) -> None:
    """Raise `GridError` unless every event and profile suits the grid.

    `limits` holds the min_kw and max_kw of each supplier or device that has them.
    """
    _check_events(grid, index, dict(limits), check_change)
    driven: set[SeriesKey] = set()
    for i, profile in enumerate(grid.scenario.profiles):
        path = ("scenario", "profiles", i)
        target = profile.target
        if target.bus:
            check_known(target.bus, index, (*path, "bus"))
        check_change(target, [profile.quantity], path)
        if profile.key in driven:
            cause = f"{profile.quantity} of {target} has a profile already"
            raise GridError(cause, (*path, "bus" if target.bus else "device"))
        driven.add(profile.key)


def _check_events(
    grid: GridGraph, index: dict[str, int], limits: dict[Target, Span], check_change: CheckChange
) -> None:
    events = grid.scenario.events
    joined = {frozenset((line.from_bus, line.to_bus)) for line in grid.lines} if events else set()
    # By target and time: the limits may cross between two events of one instant.
    limits_after: dict[tuple[Target, float], _LimitsAfter] = {}
    for i in sorted(range(len(events)), key=lambda i: events[i].at_s):
        event = events[i]
        path: KeyPath = ("scenario", "events", i)
        if event.line:
            if frozenset(event.line) not in joined:
                start, end = event.line
                raise GridError(f"no line joins {start!r} and {end!r}", (*path, "line"))
            continue
        target = event.target
        if target.bus:
            check_known(target.bus, index, (*path, "bus"))
        check_change(target, event.changed_keys, path)
        if event.min_kw is not None or event.max_kw is not None:
            limits[target] = event.limits_after(limits[target])
            limits_after[target, event.at_s] = _LimitsAfter(event=i, span_kw=limits[target])
    for (target, _), after in limits_after.items():
        if after.span_kw.low > after.span_kw.high:
            raise GridError(
                f"this leaves {target.name} with min_kw ({after.span_kw.low:g}) above max_kw "
                f"({after.span_kw.high:g}); change both",
                ("scenario", "events", after.event),
            )
