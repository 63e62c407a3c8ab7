"""The state machine of one solve at one bus, and the interface through which a law computes in it.

Orders travel outward and reports inward, sweep after sweep, until the root sends a dispatch outward.
A bus joins in the state "gathering". Only its parent can release it: with the dispatch, or by
withdrawing the order. So a dispatch reaches every bus that is still in touch before any of them takes
part in another solve. The root is its own parent: it rules on its own answer, and withdraws when upset.

| state      | the bus                                                                             |
| gathering  | waits for its children's reports on the present order                               |
| answered   | has reported, and waits for the next order or the dispatch                          |
| retracted  | asks for a redo, but its report may have been counted, so it still takes a dispatch |
| broken     | asks for a redo, and will report nothing more                                       |
| dispatched | has its set-point                                                                   |
| abandoned  | was released without one                                                            |

| event      | happens when                                                                        |
| answer     | every child has reported on the present order                                       |
| order      | the parent orders the very next sweep                                               |
| dispatch   | the parent sends this solve's dispatch                                              |
| upset      | the bus's place has changed, a child asks for a redo, or the bus has missed a sweep |
| withdrawal | the parent no longer orders this solve, or is out of touch                          |
"""

from collections.abc import Mapping, Sequence
from typing import Literal, Protocol

from evengrid_agents.rounds.election import Election, TreePosition
from evengrid_broker.protocol.messages import Dispatch, Order, Report, Sweeps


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


State = Literal["gathering", "answered", "retracted", "broken", "dispatched", "abandoned"]
Event = Literal["answer", "order", "dispatch", "upset", "withdrawal"]

TRANSITIONS: dict[State, dict[Event, State]] = {
    "gathering": {
        "answer": "answered",
        "upset": "broken",
        "withdrawal": "abandoned",
    },
    "answered": {
        "order": "gathering",
        "dispatch": "dispatched",
        "upset": "retracted",
        "withdrawal": "abandoned",
    },
    "retracted": {
        "order": "broken",
        "dispatch": "dispatched",
        "upset": "retracted",
        "withdrawal": "abandoned",
    },
    "broken": {
        "upset": "broken",
        "withdrawal": "abandoned",
    },
    "dispatched": {},
    "abandoned": {},
}

ENDED: frozenset[State] = frozenset(state for state, ways_out in TRANSITIONS.items() if not ways_out)
"""The bus is free to join another solve."""
FAILED: frozenset[State] = frozenset(("retracted", "broken", "abandoned"))
"""The bus asks for another solve."""


class Solve:
    def __init__(self, order: Order, place: TreePosition, arithmetic: Arithmetic) -> None:
        self.id = order.solve
        self.state: State = "gathering"
        self.place = place
        """As it was on joining."""
        self.orders = dict.fromkeys(place.children, order)
        """The latest for each child."""
        self.report: Report | None = None
        """The answer to the present order, once there is one."""
        self.dispatches: Mapping[str, Dispatch] = {}
        """For the children, once dispatched."""
        self._order = order
        self._arithmetic = arithmetic
        arithmetic.join(place)

    def carry_on(self, election: Election) -> None:
        """Go as far as the neighbours' messages allow. The solve must not have ended."""
        heard = election.heard
        if self.place.parent:
            self._heed_parent(heard.get(self.place.parent))
            if self.state in ENDED:
                return
        if election.place != self.place or self._is_redo_asked(heard):
            self.upset()
        while self.state == "gathering":
            report = self._gather(heard)
            if report is None:
                return
            self.report = report
            self._happen("answer")
            if not self.place.parent:
                self._take_ruling(self._arithmetic.rule(report))

    def upset(self) -> None:
        self._happen("upset" if self.place.parent else "withdrawal")

    def _happen(self, event: Event) -> None:
        self.state = TRANSITIONS[self.state][event]

    def _awaits(self, event: Event) -> bool:
        return event in TRANSITIONS[self.state]

    def _heed_parent(self, said: Sweeps | None) -> None:
        dispatch = said.dispatch if said else None
        order = said.order if said else None
        if dispatch and dispatch.solve == self.id and self._awaits("dispatch"):
            self._take_ruling(dispatch)
        elif not order or order.solve != self.id:
            self._happen("withdrawal")
        elif order.sweep == self._order.sweep + 1 and self._awaits("order"):
            self._take_ruling(order)
        elif order.sweep != self._order.sweep:
            self.upset()  # each order builds on the last, so none can be skipped

    def _take_ruling(self, ruling: Order | Dispatch) -> None:
        if isinstance(ruling, Dispatch):
            self._happen("dispatch")
            self.dispatches = self._arithmetic.finish(ruling)
        else:
            self._happen("order")
            self._order = ruling
            self.report = None
            self.orders.update(self._arithmetic.pass_on(ruling))

    def _is_redo_asked(self, heard: Mapping[str, Sweeps]) -> bool:
        for child in self.orders:
            report = heard[child].report
            if report and report.redo and report.solve == self.id:
                return True
        return False

    def _gather(self, heard: Mapping[str, Sweeps]) -> Report | None:
        reports = []
        for child, order in self.orders.items():
            report = heard[child].report
            if not report or report.solve != self.id or report.sweep != order.sweep:
                return None
            reports.append(report)
        return self._arithmetic.answer(self._order, reports)
