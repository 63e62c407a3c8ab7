"""The root's extra duty in one solve: to call each turn, and to say what the devices get."""

from evengrid_agents.config import AgentConfig
from evengrid_broker.protocol.newton import (
    CALM,
    GRAVE,
    NewtonDispatch,
    NewtonOrder,
    NewtonReport,
    Stock,
    Ways,
)
from evengrid_grid.newton.course import StepControl
from evengrid_grid.newton.weights import Scale

ROOM_USED = 0.7
"""Of what an island's forming devices have left. The rest is for the losses, and for error."""
SLOW_ITERATION = 0.2
"""In intervals of the meters. With quicker iterations the optimum comes about as soon as the next reading."""


class NewtonCoordinator:
    def __init__(self, config: AgentConfig, now_s: float, *, on_mains: bool, warm_for: Scale | None) -> None:
        """`warm_for` is the island as it was when the kept iterate started cold."""
        self._config = config
        self._ruled_s = now_s
        self._began_s = now_s
        """The iterations, once every meter has been read."""
        self._on_mains = on_mains
        self._warm_for = warm_for
        self._has_applied = False
        self._course = StepControl(warm=False)
        self.stock = Stock(Scale(), CALM, Ways())

    @property
    def iterations(self) -> int:
        return self._course.iterations

    def rule(self, now_s: float, report: NewtonReport) -> NewtonOrder | NewtonDispatch:
        round_trip_s = now_s - self._ruled_s
        self._ruled_s = now_s
        if report.stock:
            self.stock = report.stock
            self._began_s = now_s
            if report.stock.misses_former and not self._on_mains:
                # Any move would change the frequency, and so what that device sends over unseen lines.
                return NewtonDispatch("fallback")
            self._course = StepControl(
                warm=self._warm_for is not None and self._warm_for.is_like(report.stock.scale)
            )
        turn = self._course.turn(report.progress if report.answer else None)
        if turn.kind == "start":
            return NewtonOrder(turn=turn, scale=self.stock.scale)
        if turn.kind == "retake":
            return NewtonOrder(turn=turn)
        if turn.kind == "step" and report.answer:
            steps = [0.0, 0.0, 0.0, report.answer.level_step(turn.mu)]
            return NewtonOrder(turn=turn, steps=steps, apply=turn.is_safe and self._applies_early(now_s))
        return self._dispatch(report, round_trip_s) if turn.kind == "solved" else NewtonDispatch("failed")

    def _applies_early(self, now_s: float) -> bool:
        """An early iterate curtails too much, so it is only for a grave case and a slow solve."""
        is_slow = now_s - self._began_s >= SLOW_ITERATION * self._config.interval_s * (self.iterations - 1)
        applies = self._on_mains and self.stock.alarm == GRAVE and is_slow and not self._has_applied
        self._has_applied |= applies
        return applies

    def _dispatch(self, report: NewtonReport, round_trip_s: float) -> NewtonDispatch:
        outlook = report.outlook
        if not outlook:
            return NewtonDispatch("failed")
        has_ease = self._on_mains and self._config.limit is not None
        if has_ease and self.stock.alarm == CALM:
            return NewtonDispatch("wishes")
        # Devices move at different times. Meanwhile the lines of a weak island must not collapse its voltage.
        most = 1.0 if self._on_mains else 1 / max(outlook.strain, 1.0)
        return NewtonDispatch(
            "iterate",
            binds=outlook.bindings > 0 or not has_ease,
            changes=outlook.changes,
            arrives_in_s=round(round_trip_s / 2, 6),
            settles_in_s=outlook.settles_in_s,
            shares=None if self._on_mains else _shares(outlook.moves, self.stock.room, most=most),
            forming_share=most,
        )


def _shares(moves: Ways, room: Ways, *, most: float) -> Ways | None:
    """The moves one way may all come first, or PV may not deliver. The forming devices must carry that."""

    def share(move: float, its_room: float) -> float:
        return min(ROOM_USED * its_room / move, most) if move > 0 else most

    shares = Ways(
        more_kw=share(moves.more_kw, room.less_kw),
        less_kw=share(moves.less_kw, room.more_kw),
        more_kvar=share(moves.more_kvar, room.less_kvar),
        less_kvar=share(moves.less_kvar, room.more_kvar),
    )
    return None if shares == Ways.alike(1.0) else shares
