"""One solve after another: when a bus asks for one, when the root begins it, and what each says meanwhile.

Orders, reports and dispatches are state, repeated in every message until replaced, so loss and
reordering only delay a solve. A bus whose place in the tree changes asks for a redo at once, and the
root starts afresh. A bus whose inputs change asks only once the solve has ended.
"""

import math
from collections import deque
from collections.abc import Mapping

from evengrid_agents.rounds.election import Election
from evengrid_agents.rounds.solve import ENDED, FAILED, Arithmetic, Solve
from evengrid_broker.protocol.messages import Dispatch, Order, Report, Sweeps

BURST = 4
SOLVE_EVERY_S = 0.2
"""After a burst, solves start no more often than this."""


class Rounds:
    def __init__(self, bus: str, arithmetic: Arithmetic) -> None:
        self.wake_s = math.inf
        """The time at which to step again, even if no message comes."""
        self.solve: Solve | None = None
        """The latest solve that this bus has joined."""
        self._bus = bus
        self._arithmetic = arithmetic
        self._joined: deque[str] = deque(maxlen=16)
        self._report = Report(solve="", redo=True)
        self._dispatches: dict[str, Dispatch] = {}
        """The last dispatch for each neighbour. It outlives its solve, since it may not have arrived yet."""
        self._allowed_s = -math.inf
        """The earliest time at which this bus, as the root, may begin another solve."""

    def step(self, now_s: float, election: Election, *, waiting: bool, reading: int) -> dict[str, Sweeps]:
        """The sweeps for each neighbour. No solve begins while `waiting`. `reading` is the meter's `seq`."""
        self.wake_s = math.inf
        solve = self.solve
        if solve and solve.state not in ENDED:
            self._advance(solve, election)
        redo = self._wants_redo(now_s, election)
        if not solve or solve.state in ENDED:
            if election.position.parent:
                order = self._new_order(election.heard[election.position.parent])
            elif redo and not waiting:
                order = self._open(now_s, reading)
            else:
                order = None
            if order:
                self._join(order, election)
                redo = self._wants_redo(now_s, election)
        return self._outgoing(election, redo)

    def _advance(self, solve: Solve, election: Election) -> None:
        solve.advance(election)
        self._dispatches.update(solve.dispatches)

    def _wants_redo(self, now_s: float, election: Election) -> bool:
        solve = self.solve
        if not solve or solve.state in FAILED:
            return True
        if solve.state != "dispatched":
            return False
        if election.position != solve.position:
            return True
        for child in solve.orders:
            report = election.heard[child].report
            if not report or report.redo or report.solve != solve.id:
                return True
        return self._arithmetic.is_outdated(now_s)

    def _new_order(self, from_parent: Sweeps) -> Order | None:
        order = from_parent.order
        if order and self.solve and order.solve == self.solve.id:
            return None
        return order

    def _open(self, now_s: float, reading: int) -> Order | None:
        if now_s < self._allowed_s:
            self.wake_s = self._allowed_s
            return None
        self._allowed_s = max(self._allowed_s, now_s - (BURST - 1) * SOLVE_EVERY_S) + SOLVE_EVERY_S
        # Unique across restarts too: no two runs share both a meter reading and an instant.
        return self._arithmetic.open(f"{self._bus} {reading} {now_s:.6f} {len(self._joined)}")

    def _join(self, order: Order, election: Election) -> None:
        solve = self.solve = Solve(order, election.position, self._arithmetic)
        if order.sweep != 0:
            solve.invalidate()  # it has missed what the earlier sweeps settled
        elif order.solve in self._joined:
            solve.invalidate()  # a report from its earlier inputs may have been counted already
        self._joined.append(order.solve)
        if solve.state not in ENDED:
            self._advance(solve, election)

    def _outgoing(self, election: Election, redo: bool) -> dict[str, Sweeps]:
        solve = self.solve
        orders: Mapping[str, Order] = {}
        report_to = election.position.parent
        if solve:
            if solve.state not in ENDED:
                orders = solve.orders
                report_to = solve.position.parent
            # Until there is a new answer the old one stands, which saves a message in every sweep.
            if redo:
                self._report = Report(solve=solve.id, redo=True)
            elif solve.report:
                self._report = solve.report
        return {
            name: Sweeps(
                height=height,
                order=orders.get(name),
                report=self._report if name == report_to else None,
                dispatch=self._dispatches.get(name),
            )
            for name, height in election.heights.items()
        }
