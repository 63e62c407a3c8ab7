"""The exact law at one bus: it gives `Rounds` its arithmetic, and moves the supplier to each dispatch.

A part that is cut off from the rest keeps the sum of its set-points. Then neither the frequency nor
any flow outside the part can change.
"""

import math
from collections.abc import Sequence

from evengrid_agents.config import AgentConfig
from evengrid_agents.laws.exact.bus_solve import ExactBusSolve
from evengrid_agents.laws.exact.coordinator import ExactCoordinator
from evengrid_agents.laws.exact.demand import Demand, Drawn
from evengrid_agents.laws.law import Decision, Law, LocalView
from evengrid_agents.rounds.election import TreePosition, elect
from evengrid_agents.rounds.rounds import Rounds
from evengrid_broker.protocol.messages import Dispatch, Order, Report
from evengrid_grid.devices.offer import Offer
from evengrid_grid.minimax.level_search import COLD_START
from evengrid_grid.numeric import clamp

BOUNDARY_SETTLES_S = 0.5
"""A flow across the boundary swings after every dispatch, so it gets this long before it is believed."""


class ExactLaw(Law):
    needs_sums = False

    def __init__(self, config: AgentConfig) -> None:
        super().__init__(config)
        self.arithmetic = ExactArithmetic(config)
        self.rounds = Rounds(config.bus, self.arithmetic)

    def decide(self, view: LocalView) -> Decision:
        arithmetic = self.arithmetic
        inverter = view.meter.inverter
        # As the root, the mains is the first to be asked for what the island lacks.
        has_mains = inverter is not None and inverter.balancing
        election = elect(self.config.bus, view.meter.closed, view.heard, anchored=has_mains)
        arithmetic.observe(view, election.place)
        sweeps = self.rounds.step(view.now_s, election, waiting=view.waiting, reading=view.meter.seq)
        return Decision(
            setpoint_kw=arithmetic.goal_kw,
            rate_kw_per_s=arithmetic.pace_kw_per_s,
            wake_s=min(self.rounds.wake_s, arithmetic.wake_s),
            remarks=arithmetic.remarks,
            sweeps=sweeps,
        )


class ExactArithmetic:
    """What lasts from one solve to the next. `rounds.arithmetic` explains the methods that it calls."""

    # Of the latest solve.
    _part: ExactBusSolve
    _drawn: Drawn

    def __init__(self, config: AgentConfig) -> None:
        self.goal_kw: float | None = None
        """The last dispatch, within the present limits; None before the first."""
        self.pace_kw_per_s = 0.0
        self.wake_s = math.inf
        self.remarks: list[tuple[str, str]] = []
        """Since `observe`."""
        self._config = config
        self._resolution_kw = 1e-7 * min(config.capacities_kw.values(), default=1.0)
        self._demand = Demand(self._resolution_kw)
        self._offer: Offer | None = None
        self._setpoint_kw = 0.0
        """Where the supplier is now."""
        self._owed_kw = 0.0
        """What it could not deliver of its last dispatch. The sum that a cut-off part keeps includes it."""
        self._chair: ExactCoordinator | None = None
        self._optimum = COLD_START
        """Of the last solve that this bus chaired, and the first trial of its next."""
        self._told_summary = ""
        self._told_bottlenecks: list[str] = []
        self._drifting_since_s = math.inf

    @property
    def _standing_kw(self) -> float:
        """Where the supplier is heading."""
        return self._setpoint_kw if self.goal_kw is None else self.goal_kw

    def observe(self, view: LocalView, place: TreePosition) -> None:
        self.wake_s = math.inf
        self.remarks = []
        self._demand.read(view.meter, place.boundary)
        self._setpoint_kw = view.setpoint_kw
        offer = self._offer = self._config.offer_of(view.meter.inverter)
        if self.goal_kw is not None:
            self.goal_kw = clamp(self.goal_kw, offer.min_kw, offer.max_kw) if offer else None

    def open(self, solve: str) -> Order:
        self._chair = ExactCoordinator(self._config, solve, start=self._optimum)
        return self._chair.order(sweep=0)

    def join(self, place: TreePosition) -> None:
        if place.parent:
            self._chair = None
        self._drawn = self._demand.drawn
        self._part = ExactBusSolve(
            self._config,
            place,
            offer=self._offer,
            demand_kw=self._drawn.total_kw,
            present_kw=self._standing_kw + self._owed_kw,
        )
        self._drifting_since_s = math.inf

    def answer(self, order: Order, reports: Sequence[Report]) -> Report | None:
        return self._part.answer(order, reports, self._setpoint_kw)

    def rule(self, report: Report) -> Order | Dispatch:
        assert self._chair
        return self._chair.rule(report)

    def pass_on(self, order: Order) -> dict[str, Order]:
        return self._part.pass_on(order)

    def finish(self, dispatch: Dispatch) -> dict[str, Dispatch]:
        part = self._part
        outcome = part.finish(dispatch)
        self._head_for(outcome.setpoint_kw, ramp_s=dispatch.ramp_s)
        if self._chair and self._chair.optimum:
            self._optimum = self._chair.optimum
            # On a site the sun moves all day, and most solves find the same.
            if not self._config.site or self._chair.summary != self._told_summary:
                self.remarks.append(("solved", self._chair.summary))
            self._told_summary = self._chair.summary
        if part.bottlenecks != self._told_bottlenecks:
            self._told_bottlenecks = part.bottlenecks
            self.remarks += [("bottleneck", text) for text in part.bottlenecks]
        return outcome.dispatches

    def _head_for(self, setpoint_kw: float, *, ramp_s: float) -> None:
        # If the limits have moved since the solve began, what cannot be delivered is owed to the next.
        meant_kw = self._standing_kw + self._owed_kw + setpoint_kw - self._part.present_kw
        if self._part.offer and self._offer:
            self.goal_kw = clamp(setpoint_kw, self._offer.min_kw, self._offer.max_kw)
            self.pace_kw_per_s = abs(self.goal_kw - self._setpoint_kw) / ramp_s if ramp_s > 0 else 0.0
        self._owed_kw = meant_kw - self._standing_kw

    def is_outdated(self, now_s: float) -> bool:
        part = self._part
        if self._offer != part.offer:
            return True
        cut_off = bool(part.place.boundary)
        if not self._demand.differs_from(
            self._drawn, slack_kw=self._resolution_kw * (1000 if cut_off else 1)
        ):
            self._drifting_since_s = math.inf
            return False
        self._drifting_since_s = min(self._drifting_since_s, now_s)
        believed_s = self._drifting_since_s + BOUNDARY_SETTLES_S
        if cut_off and now_s < believed_s:
            self.wake_s = believed_s
            return False
        return True
