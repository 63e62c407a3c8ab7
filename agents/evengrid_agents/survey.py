"""What the bus and its neighbours add up to at one instant."""

from evengrid_agents.neighbour import Neighbour
from evengrid_broker.protocol.messages import Link


class NeighbourSummary:
    """Each flag is a count of its reasons, so that leaving one neighbour out is a subtraction."""

    __slots__ = ("cut_off", "heard", "supplied", "waiting")

    def __init__(self, *, supplied: bool, waiting: bool) -> None:
        """Starts from the bus's own reasons."""
        self.heard: dict[str, Link] = {}
        """The latest message of each neighbour that is in touch."""
        self.supplied = int(supplied)
        self.waiting = int(waiting)
        self.cut_off = 0

    def count(self, neighbour: Neighbour) -> None:
        link = neighbour.last
        if neighbour.contact == "up" and link:
            self.heard[neighbour.name] = link
            self.supplied += link.beta
            self.waiting += link.waiting + neighbour.overdue
            self.cut_off += link.cut_off
        elif neighbour.contact == "waiting":
            self.waiting += 1
        elif neighbour.contact != "open":
            self.cut_off += 1
