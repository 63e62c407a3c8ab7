"""What must hold across the parts of a grid. Each fault carries the path of the key at fault."""

from collections.abc import Collection
from typing import NamedTuple

from evengrid_grid.errors import GridError, KeyPath, suggestion
from evengrid_grid.model.forest import Forest, forest_of
from evengrid_grid.model.parts import GridParts
from evengrid_grid.model.steady_state import steady_state
from evengrid_grid.notes import listed


def check_grid(grid: GridParts) -> None:
    index = _check_buses(grid)
    _check_lines(grid, index)
    forest = forest_of(grid)
    _check_radial(grid, forest, index)
    _check_supplied(grid, forest)
    _check_coupling(grid)
    _check_events(grid, index)
    _check_profiles(grid, index)


def _check_buses(grid: GridParts) -> dict[str, int]:
    index: dict[str, int] = {}
    for i, bus in enumerate(grid.buses):
        if bus.id in index:
            cause = f"bus {bus.id!r} is repeated; it is also buses[{index[bus.id]}]"
            raise GridError(cause, ("buses", i, "id"))
        index[bus.id] = i
    return index


def _check_known(bus: str, known: Collection[str], path: KeyPath) -> None:
    if bus not in known:
        raise GridError(f"unknown bus {bus!r}{suggestion(bus, known)}", path)


def _check_lines(grid: GridParts, index: dict[str, int]) -> None:
    first: dict[frozenset[str], int] = {}
    for k, line in enumerate(grid.lines):
        _check_known(line.from_bus, index, ("lines", k, "from"))
        _check_known(line.to_bus, index, ("lines", k, "to"))
        if line.from_bus == line.to_bus:
            raise GridError(f"the line forms a loop from bus {line.from_bus!r} to itself", ("lines", k))
        twin = first.setdefault(frozenset((line.from_bus, line.to_bus)), k)
        if twin != k:
            raise GridError(
                f"lines[{twin}] already joins {line.from_bus} and {line.to_bus}, so the two form a loop; "
                "give parallel lines as one",
                ("lines", k),
            )


def _check_radial(grid: GridParts, forest: Forest, index: dict[str, int]) -> None:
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


def _check_supplied(grid: GridParts, forest: Forest) -> None:
    if not grid.suppliers:
        raise GridError("the grid has no supplier; give at least one bus a supplier", ("buses",))
    for island in forest.islands:
        root = island[0]
        if not grid.buses[root].supplier:
            names = listed([grid.buses[bus].id for bus in island])
            raise GridError(f"no supplier is connected to {names}; is a line missing?", ("buses", root))


def _check_coupling(grid: GridParts) -> None:
    for k, (line, flow) in enumerate(zip(grid.lines, steady_state(grid).lines, strict=True)):
        if abs(flow.flow_kw) >= line.coupling_kw:
            raise GridError(
                f"line {line.name} must carry {abs(flow.flow_kw):g} kW, but its coupling of "
                f"{line.coupling_kw:g} kW is the most it can, so the grid cannot synchronise",
                ("lines", k, "coupling_kw"),
            )


class _LimitsAfter(NamedTuple):
    """A supplier's limits once the event of that number has happened."""

    event: int
    min_kw: float
    max_kw: float


def _check_events(grid: GridParts, index: dict[str, int]) -> None:
    suppliers = grid.suppliers
    events = grid.scenario.events
    joined = {frozenset((line.from_bus, line.to_bus)) for line in grid.lines}
    min_kw = {bus: supplier.min_kw for bus, supplier in suppliers.items()}
    max_kw = {bus: supplier.max_kw for bus, supplier in suppliers.items()}
    # By bus and time: the limits may cross between two events of one instant.
    limits_after: dict[tuple[str, float], _LimitsAfter] = {}
    for i in sorted(range(len(events)), key=lambda i: events[i].at_s):
        event = events[i]
        path: KeyPath = ("scenario", "events", i)
        if event.line and frozenset(event.line) not in joined:
            start, end = event.line
            raise GridError(f"no line joins {start!r} and {end!r}", (*path, "line"))
        bus = event.bus
        if not bus:
            continue
        _check_known(bus, index, (*path, "bus"))
        changes_limits = event.min_kw is not None or event.max_kw is not None
        if changes_limits or event.online is not None:
            _check_has_supplier(bus, suppliers, (*path, "bus"))
        if event.min_kw is not None:
            min_kw[bus] = event.min_kw
        if event.max_kw is not None:
            max_kw[bus] = event.max_kw
        if changes_limits:
            limits_after[bus, event.at_s] = _LimitsAfter(event=i, min_kw=min_kw[bus], max_kw=max_kw[bus])
    for (bus, _), limits in limits_after.items():
        if limits.min_kw > limits.max_kw:
            raise GridError(
                f"this leaves {bus} with min_kw ({limits.min_kw:g}) above max_kw ({limits.max_kw:g}); "
                "change both",
                ("scenario", "events", limits.event),
            )


def _check_profiles(grid: GridParts, index: dict[str, int]) -> None:
    if not grid.scenario.profiles:
        return
    suppliers = grid.suppliers
    driven: set[tuple[str, str]] = set()
    for i, profile in enumerate(grid.scenario.profiles):
        path = ("scenario", "profiles", i, "bus")
        _check_known(profile.bus, index, path)
        if profile.quantity != "load_kw":
            _check_has_supplier(profile.bus, suppliers, path)
        if (profile.bus, profile.quantity) in driven:
            raise GridError(f"{profile.quantity} of bus {profile.bus!r} has a profile already", path)
        driven.add((profile.bus, profile.quantity))


def _check_has_supplier(bus: str, suppliers: Collection[str], path: KeyPath) -> None:
    if bus not in suppliers:
        raise GridError(f"bus {bus!r} has no supplier to change", path)
