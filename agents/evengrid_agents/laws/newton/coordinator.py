"""The root's part in a solve of the newton law: it orders each iteration, and decides the dispatch."""

from msgspec.structs import replace

from evengrid_agents.config import AgentConfig
from evengrid_agents.laws.newton.envelope import whole_grant
from evengrid_broker.protocol.envelope import EnvelopeReport
from evengrid_broker.protocol.newton import (
    NORMAL,
    SEVERE,
    NewtonDispatch,
    NewtonOrder,
    NewtonReport,
    PerDirection,
    SubtreeSummary,
)
from evengrid_grid.newton.barrier import SOLVED, StepControl
from evengrid_grid.newton.problem import Scale

HEADROOM_USED = 0.7
"""The share of the forming devices' headroom that a dispatch may use. The rest is for losses and error."""
SLOW_ITERATION = 0.2
"""An iteration is slow from this share of a meter interval. Quicker ones finish by the next reading."""


class NewtonCoordinator:
    def __init__(
        self,
        config: AgentConfig,
        now_s: float,
        *,
        on_mains: bool,
        warm_for: Scale | None,
        round_trip_s: float | None,
    ) -> None:
        """`warm_for` is the island's scale when the kept iterate had its cold start."""
        self.round_trip_s = round_trip_s
        """The time that the latest sweep took, in this solve or an earlier one."""
        self.is_converging = False
        self._config = config
        self._ordered_s = now_s
        self._on_mains = on_mains
        self._warm_for = warm_for
        self._has_applied = False
        self._envelope_falls_short = False
        self._step_control = StepControl(warm=False, lines=0)
        self.summary = SubtreeSummary(Scale(), NORMAL)

    @property
    def iterations(self) -> int:
        return self._step_control.iterations

    @property
    def _arrives_in_s(self) -> float:
        return round((self.round_trip_s or 0.0) / 2, 6)

    @property
    def _is_slow(self) -> bool:
        return (self.round_trip_s or 0.0) >= SLOW_ITERATION * self._config.interval_s

    def is_survey_due(self, age_s: float) -> bool:
        """Whether the envelope should be renewed before the solve ends, since the last survey is this old."""
        return self._is_slow and age_s >= self._config.interval_s

    def next_step(self, now_s: float, report: NewtonReport) -> NewtonOrder | NewtonDispatch:
        # The first sweep may have waited for meters.
        if not report.summary or self.round_trip_s is None:
            self.round_trip_s = now_s - self._ordered_s
        self._ordered_s = now_s
        metered = None if self.is_converging else report.envelope
        if metered:
            self._envelope_falls_short = metered.falls_short
        instruction = self._instruction(report)
        if isinstance(instruction, NewtonDispatch):
            return instruction
        iteration = instruction.iteration
        if iteration and iteration.kind != "retake":
            self.is_converging = iteration.kind == "step" and iteration.mu <= SOLVED
        if metered and (self._is_slow or not self._on_mains):
            return replace(instruction, grant=whole_grant(metered, arrives_in_s=self._arrives_in_s))
        return instruction

    def _instruction(self, report: NewtonReport) -> NewtonOrder | NewtonDispatch:
        if report.summary:
            self.summary = report.summary
            if report.summary.misses_forming_device and not self._on_mains:
                # Any move would change the frequency, and so what that device sends over unseen lines.
                return NewtonDispatch("fallback")
            self._step_control = StepControl(
                warm=self._warm_for is not None and self._warm_for.is_like(report.summary.scale),
                lines=report.summary.scale.lines,
            )
        # With nothing to control, iterations only prepare a warm start. A tight limit cannot wait for that.
        envelope = report.envelope
        if self._is_calm and envelope and (envelope.is_tight or (self._warm_for and report.complement)):
            return self._leave_to_wishes(envelope)
        iteration = self._step_control.next_iteration(report.progress if report.complement else None)
        if iteration.kind == "start":
            return NewtonOrder(iteration=iteration, scale=self.summary.scale)
        if iteration.kind == "retake":
            return NewtonOrder(iteration=iteration)
        if iteration.kind == "step" and report.complement:
            steps = report.complement.root_steps(iteration.mu)
            return NewtonOrder(
                iteration=iteration, steps=steps, apply=iteration.is_safe and self._applies_early()
            )
        return self._dispatch(report) if iteration.kind == "solved" else NewtonDispatch("failed")

    @property
    def _has_limit(self) -> bool:
        return self._on_mains and self._config.limit is not None

    @property
    def _is_calm(self) -> bool:
        return self._has_limit and self.summary.alarm == NORMAL

    def _leave_to_wishes(self, envelope: EnvelopeReport) -> NewtonDispatch:
        return NewtonDispatch("wishes", grant=whole_grant(envelope, arrives_in_s=self._arrives_in_s))

    def _applies_early(self) -> bool:
        """Whether to apply the iterate early, which curtails too much: only if the envelope is not enough."""
        is_needed = self.summary.alarm == SEVERE and self._envelope_falls_short
        applies = self._on_mains and is_needed and self._is_slow and not self._has_applied
        self._has_applied |= applies
        return applies

    def _dispatch(self, report: NewtonReport) -> NewtonDispatch:
        preview = report.preview
        envelope = report.envelope
        if not (preview and envelope):
            return NewtonDispatch("failed")
        if self._is_calm:
            return self._leave_to_wishes(envelope)
        # Devices move at different times. Meanwhile the lines of a weak island must not collapse its voltage.
        most = 1.0 if self._on_mains else 1 / max(preview.swing_loading, 1.0)
        shares = None if self._on_mains else _shares(preview.moves, preview.headroom, most=most)
        grant = whole_grant(envelope, arrives_in_s=self._arrives_in_s, has_headroom=not shares)
        return NewtonDispatch(
            "iterate",
            binds=preview.bindings > 0 or not self._has_limit,
            changes=preview.changes,
            arrives_in_s=self._arrives_in_s,
            settles_in_s=preview.settles_in_s + grant.rises_after_s,
            shares=shares,
            forming_share=most,
            grant=grant,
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
