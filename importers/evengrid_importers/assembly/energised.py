"""The part of a network that has a supply, as a radial grid. Both formats are built from this."""

from collections.abc import Sequence

from evengrid_grid.errors import GridError
from evengrid_grid.notes import counted, in_kw, listed
from evengrid_grid.schema.forest import Forest, grow_forest
from evengrid_importers.assembly.topology import Edge, Topology, UnionFind
from evengrid_importers.options import ImportOptions
from evengrid_importers.parsed.net_tables import Element
from evengrid_importers.parsed.network import BusCoupler, SourceNetwork, SourceUnit

MOST_LOOPS = 3


def refuse_loops(topology: Topology, links: Sequence[Edge]) -> None:
    """Refuse a meshed grid, and name the switches that would open it, also those inside a bus."""
    count = len(topology.ids)
    groups = UnionFind(count)
    doubled = set()  # buses whose switches form a ring, so that opening one parts nothing
    tree: list[BusCoupler | Edge] = []
    closing: list[Edge] = []
    for coupler in topology.network.couplers:
        if coupler.closed and groups.join(coupler.start, coupler.end):
            tree.append(coupler)
        elif coupler.closed:
            doubled.add(topology.bus_of[coupler.start])
    for link in links:
        if link.closed and groups.join(link.start, link.end):
            tree.append(link)
        elif link.closed:
            closing.append(link)
    if not closing:
        return
    forest = grow_forest(((k, *_ends(part)) for k, part in enumerate(tree)), [False] * count)
    shown = [
        _described(link, topology=topology, forest=forest, tree=tree, doubled=doubled)
        for link in closing[:MOST_LOOPS]
    ]
    raise GridError(
        f"the grid is meshed, with {counted(len(closing), 'loop')}, and must be radial. {' '.join(shown)}"
    )


def _ends(part: BusCoupler | Edge) -> tuple[int, int]:
    piece = part.branches[0] if isinstance(part, Edge) else part
    return piece.start, piece.end


def _described(
    closing: Edge, *, topology: Topology, forest: Forest, tree: list[BusCoupler | Edge], doubled: set[int]
) -> str:
    nodes = forest.path(*_ends(closing))
    inside = set(nodes)
    parts = [closing, *(tree[forest.uplink[node]] for node in nodes if forest.parent[node] in inside)]
    # Each way to open the loop is a list of elements, because parallel branches must all open.
    switches: list[list[Element]] = []
    branches: list[list[Element]] = []
    for part in parts:
        if isinstance(part, Edge):
            branches.append([each.element for each in part.branches])
            if all(each.switches for each in part.branches):
                switches.append([each.switches[0] for each in part.branches])
        elif topology.bus_of[part.start] not in doubled:
            switches.append([part.element])
    ways = switches or branches
    names = [topology.ids[node] for node in [*nodes, nodes[0]]]
    if len(names) > 80:
        names = [*names[:40], "...", *names[-40:]]
    loop = " - ".join(names)
    choices = listed([" with ".join(map(str, way)) for way in ways], 20)
    flags = " ".join(f"--open '{element.label}'" for element in ways[0])
    lead = "Any of these switches opens it" if switches else "It has no switch; take out any of"
    return f"Loop: {loop}. {lead}: {choices}; for example {flags}."


class LivePart:
    """The buses, links and units that have a supply. Lists by bus also cover fused and dark buses."""

    def __init__(self, network: SourceNetwork, options: ImportOptions) -> None:
        if options.day and (network.speed_up or not network.times_s):
            raise GridError("--day needs SimBench profiles, and this grid has none")
        self.network = network
        self.options = options
        self.topology = Topology(network, options.open)
        self.ids = self.topology.ids
        self.bus_of = self.topology.bus_of
        self.load_kw = [0.0] * len(self.ids)
        for node, bus in zip(network.nodes, self.bus_of, strict=True):
            self.load_kw[bus] += node.load_kw
        units = [*network.units, *self._added_units()]
        self.buses = self._live_buses(units)
        self.links = [link for link in self.topology.links if {link.start, link.end} <= self.buses]
        refuse_loops(self.topology, self.links)
        units = [unit for unit in units if self.bus_of[unit.node] in self.buses]
        self.own_units = [unit for unit in units if unit.kind != "external"]
        self.externals = self._connected_externals(units)
        held = {self.bus_of[unit.node] for unit in self.externals}
        closed = ((k, link.start, link.end) for k, link in enumerate(self.links) if link.closed)
        self.forest = grow_forest(closed, [bus in held for bus in range(len(self.ids))])
        # An island starts with its root, which is held if any of its buses is.
        self.off_grid_islands = [
            island for island in self.forest.islands if island[0] in self.buses and island[0] not in held
        ]
        """The islands without an external grid."""

    def unsupplied(self, cause: str) -> GridError:
        """The error for a lack of supply. If the file's external grid is missing, that comes first."""
        lost = self.network.lost_externals
        return GridError(f"{listed(lost, 3)}, so {cause}" if lost and not self.options.island else cause)

    def _added_units(self) -> list[SourceUnit]:
        units = []
        for bus, limits in self.options.suppliers.items():
            if isinstance(limits, tuple):
                min_kw, max_kw = limits
            else:
                min_kw = 0.0
                max_kw = limits
            if min_kw > max_kw:
                raise GridError(
                    f"the supplier at {bus!r} has its minimum ({min_kw:g}) above its maximum ({max_kw:g})"
                )
            units.append(
                SourceUnit(
                    element=Element("supplier at", bus),
                    node=self.topology.node_named(bus),
                    kind="added",
                    p_kw=None,
                    min_kw=min_kw,
                    max_kw=max_kw,
                )
            )
        return units

    def _live_buses(self, units: list[SourceUnit]) -> set[int]:
        """The buses that a supply reaches. As in a power flow, only a slack counts if the file has one."""
        islands = UnionFind(len(self.ids))
        for link in self.topology.links:
            if link.closed:
                islands.join(link.start, link.end)
        feeding = [unit for unit in units if unit.kind != "load"]
        if not self.network.is_hand_written and any(unit.kind == "external" for unit in units):
            feeding = [unit for unit in units if unit.kind in ("external", "added")]
        if not feeding:
            raise self.unsupplied("nothing supplies this grid; add a supplier with --supplier BUS=KW")
        fed = {islands.find(self.bus_of[unit.node]) for unit in feeding}
        buses = [bus for node, bus in enumerate(self.bus_of) if node == bus]
        live = {bus for bus in buses if islands.find(bus) in fed}
        dark = [bus for bus in buses if bus not in live]
        self.left_out = [self.ids[bus] for bus in dark]
        if dark:
            names = f"{'bus' if len(dark) == 1 else 'buses'} {listed([self.ids[bus] for bus in dark])}"
            if self.network.is_hand_written:
                raise GridError(f"no supplier is connected to {names}; is a line missing?")
            lost = [f"{in_kw(sum(self.load_kw[bus] for bus in dark))} of load"]
            lost += [str(unit.element) for unit in units if self.bus_of[unit.node] not in live]
            self.network.caveat(f"no supply reaches {names}: left out, with {listed(lost, 6)}")
        return live

    def _connected_externals(self, units: list[SourceUnit]) -> list[SourceUnit]:
        externals = [unit for unit in units if unit.kind == "external"]
        if self.options.island and externals:
            self.network.notes.append(
                f"islanded, without {listed([str(each.element) for each in externals], 3)}"
            )
            return []
        return externals
