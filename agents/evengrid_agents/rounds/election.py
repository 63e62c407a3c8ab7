"""Who is whose parent. Heights travel inward from the leaves and meet at the tree's centre, the root."""

from collections.abc import Mapping

from msgspec import Struct

from evengrid_broker.protocol.messages import Link, Sweeps

ANCHORED = 2**30
"""A height that no tree reaches."""


class Peer(Struct, frozen=True, gc=False):
    """A neighbour that is in touch and takes part in solves."""

    run: int
    beta: bool
    """A supplier is on its side."""


class TreePosition(Struct, frozen=True):
    """Where the bus stands in the tree. A solve holds only while every bus keeps its place."""

    parent: str | None
    peers: dict[str, Peer]
    boundary: list[str]
    """Neighbours behind closed lines that are out of touch."""

    @property
    def children(self) -> list[str]:
        return [name for name in self.peers if name != self.parent]


class Election(Struct, frozen=True):
    place: TreePosition
    heard: dict[str, Sweeps]
    """What each peer says."""
    heights: dict[str, int]
    """Of this side of each line, to tell the neighbour there."""


def elect(
    bus: str, closed: Mapping[str, bool], links: Mapping[str, Link], *, anchored: bool = False
) -> Election:
    """The parent is the one neighbour, if any, whose side is higher. A tie goes to the larger id.

    An `anchored` bus is the root wherever it stands.
    """
    heard = {}
    peers = {}
    tallest = second = -1
    for name, link in links.items():
        if link.sweeps:
            heard[name] = link.sweeps
            peers[name] = Peer(run=link.run, beta=link.beta)
            if link.sweeps.height > tallest:
                second = tallest
                tallest = link.sweeps.height
            elif link.sweeps.height > second:
                second = link.sweeps.height
    heights = dict.fromkeys(closed, 0)
    parent = None
    for name, sweeps in heard.items():
        height = ANCHORED if anchored else 1 + (second if sweeps.height == tallest else tallest)
        if sweeps.height > height or (sweeps.height == height and name > bus):
            parent = name
        # A child only needs to know that this side is higher, not by how much. That saves messages.
        heights[name] = ANCHORED if anchored else min(height, sweeps.height + 1)
    boundary = [name for name in closed if closed[name] and name not in peers]
    return Election(
        place=TreePosition(parent=parent, peers=peers, boundary=boundary), heard=heard, heights=heights
    )
