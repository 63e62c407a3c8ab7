"""From nodes, switches and branches to buses and the links between them."""

import math
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import NamedTuple

from evengrid_grid.errors import GridError, suggestion
from evengrid_grid.names import MAX_ID_LENGTH, id_fault, line_name
from evengrid_grid.notes import counted, listed
from evengrid_importers.parsed.net_tables import Element
from evengrid_importers.parsed.network import BusCoupler, SourceBranch, SourceNetwork


def safe_id(text: str) -> str:
    """The nearest thing to `text` that is an id; empty if there is none."""
    if not id_fault(text):
        return text
    runs = groupby(text.strip()[: 4 * MAX_ID_LENGTH], key=lambda char: not id_fault(f"a{char}a"))
    plain = "".join("".join(chars) if allowed else "_" for allowed, chars in runs)
    return plain.lstrip(" -.")[:MAX_ID_LENGTH].rstrip()


def unique_ids(elements: Sequence[Element], *, stand_ins: Sequence[str]) -> list[str]:
    """An id for each element: its name if that is valid and unique, or else one made with its stand-in."""
    wanted = [safe_id(element.name) for element in elements]
    times_wanted = Counter(wanted)
    times_typed = Counter(element.name for element in elements)
    ids = []
    for element, name in zip(elements, wanted, strict=True):
        is_own = name == element.name and times_typed[name] == 1
        ids.append(name if is_own or times_wanted[name] == 1 else "")
    taken = set(ids)
    for i, stand_in in enumerate(stand_ins):
        if not ids[i]:
            ids[i] = unused_id(safe_id(f"{wanted[i][:40]} {stand_in}".strip()), taken)
            taken.add(ids[i])
    return ids


def bus_ids(buses: Sequence[Element], notes: list[str]) -> list[str]:
    ids = unique_ids(buses, stand_ins=[str(bus.key) for bus in buses])
    changed = [
        f"{bus.name!r} is {new!r}" if bus.name else f"{bus.label} is {new!r}"
        for bus, new in zip(buses, ids, strict=True)
        if new != (bus.name or str(bus.key))
    ]
    if changed:
        notes.append(f"{counted(len(changed), 'bus')} renamed, to be unique and safe: {listed(changed, 4)}")
    return ids


def unused_id(name: str, taken: set[str]) -> str:
    found = name
    attempt = 1
    while found in taken:
        attempt += 1
        found = f"{name[:56]}_{attempt}"
    return found


class UnionFind:
    """Union-find. The lowest member stands for its group."""

    def __init__(self, count: int) -> None:
        self._above = list(range(count))

    def find(self, member: int) -> int:
        above = self._above
        while above[member] != member:
            above[member] = above[above[member]]
            member = above[member]
        return member

    def join(self, one: int, other: int) -> bool:
        """Join the groups of two members, and return False if they were one already."""
        low, high = sorted((self.find(one), self.find(other)))
        self._above[high] = low
        return low != high


@dataclass(slots=True)
class Edge:
    """The branches between two buses, which become one line."""

    start: int
    end: int
    branches: list[SourceBranch]

    @property
    def closed(self) -> bool:
        return self.branches[0].closed

    def shift_rad_from(self, bus: int) -> float:
        """The first branch's phase shift, seen from one end."""
        shift_rad = self.branches[0].shift_rad
        return shift_rad if bus == self.start else -shift_rad

    @property
    def coupling_kw(self) -> float | None:
        couplings = [branch.coupling_kw for branch in self.branches]
        return None if None in couplings else sum(each or 0.0 for each in couplings)

    @property
    def shares(self) -> list[float]:
        """Each branch's share of the flow: by 1 / X, or by rating if X is not known."""
        total = self.coupling_kw
        if not total:
            weights = [branch.capacity_kw or 1.0 for branch in self.branches]
        elif math.isinf(total):
            weights = [1.0 if branch.coupling_kw == math.inf else 0.0 for branch in self.branches]
        else:
            weights = [branch.coupling_kw or 0.0 for branch in self.branches]
        return [weight / sum(weights) for weight in weights]

    @property
    def capacity_kw(self) -> float | None:
        """The joint flow at which the first branch is full."""
        pairs = zip(self.branches, self.shares, strict=True)
        return min(
            (each.capacity_kw / abs(share) for each, share in pairs if each.capacity_kw and share),
            default=None,
        )


