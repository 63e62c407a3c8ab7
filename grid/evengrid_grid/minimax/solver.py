"""The exact optimum of a whole grid: the agents' sweeps as loops, without messages."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property
from itertools import accumulate
from typing import Any, Literal, NamedTuple

from evengrid_grid.devices.offer import NO_OFFER
from evengrid_grid.minimax.bus_sweep import BusSweep
from evengrid_grid.minimax.level_search import LevelSearch
from evengrid_grid.minimax.subtree import Balance, CutMark, ExportRange, ForcedFlow, Leeway, Preference
from evengrid_grid.schema.forest import Forest, forest_of
from evengrid_grid.schema.grid import Grid
from evengrid_grid.schema.parts import Supplier


@dataclass(frozen=True)
class Bottleneck:
    """Lines that no dispatch can relieve together, because of the area that they enclose."""

    loading: float
    lines: list[str]
    area: list[str]
    cause: Literal["shortage", "surplus"]
    """Whether the area's suppliers are all at their maximum ("shortage") or all at their minimum."""


@dataclass
class Optimum:
    """What a solver finds, before the flows are worked out."""

    setpoints_kw: dict[str, float] = field(default_factory=dict)
    bottlenecks: list[Bottleneck] = field(default_factory=list)
    shortfall_kw: float = 0.0


def balance_of(suppliers: Iterable[Supplier], load_kw: float) -> Balance:
    least_kw = most_kw = scheduled_kw = -load_kw
    droop = 0.0
    for each in suppliers:
        least_kw += each.min_kw
        most_kw += each.max_kw
        scheduled_kw += each.p_kw
        droop += each.droop_kw_per_hz
    return Balance(
        least_kw=least_kw,
        most_kw=most_kw,
        scheduled_kw=scheduled_kw,
        present_kw=scheduled_kw,
        droop_kw_per_hz=droop,
    )


def supplied_islands(grid: Grid) -> list[list[int]]:
    return [island for island in forest_of(grid).islands if grid.buses[island[0]].supplier]


def exact_optimum(grid: Grid) -> Optimum:
    """Solve the paper's Problem 6.3 on each island, with the offset kept in the grid's band."""
    forest = forest_of(grid)
    optimum = Optimum()
    folded = _fold(grid, forest)
    for island in supplied_islands(grid):
        search = LevelSearch(band_hz=grid.frequency_band_hz, limit=grid.control.limit)
        tree = _Tree(grid, forest, island, folded)
        balance = tree.balance
        optimum.shortfall_kw += balance.shortfall_kw(grid.frequency_band_hz)
        search.begin(balance, has_external=tree.has_external)
        cuts = CutAnalysis(grid, forest, island)
        holding = False
        while True:
            level = search.level
            bottlenecked = search.has_bottleneck
            reach = tree.reach(level, search.offset_hz)
            decision = search.judge(reach, tree.prefer() if search.weighs_redispatch else None)
            if decision != "again" and bottlenecked:
                pinned = tree.pin()
                cuts.pinned(level, lines=pinned.lines, area=pinned.area, kind=pinned.kind)
            if decision == "done":
                break
            if decision == "pin" and not holding:
                holding = True
                for line, forced in tree.hold().items():
                    cuts.held(line, forced)
        tree.prefer()
        optimum.setpoints_kw |= tree.share_out()
        optimum.bottlenecks += cuts.bottlenecks
    return optimum


class CutAnalysis:
    """Collects the bottlenecks of one island. A line goes by the index of the bus below it."""

    def __init__(self, grid: Grid, forest: Forest, island: list[int]) -> None:
        self._grid = grid
        self._forest = forest
        self._island = island
        self._found: dict[tuple[int, ...], Bottleneck] = {}

    def pinned(self, level: float, *, lines: list[int], area: list[int], kind: CutMark) -> None:
        """Record a deciding cut. `area` may leave out the branches that have no supplier."""
        inside = set(area)
        parent = self._forest.parent
        controllable = self._forest.controllable
        for bus in self._island:
            if not controllable[bus] and parent[bus] in inside:
                inside.add(bus)
        for line in lines:
            self._found.pop((line,), None)  # it was held, but must carry more than that
        self._add(level, lines=lines, area=inside, kind=kind)

    def held(self, line: int, forced: ForcedFlow) -> None:
        """Record a line that the suppliers' limits alone overload."""
        subtree = [line]
        for bus in subtree:
            subtree += self._children[bus]
        level = self._grid.lines[self._forest.uplink[line]].loading(forced.flow_kw)
        area = subtree if forced.below else set(self._island) - set(subtree)
        self._add(level, lines=[line], area=area, kind=forced.area)

    @property
    def bottlenecks(self) -> list[Bottleneck]:
        """The bottlenecks so far, the worst first."""
        return sorted(self._found.values(), key=lambda bottleneck: -bottleneck.loading)

    @cached_property
    def _children(self) -> dict[int, list[int]]:
        children: dict[int, list[int]] = {bus: [] for bus in self._island}
        for bus in self._island[1:]:
            children[self._forest.parent[bus]].append(bus)
        return children

    def _add(self, level: float, *, lines: list[int], area: Iterable[int], kind: CutMark) -> None:
        grid = self._grid
        uplink = self._forest.uplink
        self._found[tuple(lines)] = Bottleneck(
            loading=level,
            lines=[grid.lines[k].name for k in sorted(uplink[line] for line in lines)],
            area=[grid.buses[bus].id for bus in sorted(area)],
            cause="shortage" if kind == "high" else "surplus",
        )


