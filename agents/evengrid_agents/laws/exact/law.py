"""The exact law's protocol: who is the root, when to solve, and how a solve ends whole.

Heights travel inward from the leaves and meet at the tree's centre, which chairs the solves.
Orders travel outward and reports inward until the root sends a dispatch outward. All of them are
state, repeated in every message until replaced, so loss and reordering only delay a solve.

- A bus joins one solve at a time, and only its parent in that solve can release it: with the
  dispatch, or by withdrawing the order. So a dispatch reaches every bus that is still in touch
  before any of them takes part in another solve.
- A bus whose place in the tree changes asks for a redo at once, and the root starts afresh.
  A bus whose load or limits change asks only once the solve has ended.
- A part that is cut off from the rest keeps the sum of its set-points. Then neither the frequency
  nor any flow outside the part can change.
"""

import math
from collections import deque

from evengrid_agents.config import AgentConfig
from evengrid_agents.laws.exact.arithmetic import Chair, Inputs, Place, Solve
from evengrid_agents.laws.exact.demand import Demand
from evengrid_agents.laws.law import Decision, Law, LocalView
from evengrid_broker.protocol.messages import Dispatch, Order, Report, Sweeps

BURST = 4
SOLVE_EVERY_S = 0.2
"""After a burst, solves start no more often than this."""
BOUNDARY_SETTLES_S = 0.5
"""A flow across the boundary swings after every dispatch, so it gets this long before it is believed."""