class _Opening(NamedTuple):
    """An element that a user can name, and what opens with it."""

    element: Element
    part: SourceBranch | BusCoupler


class Topology:
    """The bus-branch model of a network. A bus's index is that of the first of its nodes."""

    def __init__(self, network: SourceNetwork, to_open: Sequence[str]) -> None:
        self.network = network
        self.ids = bus_ids([node.element for node in network.nodes], network.notes)
        self._node_named = {name: i for i, name in enumerate(self.ids)}
        self.opened: list[Element] = []
        self._fuse()
        if to_open:
            for name in to_open:
                self._open(name)
            self._fuse()
        self.links = self._links()

    def node_named(self, name: str) -> int:
        if name not in self._node_named:
            raise GridError(f"unknown bus {name!r}{suggestion(name, self.ids)}")
        return self._node_named[name]

    def branches_named(self, name: str) -> list[SourceBranch]:
        """The branches that a user means by "line 7", by a name in the file, or by their ends as "A-B"."""
        branches = self.network.branches
        # An id may hold a hyphen itself, so each one is tried.
        cuts = [(name[:i], name[i + 1 :]) for i, char in enumerate(name) if char == "-"]
        named = self._node_named
        bus_of = self.bus_of
        ends = [
            {bus_of[named[one]], bus_of[named[other]]}
            for one, other in cuts
            if one in named and other in named
        ]
        return (
            [each for each in branches if each.element.label == name]
            or [each for each in branches if {bus_of[each.start], bus_of[each.end]} in ends]
            or [each for each in branches if name and each.element.name == name]
        )

    def name_of(self, link: Edge) -> str:
        return line_name(self.ids[link.start], self.ids[link.end])

    def _fuse(self) -> None:
        groups = UnionFind(len(self.ids))
        for coupler in self.network.couplers:
            if coupler.closed:
                groups.join(coupler.start, coupler.end)
        self.bus_of = [groups.find(node) for node in range(len(self.ids))]

    def _open(self, name: str) -> None:
        switches = [_Opening(coupler.element, coupler) for coupler in self.network.couplers]
        switches += [_Opening(switch, each) for each in self.network.branches for switch in each.switches]
        found = (
            [each for each in switches if each.element.label == name]
            or [_Opening(branch.element, branch) for branch in self.branches_named(name)]
            or [each for each in switches if name and each.element.name == name]
        )
        if not found:
            raise GridError(
                f"cannot open {name!r}: no such switch or line; write 'switch 3', 'line 7' or A-B"
            )
        for each in found:
            each.part.open_by(each.element)
            self.opened.append(each.element)
        self.network.notes.append(f"opened as asked: {listed([str(each.element) for each in found])}")

    def _links(self) -> list[Edge]:
        between: dict[tuple[int, int], list[SourceBranch]] = defaultdict(list)
        bus_of = self.bus_of
        notes = self.network.notes
        for branch in self.network.branches:
            start = bus_of[branch.start]
            end = bus_of[branch.end]
            between[min(start, end), max(start, end)].append(branch)
        links = []
        idle = []
        merged = []
        skewed = []
        for (low_bus, high_bus), branches in between.items():
            if low_bus == high_bus:
                idle += [str(each.element) for each in branches]
                continue
            kept = [each for each in branches if each.closed] or branches
            first = kept[0]
            idle += [str(each.element) for each in branches if each.closed != first.closed]
            links.append(Edge(start=bus_of[first.start], end=bus_of[first.end], branches=kept))
            if len(kept) > 1:
                labels = " + ".join(each.element.label for each in kept)
                merged.append(labels)
                shifts_rad = {
                    each.shift_rad if bus_of[each.start] == low_bus else -each.shift_rad for each in kept
                }
                if len(shifts_rad) > 1:
                    skewed.append(labels)
        fused = [f"{self.ids[node]} into {self.ids[bus]}" for node, bus in enumerate(bus_of) if bus != node]
        if fused:
            notes.append(f"{counted(len(fused), 'bus')} fused by closed switches: {listed(fused, 3)}")
        if merged and not self.network.ac:
            notes.append(f"parallel branches are one line, full when the first is full: {listed(merged, 4)}")
        if skewed and not self.network.ac:
            notes.append(f"not modelled: the flow that unequal phase shifts drive round {listed(skewed)}")
        if idle:
            notes.append(f"left out, being open beside a closed line or within one bus: {listed(idle, 6)}")
        return links
