"""Where each bus goes in a one-line diagram.

Each island grows from its first bus in the file, one column per line. A bus's longest branch runs
straight on, like a feeder's trunk, and the others are packed as close to either side as their outlines
allow. A bus keeps its column free over all the rows of its children, so it can be drawn as a busbar
from which every line leaves horizontally. Straight lines from bus to bus do not cross either.
"""

from evengrid_grid.schema.forest import NO_PARENT, closed_lines_of, grow_forest
from evengrid_grid.schema.formats import AnyGrid

Outline = list[tuple[int, int]]
"""A subtree's lowest and highest row in each column, relative to its root. The deepest column is first."""


def tree_layout(grid: AnyGrid) -> dict[str, tuple[float, float]]:
    """(x, y) by bus, in whole units from 0: x counts the closed lines to the island's first bus.

    No two buses are closer than one unit. Islands follow each other in y; open lines play no part.
    """
    count = len(grid.buses)
    # With no supplier to prefer, each island is rooted at its first bus.
    forest = grow_forest(closed_lines_of(grid), supplies=[False] * count)
    children: list[list[int]] = [[] for _ in range(count)]
    for bus, parent in enumerate(forest.parent):
        if parent != NO_PARENT:
            children[parent].append(bus)
    columns = [0] * count
    rows = [0] * count
    first_free_row = 0
    for root, *others in forest.islands:
        outlines: dict[int, Outline] = {}
        for bus in [*reversed(others), root]:
            outlines[bus] = _pack({child: outlines.pop(child) for child in children[bus]}, rows)
        rows[root] = first_free_row - min(low for low, _ in outlines[root])
        first_free_row = rows[root] + max(high for _, high in outlines[root]) + 1
        for bus in others:
            columns[bus] = columns[forest.parent[bus]] + 1
            rows[bus] += rows[forest.parent[bus]]
    return {bus.id: (float(columns[i]), float(rows[i])) for i, bus in enumerate(grid.buses)}


def _pack(branches: dict[int, Outline], rows: list[int]) -> Outline:
    """Set each branch's row relative to their parent, and return the parent's outline.

    The trunk's outline is reused, so a branch costs only its own depth, and the whole is linear.
    """
    if not branches:
        return [(0, 0)]
    trunk = max(branches, key=lambda child: len(branches[child]))
    outline = branches.pop(trunk)
    lowest = 0
    highest = 0
    for child, branch in branches.items():
        first_column = len(outline) - len(branch)
        beside = list(zip(outline[first_column:], branch, strict=True))
        above = max(taken_high - low for (_, taken_high), (low, _) in beside) + 1
        below = min(taken_low - high for (taken_low, _), (_, high) in beside) - 1
        row = above if above <= -below else below
        rows[child] = row
        lowest = min(lowest, row)
        highest = max(highest, row)
        outline[first_column:] = [
            (min(taken_low, low + row), max(taken_high, high + row))
            for (taken_low, taken_high), (low, high) in beside
        ]
    outline.append((lowest, highest))
    return outline
