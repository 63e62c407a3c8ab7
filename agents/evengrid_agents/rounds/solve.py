"""One bus's way through one solve: it tells the events of `states` from its neighbours' messages."""

from collections.abc import Mapping

from evengrid_agents.rounds.arithmetic import Arithmetic
from evengrid_agents.rounds.election import Election, TreePosition
from evengrid_agents.rounds.states import ENDED, TRANSITIONS, Event, State
from evengrid_broker.protocol.messages import Dispatch, Order, Report, Sweeps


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
