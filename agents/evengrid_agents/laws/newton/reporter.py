"""What the newton law says of itself, in the agent's status and its log."""

import math
from collections.abc import Mapping

from evengrid_agents.laws.newton.bus_solve import NewtonBusSolve
from evengrid_agents.laws.newton.coordinator import NewtonCoordinator
from evengrid_agents.laws.newton.queued_load import QueuedLoad
from evengrid_broker.protocol.envelope import ALL_PHASES, GROUPS, Direction, Reflex
from evengrid_broker.protocol.newton import SEVERE, NewtonDispatch
from evengrid_broker.protocol.telemetry import HeldBack
from evengrid_grid.notes import counted, listed

SUMMARY_EVERY_S = 5.0
LEAST_SHORT_KWH = 0.2
UNSOLVED = "the solve did NOT CONVERGE; every device keeps its set-point until the next"
_DEVICES: dict[Direction, str] = {"supply": "the PV", "demand": "the flexible loads"}


class StatusReporter:
    """Explains the law: in the agent's status always, and in its log whenever the reasons change."""

    def __init__(self, bus: str) -> None:
        self._reasons: list[str] = []
        self.held_back: list[HeldBack] = []
        self.short_kwh: dict[str, float] = {}
        self._of_queue: list[str] = []
        self._logged_short_kwh: dict[str, float] = {}
        self._bus = bus
        self._remarks: list[tuple[str, str]] = []
        self._logged_reasons: object = ([], [])
        self._logged_binds: bool | None = None
        self._summarised_s = -math.inf

    @property
    def why(self) -> list[str]:
        return [*self._reasons, *self._of_queue, *map(self._holding, self.held_back)]

    def _holding(self, held_back: HeldBack) -> str:
        return f"holds back up to {held_back.text(self._bus)}"

    def report_held_back(self, held_back: list[HeldBack]) -> None:
        """Log each cause when it comes and when all are gone. The status has their present sizes."""
        known = {(each.cause, each.device, each.phase) for each in self.held_back}
        new = [each for each in held_back if (each.cause, each.device, each.phase) not in known]
        self._remarks += [("holds_back", self._holding(each)) for each in new]
        if known and not held_back:
            self._remarks.append(("gives_back", "holds no room back any more"))
        self.held_back = held_back

    def report_queue(self, loads: Mapping[str, QueuedLoad]) -> None:
        """Name the loads that wait and the cars that will be short. The log has a forecast that has moved."""
        waiting = [name for name, each in loads.items() if each.is_waiting]
        self._of_queue = [f"waiting for room: {listed(waiting)}"] if waiting else []
        self.short_kwh = {}
        for name, load in loads.items():
            session = load.metered.charging.present if load.metered.charging else None
            logged_kwh = self._logged_short_kwh.get(name, 0.0)
            if session and session.leaves_in_s and load.short_kwh >= LEAST_SHORT_KWH:
                self.short_kwh[name] = round(load.short_kwh, 1)
                self._of_queue.append(text := session.shortfall_text(name, load.short_kwh))
                if not logged_kwh or abs(load.short_kwh - logged_kwh) > max(1.0, logged_kwh / 2):
                    self._logged_short_kwh[name] = load.short_kwh
                    self._remarks.append(("short", text))
            elif logged_kwh and not (session and (load.short_kwh or load.is_alone)):
                del self._logged_short_kwh[name]
                if session and session.leaves_in_s:
                    self._remarks.append(("in_time", f"{name} will be full in time after all"))

    def take_remarks(self) -> list[tuple[str, str]]:
        remarks = self._remarks
        self._remarks = []
        return remarks

    def report_condition(self, event: str, text: str) -> None:
        """Report a condition that takes the place of any dispatch, such as being cut off."""
        self._remarks.append((event, text))
        self._reasons = [text]
        self._logged_reasons = None
        self._logged_binds = None

    def report_reflex(self, reflex: Reflex) -> None:
        is_by_phase = len(reflex) == len(GROUPS)
        cuts = []
        for (direction, wiring), share in zip(GROUPS, reflex, strict=False):
            if share < 1:
                phases = "all three phases" if wiring == ALL_PHASES else f"L{wiring}"
                where = f"on {phases} behind it" if is_by_phase else "behind it"
                cuts.append(f"{_DEVICES[direction]} {where} to {share:.0%}")
        self._remarks.append(("reflex", f"a limit is gravely violated here: cuts {listed(cuts)} at once"))

    def report_dispatch(
        self,
        now_s: float,
        dispatch: NewtonDispatch,
        solve: NewtonBusSolve,
        coordinator: NewtonCoordinator | None,
    ) -> None:
        if dispatch.verdict == "fallback":
            return
        if dispatch.verdict == "failed":
            if coordinator:
                self.report_condition("unsolved", UNSOLVED)
            return
        if coordinator:
            self._summarise(now_s, dispatch, coordinator)
        when = "in the worst recent case, " if dispatch.grant and dispatch.grant.is_off_plan else ""
        remarks = [("beyond_help" if each.is_broken else "binds", f"{when}{each}") for each in solve.bindings]
        remarks += [("yields", f"{when}{each}") for each in solve.yields]
        self._reasons = [text for _, text in remarks]
        # Under a moving sun the figures change all day, and the reasons seldom.
        reasons = (
            [(each.limit, each.is_broken) for each in solve.bindings],
            [(each.device, set(each.limits)) for each in solve.yields],
        )
        if reasons != self._logged_reasons:
            self._remarks += remarks or [("unbound", "no limit binds here any more, and no device yields")]
        self._logged_reasons = reasons

    def _summarise(self, now_s: float, dispatch: NewtonDispatch, coordinator: NewtonCoordinator) -> None:
        is_due = coordinator.summary.alarm == SEVERE and now_s >= self._summarised_s + SUMMARY_EVERY_S
        if is_due or dispatch.binds != self._logged_binds:
            self._logged_binds = dispatch.binds
            self._summarised_s = now_s
            outcome = "" if dispatch.binds else ": no limit binds"
            iterations = counted(coordinator.iterations, "iteration")
            self._remarks.append(("solved", f"solved in {iterations}{outcome}"))
