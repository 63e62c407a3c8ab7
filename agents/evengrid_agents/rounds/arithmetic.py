"""The Round seam: what a law computes at each turn of a solve.

The protocol reads only `solve`, `sweep` and `redo` of the messages. The rest is the law's own.
"""

from collections.abc import Mapping, Sequence
from typing import Protocol

from evengrid_agents.rounds.election import TreePosition
from evengrid_broker.protocol.messages import Dispatch, Order, Report


class Arithmetic(Protocol):
    """A bus is in one solve at a time. Every call after `join` is about that solve."""

    def open(self, solve: str) -> Order:
        """At the root, just before it joins: the order for sweep 0."""

    def join(self, place: TreePosition) -> None:
        """Freeze the bus's inputs, so that loads that keep changing cannot keep the solve from ending."""

    def answer(self, order: Order, reports: Sequence[Report]) -> Report | None:
        """The subtree's report, from those of `place.children`. None if one of them cannot be used."""

    def rule(self, report: Report) -> Order | Dispatch:
        """At the root: order the next sweep, or end the solve."""

    def pass_on(self, order: Order) -> Mapping[str, Order]:
        """Take an order after the first, and give the children theirs. One left out keeps its last report."""

    def finish(self, dispatch: Dispatch) -> Mapping[str, Dispatch]:
        """Take this bus's share of the dispatch, and give the children theirs."""

    def is_outdated(self, now_s: float) -> bool:
        """After the dispatch: whether the bus's inputs have changed enough for another solve."""
