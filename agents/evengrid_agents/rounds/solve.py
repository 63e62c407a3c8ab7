"""The state machine of one solve at one bus, and the interface through which a law computes in it.

Orders travel outward and reports inward, sweep after sweep, until the root sends a dispatch outward.
A bus joins in the state "gathering". Only its parent can release it: with the dispatch, or by
withdrawing the order. So a dispatch reaches every bus that is still in touch before any of them takes
part in another solve. The root is its own parent: it decides on its own answer, and withdraws if invalid.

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
| invalidate | the bus has moved in the tree or missed a sweep, or a child asks for a redo         |
| withdrawal | the parent no longer orders this solve, or is out of touch                          |
"""

from collections.abc import Mapping, Sequence
from typing import Literal, Protocol

from evengrid_agents.rounds.election import Election, TreePosition
from evengrid_broker.protocol.messages import Dispatch, Order, Report, Sweeps


class Arithmetic(Protocol):
    """What a law computes in a solve. Every call after `join` is about the solve that was joined."""

    def open(self, solve: str) -> Order:
        """Return the order for sweep 0. Only the root is asked, just before it joins."""

    def join(self, order: Order, position: TreePosition) -> Mapping[str, Order]:
        """Take the first order, and give each child its own, in the order of `position.children`.

        The bus's inputs are frozen, so that loads that keep changing cannot keep the solve from ending.
        """

    def answer(self, order: Order, reports: Sequence[Report]) -> Report | None:
        """The subtree's report, from those of the bus's children. None if one of them cannot be used."""

    def next_step(self, report: Report) -> Order | Dispatch:
        """Return the next sweep's order, or the dispatch that ends the solve. Only the root is asked."""

    def pass_on(self, order: Order) -> Mapping[str, Order]:
        """Take an order after the first, and give the children theirs. One left out keeps its last report."""

    def finish(self, dispatch: Dispatch) -> Mapping[str, Dispatch]:
        """Take this bus's share of the dispatch, and give the children theirs."""

    def is_outdated(self, now_s: float) -> bool:
        """Whether the bus's inputs have changed enough since the dispatch to call for another solve."""


SolveState = Literal["gathering", "answered", "retracted", "broken", "dispatched", "abandoned"]
SolveEvent = Literal["answer", "order", "dispatch", "invalidate", "withdrawal"]

TRANSITIONS: dict[SolveState, dict[SolveEvent, SolveState]] = {
    "gathering": {
        "answer": "answered",
        "invalidate": "broken",
        "withdrawal": "abandoned",
    },
    "answered": {
        "order": "gathering",
        "dispatch": "dispatched",
        "invalidate": "retracted",
        "withdrawal": "abandoned",
    },
    "retracted": {
        "order": "broken",
        "dispatch": "dispatched",
        "invalidate": "retracted",
        "withdrawal": "abandoned",
    },
    "broken": {
        "invalidate": "broken",
        "withdrawal": "abandoned",
    },
    "dispatched": {},
    "abandoned": {},
}

ENDED: frozenset[SolveState] = frozenset(state for state, ways_out in TRANSITIONS.items() if not ways_out)
"""The states in which the bus is free to join another solve."""
FAILED: frozenset[SolveState] = frozenset(("retracted", "broken", "abandoned"))
"""The states in which the bus asks for another solve."""


class Solve:
    def __init__(self, order: Order, position: TreePosition, arithmetic: Arithmetic) -> None:
        self.id = order.solve
        self.state: SolveState = "gathering"
        self.position = position
        """The bus's position in the tree when it joined."""
        self.orders = dict(arithmetic.join(order, position))
        """The latest order for each child."""
        self.report: Report | None = None
        """The answer to the present order, once there is one."""
        self.dispatches: Mapping[str, Dispatch] = {}
        """The dispatch for each child, once the solve has ended with one."""
        self._order = order
        self._arithmetic = arithmetic

    def advance(self, election: Election) -> None:
        """Go as far as the neighbours' messages allow. The solve must not have ended."""
        heard = election.heard
        if self.position.parent:
            self._follow_parent(heard.get(self.position.parent))
            if self.state in ENDED:
                return
        if election.position != self.position or self._is_redo_asked(heard):
            self.invalidate()
        while self.state == "gathering":
            report = self._gather(heard)
            if report is None:
                return
            self.report = report
            self._transition("answer")
            if not self.position.parent:
                self._take_instruction(self._arithmetic.next_step(report))

    def invalidate(self) -> None:
        self._transition("invalidate" if self.position.parent else "withdrawal")

    def _transition(self, event: SolveEvent) -> None:
        self.state = TRANSITIONS[self.state][event]

    def _awaits(self, event: SolveEvent) -> bool:
        return event in TRANSITIONS[self.state]

    def _follow_parent(self, sweeps: Sweeps | None) -> None:
        dispatch = sweeps.dispatch if sweeps else None
        order = sweeps.order if sweeps else None
        if dispatch and dispatch.solve == self.id and self._awaits("dispatch"):
            self._take_instruction(dispatch)
        elif not order or order.solve != self.id:
            self._transition("withdrawal")
        elif order.sweep == self._order.sweep + 1 and self._awaits("order"):
            self._take_instruction(order)
        elif order.sweep != self._order.sweep:
            self.invalidate()  # each order builds on the last, so none can be skipped

    def _take_instruction(self, instruction: Order | Dispatch) -> None:
        if isinstance(instruction, Dispatch):
            self._transition("dispatch")
            self.dispatches = self._arithmetic.finish(instruction)
        else:
            self._transition("order")
            self._order = instruction
            self.report = None
            self.orders.update(self._arithmetic.pass_on(instruction))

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
