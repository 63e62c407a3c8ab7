"""Refusing a meshed grid in terms of its own switches."""

from collections.abc import Sequence

from evengrid_grid.errors import GridError
from evengrid_grid.notes import counted, listed
from evengrid_grid.schema.forest import Forest, grow_forest
from evengrid_importers.element import Element
from evengrid_importers.network import Joint
from evengrid_importers.topology import Edge, Groups, Topology

MOST_LOOPS = 3


def refuse_loops(topology: Topology, links: Sequence[Edge]) -> None:
    """Loops are traced through nodes, not buses, because a switch inside a bus can open one too."""
    count = len(topology.ids)
    groups = Groups(count)
    doubled = set()  # buses whose switches form a ring, so that opening one parts nothing
    tree: list[Joint | Edge] = []
    closing: list[Edge] = []
    for joint in topology.network.joints:
        if joint.closed and groups.join(joint.start, joint.end):
            tree.append(joint)
        elif joint.closed:
            doubled.add(topology.bus_of[joint.start])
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


def _ends(part: Joint | Edge) -> tuple[int, int]:
    piece = part.branches[0] if isinstance(part, Edge) else part
    return piece.start, piece.end


def _described(
    closing: Edge, *, topology: Topology, forest: Forest, tree: list[Joint | Edge], doubled: set[int]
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
