"""Sharing a grid's buses out over processes and hosts."""

import math
from collections.abc import Sequence

from evengrid_grid.errors import EvengridError
from evengrid_grid.schema.forest import NO_PARENT, forest_of
from evengrid_grid.schema.grid import AnyGrid

MOST_SINGLE_AGENTS = 60
SHARED_PROCESSES = 8


def agents_per_process(count: int, asked: int | None = None) -> int:
    """How many agents share a process. Unless asked, one while that is affordable at some 30 MB each."""
    if asked:
        return asked
    return 1 if count <= MOST_SINGLE_AGENTS else math.ceil(count / SHARED_PROCESSES)


def in_groups(buses: Sequence[str], size: int) -> list[Sequence[str]]:
    return [buses[first : first + size] for first in range(0, len(buses), size)]


def connected_parts(grid: AnyGrid, count: int) -> list[list[str]]:
    """Partition the buses by cutting off subtrees, each as near to an even share as the tree allows.

    The first part is what remains. It alone may span several islands.
    """
    if count > len(grid.buses):
        raise EvengridError(f"{len(grid.buses)} buses cannot be spread over {count} hosts")
    forest = forest_of(grid)
    left = [bus for island in forest.islands for bus in island]
    parts = []
    for hosts_left in range(count, 1, -1):
        sizes = dict.fromkeys(left, 1)
        for bus in reversed(left):
            if forest.parent[bus] != NO_PARENT:
                sizes[forest.parent[bus]] += sizes[bus]
        share = len(left) / hosts_left
        most = len(left) - hosts_left + 1
        errors = {bus: abs(sizes[bus] - share) for bus in sorted(left) if sizes[bus] <= most}
        top = min(errors, key=errors.__getitem__)
        part = {top}
        for bus in left:
            if forest.parent[bus] in part:
                part.add(bus)
        parts.append(sorted(part))
        left = [bus for bus in left if bus not in part]
    return [[grid.buses[bus].id for bus in part] for part in (sorted(left), *parts)]
