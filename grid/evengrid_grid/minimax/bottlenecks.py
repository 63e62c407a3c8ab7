"""Which lines hold the optimum of one island up, and because of which buses."""

from collections.abc import Iterable
from functools import cached_property

from evengrid_grid.minimax.balance import Forced
from evengrid_grid.minimax.solver_result import Bottleneck
from evengrid_grid.minimax.values import Mark
from evengrid_grid.schema.forest import Forest
from evengrid_grid.schema.grid import Grid


class CutAnalysis:
    """A line goes by the index of the bus below it."""

    def __init__(self, grid: Grid, forest: Forest, island: list[int]) -> None:
        self._grid = grid
        self._forest = forest
        self._island = island
        self._found: dict[tuple[int, ...], Bottleneck] = {}

    def pinned(self, level: float, lines: list[int], area: list[int], kind: Mark) -> None:
        """`area` may leave out the branches that have no supplier."""
        inside = set(area)
        parent = self._forest.parent
        controllable = self._forest.controllable
        for bus in self._island:
            if not controllable[bus] and parent[bus] in inside:
                inside.add(bus)
        for line in lines:
            self._found.pop((line,), None)  # it was held, but must carry more than that
        self._add(level, lines=lines, area=inside, kind=kind)

    def held(self, line: int, forced: Forced) -> None:
        subtree = [line]
        for bus in subtree:
            subtree += self._children[bus]
        level = self._grid.lines[self._forest.uplink[line]].loading(forced.flow_kw)
        area = subtree if forced.below else set(self._island) - set(subtree)
        self._add(level, lines=[line], area=area, kind=forced.area)

    @property
    def bottlenecks(self) -> list[Bottleneck]:
        """The worst first."""
        return sorted(self._found.values(), key=lambda bottleneck: -bottleneck.loading)

    @cached_property
    def _children(self) -> dict[int, list[int]]:
        children: dict[int, list[int]] = {bus: [] for bus in self._island}
        for bus in self._island[1:]:
            children[self._forest.parent[bus]].append(bus)
        return children

    def _add(self, level: float, *, lines: list[int], area: Iterable[int], kind: Mark) -> None:
        grid = self._grid
        uplink = self._forest.uplink
        self._found[tuple(lines)] = Bottleneck(
            loading=level,
            lines=[grid.lines[k].name for k in sorted(uplink[line] for line in lines)],
            area=[grid.buses[bus].id for bus in sorted(area)],
            cause="shortage" if kind == "high" else "surplus",
        )