class ExactLaw(Law):
    needs_sums = False

    def __init__(self, config: AgentConfig) -> None:
        super().__init__(config)
        self._demand = Demand()
        self._resolution_kw = 1e-7 * min(config.capacities_kw.values(), default=1.0)
        self._solve: Solve | None = None
        self._chair: Chair | None = None
        self._joined: deque[str] = deque(maxlen=16)
        self._report = Report("", redo=True)
        self._dispatches: dict[str, Dispatch] = {}
        self._goal_kw: float | None = None
        # Where the supplier is now; where it is heading; and what it could not deliver of its last dispatch.
        self._setpoint_kw = self._standing_kw = self._owed_kw = 0.0
        self._pace = 0.0
        self._optimum = (0.0, 0.0)
        self._said: list[tuple[str, str]] = []
        self._allowed_s = -math.inf
        self._drifting_since_s = math.inf

    def decide(self, view: LocalView) -> Decision:
        decision = Decision()
        inverter = view.meter.inverter
        peers = {name: link.sweeps for name, link in view.heard.items() if link.sweeps}
        heights, parent = self._find_parent(view, peers)
        boundary = tuple(name for name, closed in view.meter.closed.items() if closed and name not in peers)
        place = Place(
            parent, tuple((name, view.heard[name].run, view.heard[name].beta) for name in peers), boundary
        )
        self._demand.read(view.meter, boundary)
        inputs = Inputs(self._demand.value_kw)
        if inverter:
            inputs = Inputs(inputs.demand_kw, inverter.min_kw, inverter.max_kw, inverter.droop_kw_per_hz)
        if self._goal_kw is not None:
            self._goal_kw = min(max(self._goal_kw, inputs.min_kw), inputs.max_kw) if inverter else None
        self._setpoint_kw = view.setpoint_kw
        self._standing_kw = view.setpoint_kw if self._goal_kw is None else self._goal_kw
        reports = {name: sweeps.report for name, sweeps in peers.items() if name != parent}

        self._carry_on(place, inputs, peers, decision)
        redo = self._wants_redo(view.now_s, place, inputs, reports, decision)
        if self._begin(view, place, inputs, peers, redo, decision):
            self._carry_on(place, inputs, peers, decision)
            redo = self._wants_redo(view.now_s, place, inputs, reports, decision)

        solve = self._solve
        orders = {}
        report_to = parent
        if solve:
            if solve.stage == "open":
                orders = solve.orders
                report_to = solve.place.parent
            # Until there is a new answer the old one stands, which saves a message in every sweep.
            self._report = Report(solve.id, redo=True) if redo else solve.report or self._report
        for name, height in heights.items():
            decision.sweeps[name] = Sweeps(
                height,
                orders.get(name),
                self._report if name == report_to else None,
                self._dispatches.get(name),
            )
        decision.setpoint_kw = self._goal_kw
        decision.rate_kw_per_s = self._pace
        return decision

    def _find_parent(self, view: LocalView, peers: dict[str, Sweeps]) -> tuple[dict[str, int], str | None]:
        """The height of this side of each line, and the one neighbour, if any, whose side is higher."""
        tallest, second = sorted([-1, -1, *(sweeps.height for sweeps in peers.values())])[:-3:-1]
        heights = dict.fromkeys(view.meter.closed, 0)
        parent = None
        for name, sweeps in peers.items():
            height = 1 + (second if sweeps.height == tallest else tallest)
            if (sweeps.height, name) > (height, self.config.bus):
                parent = name
            # A child only needs to know that this side is higher, not by how much. That saves messages.
            heights[name] = min(height, sweeps.height + 1)
        return heights, parent

    def _carry_on(self, place: Place, inputs: Inputs, peers: dict[str, Sweeps], decision: Decision) -> None:
        """Take an open solve as far as the neighbours' messages allow."""
        if not (solve := self._solve) or solve.stage != "open":
            return
        if solve.place.parent:
            above = peers.get(solve.place.parent)
            if above and above.dispatch and above.dispatch.solve == solve.id and solve.report:
                self._finish(solve, above.dispatch, inputs, decision)
                return
            if not (above and above.order and above.order.solve == solve.id):
                solve.stage = "abandoned"
                return
            if above.order.sweep == solve.order.sweep + 1 and solve.report:
                solve.proceed(above.order)
            solve.broken |= above.order.sweep != solve.order.sweep
        reports = {name: peers[name].report for name in solve.children if name in peers}
        solve.broken |= place != solve.place or any(
            r and r.redo and r.solve == solve.id for r in reports.values()
        )
        if solve.broken:
            solve.stage = "open" if solve.place.parent else "abandoned"
            return
        while (report := solve.gather(reports, self._setpoint_kw)) and self._chair:
            if isinstance(ruling := self._chair.rule(report), Dispatch):
                self._finish(solve, ruling, inputs, decision)
                return
            solve.proceed(ruling)

    def _finish(self, solve: Solve, dispatch: Dispatch, inputs: Inputs, decision: Decision) -> None:
        setpoint_kw, passed = solve.dispatch(dispatch)
        self._dispatches |= passed
        # If the limits have moved since the snapshot, what cannot be delivered is owed to the next solve.
        meant_kw = self._standing_kw + self._owed_kw + setpoint_kw - solve.present_kw
        if solve.inputs.droop_kw_per_hz and inputs.droop_kw_per_hz:
            self._goal_kw = self._standing_kw = min(max(setpoint_kw, inputs.min_kw), inputs.max_kw)
            self._pace = (
                abs(self._goal_kw - self._setpoint_kw) / dispatch.ramp_s if dispatch.ramp_s > 0 else 0.0
            )
        self._owed_kw = meant_kw - self._standing_kw
        if self._chair and self._chair.optimum:
            self._optimum = self._chair.optimum
            decision.remarks.append(("solved", self._chair.summary))
        if solve.remarks != self._said:
            self._said = solve.remarks
            decision.remarks += solve.remarks

    def _wants_redo(
        self,
        now_s: float,
        place: Place,
        inputs: Inputs,
        reports: dict[str, Report | None],
        decision: Decision,
    ) -> bool:
        if not (solve := self._solve):
            return True
        if solve.stage == "open":
            return solve.broken
        if solve.stage == "abandoned" or place != solve.place or inputs[1:] != solve.inputs[1:]:
            return True
        if any(not report or report.redo or report.solve != solve.id for report in reports.values()):
            return True
        tolerance_kw = self._demand.tolerance_kw + self._resolution_kw * (1000 if place.boundary else 1)
        if abs(inputs.demand_kw - solve.inputs.demand_kw) <= tolerance_kw:
            self._drifting_since_s = math.inf
            return False
        self._drifting_since_s = min(self._drifting_since_s, now_s)
        if place.boundary and now_s < (believed_s := self._drifting_since_s + BOUNDARY_SETTLES_S):
            decision.wake_s = believed_s
            return False
        return True

    def _begin(
        self,
        view: LocalView,
        place: Place,
        inputs: Inputs,
        peers: dict[str, Sweeps],
        redo: bool,
        decision: Decision,
    ) -> bool:
        """Join the parent's solve or, at the root, start one. Returns whether a solve began."""
        now_s = view.now_s
        solve = self._solve
        if solve and solve.stage == "open":
            return False
        if place.parent:
            order = peers[place.parent].order
            if not order or (solve and order.solve == solve.id):
                return False
            self._chair = None
        elif not redo or view.waiting:
            return False
        elif now_s < self._allowed_s:
            decision.wake_s = self._allowed_s
            return False
        else:
            self._allowed_s = max(self._allowed_s, now_s - (BURST - 1) * SOLVE_EVERY_S) + SOLVE_EVERY_S
            self._chair = Chair(self.config, self._optimum)
            # Unique across restarts too: no two runs share both a meter reading and an instant.
            label = f"{self.config.bus} {view.meter.seq} {now_s:.6f} {len(self._joined)}"
            order = Order(label, 0, self._chair.search.level, self._chair.search.offset_hz)
        self._solve = Solve(self.config, order, place, inputs, self._standing_kw + self._owed_kw)
        self._solve.broken = order.sweep != 0 or order.solve in self._joined
        self._joined.append(order.solve)
        self._drifting_since_s = math.inf
        return True
