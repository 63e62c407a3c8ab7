"""What must hold across the buses and lines of any grid. Each fault carries the path of the key at fault."""

from collections.abc import Collection

from evengrid_grid.errors import GridError, KeyPath, suggestion
from evengrid_grid.schema.forest import Forest, forest_of
from evengrid_grid.schema.parts import Topology


def check_topology(grid: Topology) -> dict[str, int]:
    """Returns the index of each bus."""
    index = _check_buses(grid)
    _check_lines(grid, index)
    _check_radial(grid, forest_of(grid), index)
    return index


def _check_buses(grid: Topology) -> dict[str, int]:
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


def _check_lines(grid: Topology, index: dict[str, int]) -> None:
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


def _check_radial(grid: Topology, forest: Forest, index: dict[str, int]) -> None:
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
