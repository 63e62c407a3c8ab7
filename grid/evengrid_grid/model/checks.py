"""What must hold across the parts of a grid. Each fault carries the path of the key at fault."""

from collections.abc import Collection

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
    _check_scenario(grid, index)


def _check_buses(grid: GridParts) -> dict[str, int]:
    index: dict[str, int] = {}
    for i, bus in enumerate(grid.buses):
        if index.setdefault(bus.id, i) != i:
            raise GridError(
                f"bus {bus.id!r} is repeated; it is also buses[{index[bus.id]}]", ("buses", i, "id")
            )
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
        if (twin := first.setdefault(frozenset((line.from_bus, line.to_bus)), k)) != k:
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
        if not grid.buses[island[0]].supplier:
            names = listed([grid.buses[bus].id for bus in island])
            raise GridError(f"no supplier is connected to {names}; is a line missing?", ("buses", island[0]))


def _check_coupling(grid: GridParts) -> None:
    for k, (line, flow) in enumerate(zip(grid.lines, steady_state(grid).lines, strict=True)):
        if abs(flow.flow_kw) >= line.coupling_kw:
            raise GridError(
                f"line {line.name} must carry {abs(flow.flow_kw):g} kW, but its coupling of "
                f"{line.coupling_kw:g} kW is the most it can, so the grid cannot synchronise",
                ("lines", k, "coupling_kw"),
            )


def _check_scenario(grid: GridParts, index: dict[str, int]) -> None:
    suppliers = grid.suppliers
    scenario = grid.scenario
    joined = {frozenset((line.from_bus, line.to_bus)) for line in grid.lines}

    def check_bus(bus: str, needs_supplier: bool, path: KeyPath) -> None:
        _check_known(bus, index, path)
        if needs_supplier and bus not in suppliers:
            raise GridError(f"bus {bus!r} has no supplier to change", path)

    limits = {bus: {"min_kw": each.min_kw, "max_kw": each.max_kw} for bus, each in suppliers.items()}
    last_change: dict[tuple[str, float], tuple[int, float, float]] = {}
    for i, event in sorted(enumerate(scenario.events), key=lambda numbered: numbered[1].at_s):
        path: KeyPath = ("scenario", "events", i)
        if event.line and frozenset(event.line) not in joined:
            raise GridError(f"no line joins {event.line[0]!r} and {event.line[1]!r}", (*path, "line"))
        if event.bus:
            changes = {key: value for key, value in event.values_kw.items() if key != "load_kw"}
            check_bus(event.bus, bool(changes) or event.online is not None, (*path, "bus"))
            if changes:
                now = limits[event.bus]
                now.update(changes.items())
                last_change[event.bus, event.at_s] = (i, now["min_kw"], now["max_kw"])
    for (bus, _), (i, min_kw, max_kw) in last_change.items():
        if min_kw > max_kw:
            raise GridError(
                f"this leaves {bus} with min_kw ({min_kw:g}) above max_kw ({max_kw:g}); change both",
                ("scenario", "events", i),
            )
    driven: set[tuple[str, str]] = set()
    for i, profile in enumerate(scenario.profiles):
        path = ("scenario", "profiles", i, "bus")
        check_bus(profile.bus, profile.quantity != "load_kw", path)
        if (profile.bus, profile.quantity) in driven:
            raise GridError(f"{profile.quantity} of bus {profile.bus!r} has a profile already", path)
        driven.add((profile.bus, profile.quantity))
