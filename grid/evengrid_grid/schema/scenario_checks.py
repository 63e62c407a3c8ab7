"""What must hold between a scenario and the grid that it plays on, in either format."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

from evengrid_grid.errors import GridError, KeyPath
from evengrid_grid.fields import Quantity
from evengrid_grid.numeric import Span
from evengrid_grid.schema.checks import check_known
from evengrid_grid.schema.parts import Topology
from evengrid_grid.schema.scenario import Target

CheckChange = Callable[[Target, list[str], KeyPath], None]
"""Raises `GridError` unless the target has these keys. The path is that of the event or profile."""


class _LimitsAfter(NamedTuple):
    """A device's limits once the event of that number has happened."""

    event: int
    span_kw: Span


def check_scenario(
    grid: Topology, index: dict[str, int], *, limits: Mapping[Target, Span], check_change: CheckChange
) -> None:
    """`limits` holds min_kw and max_kw of all that has them."""
    _check_events(grid, index, dict(limits), check_change)
    driven: set[tuple[Target, Quantity]] = set()
    for i, profile in enumerate(grid.scenario.profiles):
        path = ("scenario", "profiles", i)
        target = profile.target
        if target.bus:
            check_known(target.bus, index, (*path, "bus"))
        check_change(target, [profile.quantity], path)
        if (target, profile.quantity) in driven:
            cause = f"{profile.quantity} of {target} has a profile already"
            raise GridError(cause, (*path, "bus" if target.bus else "device"))
        driven.add((target, profile.quantity))


def _check_events(
    grid: Topology, index: dict[str, int], limits: dict[Target, Span], check_change: CheckChange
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
