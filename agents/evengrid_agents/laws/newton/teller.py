"""What the law says of itself: in the agent's status always, and in its log whenever the reasons change."""

import math

from evengrid_agents.laws.newton.chair import NewtonCoordinator
from evengrid_agents.laws.newton.part import NewtonBusSolve
from evengrid_broker.protocol.newton import GRAVE, NewtonDispatch
from evengrid_grid.notes import counted

SUMMARY_EVERY_S = 5.0
UNSOLVED = "the solve did NOT CONVERGE; every device keeps its set-point until the next"

Remark = tuple[str, str]


class Teller:
    def __init__(self) -> None:
        self.why: list[str] = []
        self._remarks: list[Remark] = []
        self._told: object = ([], [])
        self._told_binds: bool | None = None
        self._summarised_s = -math.inf

    def take_remarks(self) -> list[Remark]:
        remarks = self._remarks
        self._remarks = []
        return remarks

    def say(self, event: str, text: str) -> None:
        """Something that stands in place of any dispatch."""
        self._remarks.append((event, text))
        self.why = [text]
        self._told = None
        self._told_binds = None

    def of_dispatch(
        self, now_s: float, dispatch: NewtonDispatch, part: NewtonBusSolve, chair: NewtonCoordinator | None
    ) -> None:
        if dispatch.verdict == "fallback":
            return
        if dispatch.verdict == "failed":
            if chair:
                self.say("unsolved", UNSOLVED)
            return
        if chair:
            self._summarise(now_s, dispatch, chair)
        remarks = [("beyond_help" if each.is_broken else "binds", str(each)) for each in part.bindings]
        remarks += [("yields", str(each)) for each in part.yields]
        self.why = [text for _, text in remarks]
        # Under a moving sun the figures change all day, and the reasons seldom.
        reasons = (
            [(each.limit, each.is_broken) for each in part.bindings],
            [(each.device, set(each.limits)) for each in part.yields],
        )
        if reasons != self._told:
            self._remarks += remarks or [("unbound", "no limit binds here any more, and no device yields")]
        self._told = reasons

    def _summarise(self, now_s: float, dispatch: NewtonDispatch, chair: NewtonCoordinator) -> None:
        is_due = chair.stock.alarm == GRAVE and now_s >= self._summarised_s + SUMMARY_EVERY_S
        if is_due or dispatch.binds != self._told_binds:
            self._told_binds = dispatch.binds
            self._summarised_s = now_s
            outcome = "" if dispatch.binds else ": no limit binds"
            self._remarks.append(("solved", f"solved in {counted(chair.iterations, 'iteration')}{outcome}"))
