"""The root's part in a solve of the newton law: it orders each iteration, and decides the dispatch."""

from evengrid_agents.config import AgentConfig
from evengrid_broker.protocol.newton import (
    NORMAL,
    SEVERE,
    NewtonDispatch,
    NewtonOrder,
    NewtonReport,
    PerDirection,
    SubtreeSummary,
)
from evengrid_grid.newton.barrier import StepControl
from evengrid_grid.newton.problem import Scale

HEADROOM_USED = 0.7
"""The share of the forming devices' headroom that a dispatch may use. The rest is for losses and error."""
SLOW_ITERATION = 0.2
"""An iteration is slow from this share of a meter interval. Quicker ones finish by the next reading."""


class NewtonCoordinator:
    def __init__(self, config: AgentConfig, now_s: float, *, on_mains: bool, warm_for: Scale | None) -> None:
        """`warm_for` is the island's scale when the kept iterate had its cold start."""
        self._config = config
        self._ordered_s = now_s
        self._began_s = now_s
        """The time at which the iterations began, once every meter had been read."""
        self._on_mains = on_mains
        self._warm_for = warm_for
        self._has_applied = False
        self._step_control = StepControl(warm=False)
        self.summary = SubtreeSummary(Scale(), NORMAL, PerDirection())

    @property
    def iterations(self) -> int:
        return self._step_control.iterations

    def next_step(self, now_s: float, report: NewtonReport) -> NewtonOrder | NewtonDispatch:
        round_trip_s = now_s - self._ordered_s
        self._ordered_s = now_s
        if report.summary:
            self.summary = report.summary
            self._began_s = now_s
            if report.summary.misses_forming_device and not self._on_mains:
                # Any move would change the frequency, and so what that device sends over unseen lines.
                return NewtonDispatch("fallback")
            self._step_control = StepControl(
                warm=self._warm_for is not None and self._warm_for.is_like(report.summary.scale)
            )
        iteration = self._step_control.next_iteration(report.progress if report.complement else None)
        if iteration.kind == "start":
            return NewtonOrder(iteration=iteration, scale=self.summary.scale)
        if iteration.kind == "retake":
            return NewtonOrder(iteration=iteration)
        if iteration.kind == "step" and report.complement:
            steps = [0.0, 0.0, 0.0, report.complement.level_step(iteration.mu)]
            return NewtonOrder(
                iteration=iteration, steps=steps, apply=iteration.is_safe and self._applies_early(now_s)
            )
        return (
            self._dispatch(report, round_trip_s) if iteration.kind == "solved" else NewtonDispatch("failed")
        )

    def _applies_early(self, now_s: float) -> bool:
        """Whether to apply the iterate early, which curtails too much: only in a severe and slow solve."""
        is_slow = now_s - self._began_s >= SLOW_ITERATION * self._config.interval_s * (self.iterations - 1)
        applies = self._on_mains and self.summary.alarm == SEVERE and is_slow and not self._has_applied
        self._has_applied |= applies
        return applies

    def _dispatch(self, report: NewtonReport, round_trip_s: float) -> NewtonDispatch:
        preview = report.preview
        if not preview:
            return NewtonDispatch("failed")
        has_limit = self._on_mains and self._config.limit is not None
        if has_limit and self.summary.alarm == NORMAL:
            return NewtonDispatch("wishes")
        # Devices move at different times. Meanwhile the lines of a weak island must not collapse its voltage.
        most = 1.0 if self._on_mains else 1 / max(preview.swing_loading, 1.0)
        return NewtonDispatch(
            "iterate",
            binds=preview.bindings > 0 or not has_limit,
            changes=preview.changes,
            arrives_in_s=round(round_trip_s / 2, 6),
            settles_in_s=preview.settles_in_s,
            shares=None if self._on_mains else _shares(preview.moves, self.summary.headroom, most=most),
            forming_share=most,
        )


def _shares(moves: PerDirection, headroom: PerDirection, *, most: float) -> PerDirection | None:
    """The share of each move that the forming devices can carry if it comes alone. None if all in full."""

    def share(move: float, available: float) -> float:
        return min(HEADROOM_USED * available / move, most) if move > 0 else most

    shares = PerDirection(
        more_kw=share(moves.more_kw, headroom.less_kw),
        less_kw=share(moves.less_kw, headroom.more_kw),
        more_kvar=share(moves.more_kvar, headroom.less_kvar),
        less_kvar=share(moves.less_kvar, headroom.more_kvar),
    )
    return None if shares == PerDirection.alike(1.0) else shares
