"""The closed lines of a grid as rooted trees, one per island. Buses and lines are indices."""

import weakref
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from evengrid_grid.schema.parts import GridGraph

NO_PARENT = -1


@dataclass(frozen=True)
class Forest:
    islands: list[list[int]]
    """The buses of each island: the root first, and every parent before its children."""
    parent: list[int]
    uplink: list[int]
    """The line from each bus to its parent."""
    controllable: list[bool]
    """Whether each bus's uplink has a supplier on both sides: the paper's E_cf (equation 3.4)."""
    loop_lines: list[int]
    """Closed lines that the trees leave out. A radial grid has none."""

    def path(self, start: int, end: int) -> list[int]:
        """The buses from `start` to `end`, both included; empty if they are in different islands."""
        rising = self._to_root(start)
        falling = self._to_root(end)
        if rising[-1] != falling[-1]:
            return []
        while len(rising) > 1 and len(falling) > 1 and rising[-2] == falling[-2]:
            rising.pop()
            falling.pop()
        return rising + falling[-2::-1]

    def _to_root(self, bus: int) -> list[int]:
        chain = [bus]
        while self.parent[bus] != NO_PARENT:
            bus = self.parent[bus]
            chain.append(bus)
        return chain


def grow_forest(closed_lines: Iterable[tuple[int, int, int]], supplies: Sequence[bool]) -> Forest:
    """Root each island at a supplier, if it has one, and find the controllable lines of equation 3.4.

    `closed_lines` holds (line, bus, bus).
    """
    count = len(supplies)
    touching: list[list[tuple[int, int]]] = [[] for _ in range(count)]
    for line, start, end in closed_lines:
        touching[start].append((line, end))
        touching[end].append((line, start))
    parent = [NO_PARENT] * count
    uplink = [NO_PARENT] * count
    seen = [False] * count
    islands = []
    loop_lines = set()
    suppliers_first = sorted(range(count), key=supplies.__getitem__, reverse=True)
    for root in suppliers_first:
        if seen[root]:
            continue
        seen[root] = True
        island = [root]
        for bus in island:
            for line, other in touching[bus]:
                if not seen[other]:
                    seen[other] = True
                    parent[other] = bus
                    uplink[other] = line
                    island.append(other)
                elif line != uplink[bus]:
                    loop_lines.add(line)
        islands.append(island)
    # The root supplies, so a line is controllable as soon as a supplier hangs below it.
    controllable = list(supplies)
    for island in islands:
        for bus in reversed(island[1:]):
            if controllable[bus]:
                controllable[parent[bus]] = True
        controllable[island[0]] = False
    return Forest(
        islands=islands,
        parent=parent,
        uplink=uplink,
        controllable=controllable,
        loop_lines=sorted(loop_lines),
    )


def closed_lines_of(grid: GridGraph) -> list[tuple[int, int, int]]:
    """Each closed line with its from-bus and to-bus, as `grow_forest` takes them."""
    index = {bus.id: i for i, bus in enumerate(grid.buses)}
    return [(k, index[line.from_bus], index[line.to_bus]) for k, line in enumerate(grid.lines) if line.closed]


# By identity: hashing a grid would cost as much as growing its forest, and a copy may differ.
_grown: dict[int, Forest] = {}


def forest_of(grid: GridGraph) -> Forest:
    """A grid's forest with the file's breakers. It is cached and shared, so callers must not change it."""
    if id(grid) not in _grown:
        _grown[id(grid)] = grow_forest(closed_lines_of(grid), grid.supplied)
        weakref.finalize(grid, _grown.pop, id(grid), None)
    return _grown[id(grid)]
