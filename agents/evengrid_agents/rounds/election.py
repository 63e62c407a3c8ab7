"""Root election. Heights travel inward from the leaves and meet at the tree's centre, which is the root."""

from collections.abc import Mapping

from msgspec import Struct

from evengrid_broker.protocol.messages import Link, Sweeps

ANCHORED = 2**30
"""The height that an anchored bus claims. No real tree reaches it."""


class Peer(Struct, frozen=True, gc=False):
    """A neighbour that is in touch and takes part in solves."""

    run: int
    beta: bool
    """True if a supplier is on the neighbour's side of the line."""


class TreePosition(Struct, frozen=True):
    """The bus's position in the tree. A solve holds only while every bus keeps its position."""

    parent: str | None
    peers: dict[str, Peer]
    boundary: list[str]
    """Neighbours behind closed lines that are out of touch."""

    @property
    def children(self) -> list[str]:
        return [name for name in self.peers if name != self.parent]


class Election(Struct, frozen=True):
    position: TreePosition
    heard: dict[str, Sweeps]
    """The sweeps in each peer's latest message."""
    heights: dict[str, int]
    """The height of this bus's side of each line, to be sent to the neighbour there."""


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
        position=TreePosition(parent=parent, peers=peers, boundary=boundary), heard=heard, heights=heights
    )
