"""The exact optimum of a whole grid: the agents' sweeps as loops, without messages."""

from collections.abc import Callable
from typing import TypeVar

from evengrid_grid.forest import Forest
from evengrid_grid.model import Grid
from evengrid_grid.optimum import Bottleneck, Optimum, island_balance, supplied_islands
from evengrid_grid.search import Search
from evengrid_grid.sweep import BusSweep, Mark, Preference, Reach

Inward = TypeVar("Inward")


def exact_optimum(grid: Grid, forest: Forest) -> Optimum:
    optimum = Optimum()
    for island in supplied_islands(grid, forest):
        balance = island_balance(grid, island)
        optimum.shortfall_kw += balance.shortfall_kw(grid.frequency_band_hz)
        search, tree = Search(grid.frequency_band_hz, grid.control.limit), _Tree(grid, forest, island)
        search.begin(balance)
        while True:
            level, bottlenecked = search.level, search.has_bottleneck
            reach = tree.reach(level, search.offset_hz)
            verdict = search.judge(reach, tree.prefer() if search.weighs_redispatch else None)
            if verdict == "done":
                tree.prefer()
                optimum.setpoints_kw |= tree.share_out()
            if verdict != "again" and bottlenecked:
                optimum.bottlenecks.append(tree.pin(level))
            if verdict == "done":
                break
    return optimum


class _Tree:
    """One island, with each branch that has no supplier folded into the bus it hangs from."""

    def __init__(self, grid: Grid, forest: Forest, island: list[int]) -> None:
        self._grid, self._forest, self._island = grid, forest, island
        buses, parent, controllable = grid.buses, forest.parent, forest.controllable
        loads_kw = {i: buses[i].load_kw for i in island}
        for i in island[:0:-1]:
            if not controllable[i]:
                loads_kw[parent[i]] += loads_kw[i]
        self._buses = [island[0], *(i for i in island if controllable[i])]
        # Breadth-first order puts the children of a bus side by side, so a slice finds them.
        counts = dict.fromkeys(self._buses, 0)
        for i in self._buses[1:]:
            counts[parent[i]] += 1
        self._sweeps: list[BusSweep] = []
        self._children: list[slice] = []
        first = 1
        for i, count in counts.items():
            capacity_kw = grid.lines[forest.uplink[i]].capacity_kw if controllable[i] else 0.0
            if own := buses[i].supplier:
                sweep = BusSweep(
                    own.min_kw, own.max_kw, own.p_kw, own.droop_kw_per_hz, loads_kw[i], capacity_kw
                )
            else:
                sweep = BusSweep(0.0, 0.0, 0.0, 0.0, loads_kw[i], capacity_kw)
            self._sweeps.append(sweep)
            self._children.append(slice(first, first := first + count))

    def _inward(self, step: Callable[[BusSweep, list[Inward]], Inward], blank: Inward) -> Inward:
        sent, sweeps, children = [blank] * len(self._sweeps), self._sweeps, self._children
        for i in range(len(sweeps) - 1, -1, -1):
            sent[i] = step(sweeps[i], sent[children[i]])
        return sent[0]

    def reach(self, level: float, offset_hz: float) -> Reach:
        blank: Reach = (0.0,) * 8
        return self._inward(lambda sweep, children: sweep.reach(level, offset_hz, children), blank)

    def prefer(self) -> Preference:
        return self._inward(BusSweep.prefer, (0.0, 0.0, 0.0, 0.0))

    def share_out(self) -> dict[str, float]:
        exports_kw, setpoints_kw = [0.0], {}
        for i, sweep, export_kw in zip(self._buses, self._sweeps, exports_kw, strict=True):
            setpoint_kw, below_kw = sweep.share_out(export_kw)
            exports_kw += below_kw
            if (bus := self._grid.buses[i]).supplier:
                setpoints_kw[bus.id] = setpoint_kw
        return setpoints_kw

    def pin(self, level: float) -> Bottleneck:
        grid, forest = self._grid, self._forest
        marks: list[Mark] = ["cut"]
        lines, area, short = [], set(), False
        for i, sweep, mark in zip(self._buses, self._sweeps, marks, strict=True):
            bounded, inside, below = sweep.follow(mark)
            marks += below
            if bounded:
                lines.append(forest.uplink[i])
            if inside:
                area.add(i)
                short = inside == "high"
        for i in self._island[1:]:
            if not forest.controllable[i] and forest.parent[i] in area:
                area.add(i)
        names = [grid.lines[k].name for k in sorted(lines)]
        return Bottleneck(
            level, names, [grid.buses[i].id for i in sorted(area)], "shortage" if short else "surplus"
        )
