"""The exact law at one bus: it gives `Rounds` its arithmetic, and moves the supplier to each dispatch.

A part that is cut off from the rest keeps the sum of its set-points. Then neither the frequency nor
any flow outside the part can change.
"""

import math
from collections.abc import Sequence

from evengrid_agents.config import AgentConfig
from evengrid_agents.laws.exact.bus_solve import ExactBusSolve
from evengrid_agents.laws.exact.coordinator import ExactCoordinator
from evengrid_agents.laws.exact.demand import DemandEstimate, DemandFilter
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
    needs_estimates = False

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
        arithmetic.observe(view, election.position)
        sweeps = self.rounds.step(view.now_s, election, waiting=view.waiting, reading=view.meter.seq)
        return Decision(
            setpoint_kw=arithmetic.goal_kw,
            rate_kw_per_s=arithmetic.pace_kw_per_s,
            wake_s=min(self.rounds.wake_s, arithmetic.wake_s),
            remarks=arithmetic.remarks,
            sweeps=sweeps,
        )


class ExactArithmetic:
    """The law's `Arithmetic` for `Rounds`, with what lasts from one solve to the next."""

    # These two belong to the latest solve.
    _bus_solve: ExactBusSolve
    _drawn: DemandEstimate

    def __init__(self, config: AgentConfig) -> None:
        self.goal_kw: float | None = None
        """The last dispatch, within the present limits; None before the first."""
        self.pace_kw_per_s = 0.0
        self.wake_s = math.inf
        self.remarks: list[tuple[str, str]] = []
        """The lines for the log that have arisen since the last `observe`."""
        self._config = config
        self._resolution_kw = 1e-7 * min(config.capacities_kw.values(), default=1.0)
        self._demand = DemandFilter(self._resolution_kw)
        self._offer: Offer | None = None
        self._setpoint_kw = 0.0
        """The supplier's present set-point."""
        self._owed_kw = 0.0
        """What the supplier could not deliver of its last dispatch. A cut-off part's sum includes it."""
        self._coordinator: ExactCoordinator | None = None
        self._optimum = COLD_START
        """The optimum of the last solve that this bus coordinated, and the first trial of its next."""
        self._logged_summary = ""
        self._logged_bottlenecks: list[str] = []
        self._drifting_since_s = math.inf

    @property
    def _standing_kw(self) -> float:
        """The set-point that the supplier is heading for."""
        return self._setpoint_kw if self.goal_kw is None else self.goal_kw

    def observe(self, view: LocalView, position: TreePosition) -> None:
        self.wake_s = math.inf
        self.remarks = []
        self._demand.read(view.meter, position.boundary)
        self._setpoint_kw = view.setpoint_kw
        offer = self._offer = self._config.offer_of(view.meter.inverter)
        if self.goal_kw is not None:
            self.goal_kw = clamp(self.goal_kw, offer.min_kw, offer.max_kw) if offer else None

    def open(self, solve: str) -> Order:
        self._coordinator = ExactCoordinator(self._config, solve, start=self._optimum)
        return self._coordinator.order(sweep=0)

    def join(self, order: Order, position: TreePosition) -> dict[str, Order]:
        if position.parent:
            self._coordinator = None
        self._drawn = self._demand.drawn
        self._bus_solve = ExactBusSolve(
            self._config,
            position,
            offer=self._offer,
            demand_kw=self._drawn.total_kw,
            present_kw=self._standing_kw + self._owed_kw,
        )
        self._drifting_since_s = math.inf
        return dict.fromkeys(position.children, order)

    def answer(self, order: Order, reports: Sequence[Report]) -> Report | None:
        return self._bus_solve.answer(order, reports, self._setpoint_kw)

    def next_step(self, report: Report) -> Order | Dispatch:
        assert self._coordinator
        return self._coordinator.next_step(report)

    def pass_on(self, order: Order) -> dict[str, Order]:
        return self._bus_solve.pass_on(order)

    def finish(self, dispatch: Dispatch) -> dict[str, Dispatch]:
        bus_solve = self._bus_solve
        dispatches = bus_solve.finish(dispatch)
        self._head_for(bus_solve.setpoint_kw, ramp_s=dispatch.ramp_s)
        if self._coordinator and self._coordinator.optimum:
            self._optimum = self._coordinator.optimum
            # On a site the sun moves all day, and most solves find the same.
            if not self._config.site or self._coordinator.summary != self._logged_summary:
                self.remarks.append(("solved", self._coordinator.summary))
            self._logged_summary = self._coordinator.summary
        if bus_solve.bottlenecks != self._logged_bottlenecks:
            self._logged_bottlenecks = bus_solve.bottlenecks
            self.remarks += [("bottleneck", text) for text in bus_solve.bottlenecks]
        return dispatches

    def _head_for(self, setpoint_kw: float, *, ramp_s: float) -> None:
        # If the limits have moved since the solve began, what cannot be delivered is owed to the next.
        meant_kw = self._standing_kw + self._owed_kw + setpoint_kw - self._bus_solve.present_kw
        if self._bus_solve.offer and self._offer:
            self.goal_kw = clamp(setpoint_kw, self._offer.min_kw, self._offer.max_kw)
            self.pace_kw_per_s = abs(self.goal_kw - self._setpoint_kw) / ramp_s if ramp_s > 0 else 0.0
        self._owed_kw = meant_kw - self._standing_kw

    def is_outdated(self, now_s: float) -> bool:
        bus_solve = self._bus_solve
        if self._offer != bus_solve.offer:
            return True
        cut_off = bool(bus_solve.position.boundary)
        slack_kw = self._resolution_kw * (1000 if cut_off else 1)
        if not self._demand.differs_from(self._drawn, slack_kw=slack_kw):
            self._drifting_since_s = math.inf
            return False
        self._drifting_since_s = min(self._drifting_since_s, now_s)
        believed_s = self._drifting_since_s + BOUNDARY_SETTLES_S
        if cut_off and now_s < believed_s:
            self.wake_s = believed_s
            return False
        return True