class _Pinned(NamedTuple):
    lines: list[int]
    """The pinned lines, each as the index of the bus below it."""
    area: list[int]
    kind: CutMark


class _Folded(NamedTuple):
    """Lists by bus, with each branch that has no supplier folded into its parent (the paper's Lemma 3.5)."""

    loads_kw: list[float]
    suppliers: list[Supplier | None]
    branches: list[int]
    """The number of children that each bus has left."""


def _fold(grid: Grid, forest: Forest) -> _Folded:
    loads_kw = [bus.load_kw for bus in grid.buses]
    branches = [0] * len(grid.buses)
    parent = forest.parent
    controllable = forest.controllable
    for island in forest.islands:
        for i in island[:0:-1]:
            if controllable[i]:
                branches[parent[i]] += 1
            else:
                loads_kw[parent[i]] += loads_kw[i]
    return _Folded(loads_kw=loads_kw, suppliers=[bus.supplier for bus in grid.buses], branches=branches)


class _Tree:
    """One folded island. Its lists are in breadth-first order, which puts a bus's children side by side."""

    def __init__(self, grid: Grid, forest: Forest, island: list[int], folded: _Folded) -> None:
        lines = grid.lines
        uplink = forest.uplink
        controllable = forest.controllable
        self._grid = grid
        self._folded = folded
        self._buses = [island[0], *[i for i in island if controllable[i]]]
        firsts = list(accumulate([folded.branches[i] for i in self._buses], initial=1))
        self._children = list(map(slice, firsts, firsts[1:]))
        self._inward = range(len(self._buses) - 1, -1, -1)
        self._sweeps: list[BusSweep] = []
        self.has_external = False
        loads_kw = folded.loads_kw
        suppliers = folded.suppliers
        for i in self._buses:
            supplier = suppliers[i]
            offer = supplier.offer if supplier else NO_OFFER
            self.has_external |= not offer.cost_per_kwh
            capacity_kw = lines[uplink[i]].capacity_kw if controllable[i] else 0.0
            self._sweeps.append(BusSweep(offer, loads_kw[i], capacity_kw))
        self.balance = self._balance_of(self._buses)

    def _balance_of(self, buses: list[int]) -> Balance:
        loads_kw = self._folded.loads_kw
        suppliers = self._folded.suppliers
        return balance_of(filter(None, [suppliers[i] for i in buses]), sum([loads_kw[i] for i in buses]))

    def _blanks(self) -> list[Any]:
        """A list for an inward pass, which fills each place before the parent reads it."""
        return [None] * len(self._sweeps)

    def reach(self, level: float, offset_hz: float) -> ExportRange:
        sweeps = self._sweeps
        children = self._children
        sent: list[ExportRange] = self._blanks()
        for k in self._inward:
            sent[k] = sweeps[k].reach(level, offset_hz, sent[children[k]])
        return sent[0]

    def prefer(self) -> Preference:
        sweeps = self._sweeps
        children = self._children
        sent: list[Preference] = self._blanks()
        leeways: list[Leeway | None] = self._blanks()
        for k in self._inward:
            sent[k] = sweeps[k].prefer(sent[children[k]], leeways[children[k]])
            leeways[k] = sweeps[k].leeway
        return sent[0]

    def share_out(self) -> dict[str, float]:
        buses = self._grid.buses
        suppliers = self._folded.suppliers
        exports_kw = [0.0]
        setpoints_kw = {}
        for i, sweep, export_kw in zip(self._buses, self._sweeps, exports_kw, strict=True):
            shares = sweep.share_out(export_kw)
            exports_kw += shares.exports_kw
            if suppliers[i]:
                setpoints_kw[buses[i].id] = shares.setpoint_kw
        return setpoints_kw

    def pin(self) -> _Pinned:
        """Follow the deciding cut outward, pinning its lines."""
        marked: list[tuple[int, CutMark]] = [(0, "cut")]
        lines = []
        area = []
        kind: CutMark = ""
        for k, mark in marked:
            trace = self._sweeps[k].follow(mark)
            for child, child_mark in enumerate(trace.marks, self._children[k].start):
                if child_mark:
                    marked.append((child, child_mark))
            if trace.bounded:
                lines.append(self._buses[k])
            if trace.inside:
                area.append(self._buses[k])
                kind = trace.inside
        return _Pinned(lines=lines, area=area, kind=kind)

    def hold(self) -> dict[int, ForcedFlow]:
        """Hold the lines that must be overloaded. Returns each one's forced flow, by the bus below it."""
        sums = [self._balance_of([i]) for i in self._buses]
        for k in self._inward:
            sums[k] = sums[k].plus(sums[self._children[k]])
        held = {}
        for i, sweep, subtree in zip(self._buses, self._sweeps, sums, strict=True):
            forced = sweep.hold(subtree=subtree, island=sums[0], limit=self._grid.control.limit)
            if forced:
                held[i] = forced
        return held
