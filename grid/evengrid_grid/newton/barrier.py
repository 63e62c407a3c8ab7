"""The logarithmic barriers of the two kinds of inequality, and the control of mu and of the step length.

An inequality goes through three calls in an iteration: `linearise` at the present iterate, `set_direction`
once the Newton step is known, and `take_step`. A step starts from where the direction was set, so a shorter
one can replace it.
"""

from typing import Literal

from evengrid_grid.numeric import Num, Real, WireArray, clamp, larger, smaller

FRACTION_TO_BOUNDARY = 0.97
"""A step covers at most this share of the distance to a bound."""
FRACTION_AFTER_OVERSHOOT = 0.9
"""A step that would go well beyond a bound covers only this share, since its aim is not to be trusted."""
REGULARISATION = 1e-11
"""This keeps a soft constraint's Hessian finite, so that rounding cannot swamp its multiplier."""
EXTRA_MU_PER_PRICE = 3e-4
"""Near a limit that cannot be kept, mu is raised by its geometric mean with this share of the prices.

Those are up to 1e12 times a cost. Barriers at a mu that suits the costs would give no warning of the next
bound there, and one short step would follow another.
"""

CENTRE = 0.1
"""A solve first centres itself at this mu, and keeps that iterate as the next solve's warm start."""
NEAR_CENTRE = 10 * CENTRE
"""An iterate with a larger mean gap holds every device near mid-range, and is not worth dispatching."""
SOLVED = 1e-9
"""The mean complementarity gap that ends a solve, as a share of the cost of moving all devices in full."""
NEGLIGIBLE_MOVE = 1e-3
"""A solve ends only once a step moves each device by less than this share of its size."""
PATIENT_STEPS = 8
MOST_NEGLIGIBLE_MOVE = 0.03
"""After so many steps at the last mu, a solve ends even on a short step, and `NEGLIGIBLE_MOVE`
grows by a quarter a step, up to this. What is left then is a creep between optima that are all but equal."""
LEAST_OVERSHOOT = 4.0
MOST_OVERSHOOT = 10.0
"""A step may go the square root of the island's lines times the way to some bound, within these two.

Each inequality stops short of its own bound. Stopping all at the first would let a few hold up the island.
"""
BOLD_STEPS = 100
"""The overshoot halves after each so many steps, in case it keeps the iterate from settling."""
COLD_STARTS = (2e-2, 1.0, 1e-4)
"""Each attempt's first mu, as a share of the strongest. A weak barrier stalls at an infeasible limit."""
MOST_STEPS = 500
MOST_WARM_STEPS = 6
"""A warm start that has not reached `CENTRE` after this many steps gives way to a cold one."""
STALLED_STEP = 0.02
MOST_STALLS = 3
"""A warm start is given up after this many steps in a row that are shorter than `STALLED_STEP`."""
LEAST_SIGMA = 0.02
"""The least centring parameter: the next mu is at least this share of the mean gap."""
SIGMA_AFTER_STALL = 0.4
SIGMA_AFTER_MOVE = 0.2
SIGMA_PER_MOVE = 0.5
"""After a short step, or a large move of a device, the iterate is off the central path. So mu falls less."""
FEASIBLE_WITHIN = 2e-3
"""An iterate that exceeds no limit by more than this may be dispatched ahead of the optimum."""


def step_length(ratio: Num) -> Num:
    """The fraction-to-boundary rule, for a full step that would go `ratio` times the way to a bound."""
    ratio = larger(ratio, FRACTION_TO_BOUNDARY)
    fraction = FRACTION_TO_BOUNDARY - (1 - FRACTION_AFTER_OVERSHOOT) * (ratio - FRACTION_TO_BOUNDARY)
    return larger(fraction, FRACTION_AFTER_OVERSHOOT) / ratio


def common_length(ratio: Num, overshoot: Num) -> Num:
    """The length of all buses' steps, if the furthest of them would go `ratio` times the way to a bound."""
    return smaller(overshoot * step_length(ratio), 1.0)


class _Barrier:
    """What both kinds of inequality share: a barrier's weight, and any mu of its own."""

    weight: Num
    extra_mu: Num = None
    """If set, this is added to the common mu. See `EXTRA_MU_PER_PRICE`."""
    last_mu: Num = 0.0
    """The common mu of its last step with an `extra_mu`."""
    _gap_share: Num = 1.0
    """The share of its gap that is due to the common mu, and so counts in the progress."""

    def _target(self, mu: Num) -> Num:
        """The gap that a step aims for at each bound."""
        if self.extra_mu is None:
            return mu * self.weight
        self.last_mu = mu
        whole = mu + self.extra_mu
        self._gap_share = mu / whole
        return whole * self.weight


class BoxConstraint(_Barrier):
    """A variable, `share`, between 0 and 1, with the barrier and the multiplier of each bound."""

    def __init__(self, *, weight: Num, mu: float, start: float = 0.5) -> None:
        self.weight = weight
        self.share = start + 0 * weight
        self.complement = 1 - self.share
        """1 - share, kept apart because a share near 1 has no digits left for it."""
        self.low_multiplier = mu * weight / self.share
        self.high_multiplier = mu * weight / self.complement

    @property
    def gap(self) -> Num:
        """The complementarity gap: each bound's distance times its multiplier."""
        gap = self.share * self.low_multiplier + self.complement * self.high_multiplier
        return gap if self.extra_mu is None else self._gap_share * gap

    def linearise(self, *, gradient: Num, curvature: Num) -> None:
        """Its step will be `affine + mu * centring`, less `inverse_hessian` times the gradient's change."""
        self.inverse_hessian = 1 / (
            curvature + self.low_multiplier / self.share + self.high_multiplier / self.complement
        )
        self.affine = -self.inverse_hessian * gradient
        self.centring = self.inverse_hessian * self.weight * (1 / self.share - 1 / self.complement)
        if self.extra_mu is not None:
            self.affine = self.affine + self.extra_mu * self.centring

    def set_direction(self, step: Num, mu: float) -> None:
        """Take the share's Newton step, and derive those of the multipliers and the ratio tests."""
        target = self._target(mu)
        self._step = step
        self._share = self.share
        self._complement = self.complement
        self._low_multiplier = self.low_multiplier
        self._high_multiplier = self.high_multiplier
        self._low_step = (target - self.low_multiplier * step) / self.share - self.low_multiplier
        self._high_step = (target + self.high_multiplier * step) / self.complement - self.high_multiplier
        self.primal_ratio = larger(-step / self.share, step / self.complement)
        self.dual_ratio = larger(
            -self._low_step / self.low_multiplier, -self._high_step / self.high_multiplier
        )

    def take_step(self, *, primal: Num, dual: Num) -> None:
        step = primal * self._step
        self.share = self._share + step
        self.complement = self._complement - step
        self.low_multiplier = self._low_multiplier + dual * self._low_step
        self.high_multiplier = self._high_multiplier + dual * self._high_step


class SoftConstraint(_Barrier):
    """The elastic constraint excess <= 0, which pays `penalty` for each unit of `violation`.

    At a solution, excess = violation - slack, and `multiplier` and `violation_multiplier` add up to the
    penalty.
    """

    def __init__(self, excess: Num, *, penalty: Num, weight: Num, mu: float, least_slack: Num) -> None:
        self.weight = weight
        self.slack = larger(-excess, least_slack)
        self.multiplier = 1 / (self.slack / (mu * weight) + 2 / penalty)
        self.violation_multiplier = penalty - self.multiplier
        self.violation = mu * weight / self.violation_multiplier

    @property
    def gap(self) -> Num:
        """The complementarity gap: the slack and the violation, each times its multiplier."""
        gap = self.slack * self.multiplier + self.violation * self.violation_multiplier
        return gap if self.extra_mu is None else self._gap_share * gap

    @property
    def binds(self) -> Num:
        """Whether it is active. Near a solution, either the slack or the multiplier is next to nothing."""
        raised = 1.0 if self.extra_mu is None else 1 + self.extra_mu / EXTRA_MU_PER_PRICE
        return self.multiplier > self.slack * self.weight * raised

    def linearise(self, excess: Num) -> None:
        """Eliminate the slack and the violation, which leaves the coefficients of `multiplier_step`."""
        self.hessian = 1 / (
            self.slack / self.multiplier + self.violation / self.violation_multiplier + REGULARISATION
        )
        self.affine = self.hessian * excess
        self.centring = self.hessian * self.weight * (1 / self.multiplier - 1 / self.violation_multiplier)
        if self.extra_mu is not None:
            self.affine = self.affine + self.extra_mu * self.centring

    def multiplier_step(self, rise: Num, mu: float) -> Num:
        """The Newton step of the multiplier, if the step raises the excess by `rise`."""
        return self.affine + mu * self.centring + self.hessian * rise

    def set_direction(self, step: Num, mu: float) -> None:
        """Take the multiplier's Newton step, and derive those of the slack and the violation."""
        target = self._target(mu)
        self._step = step
        self._slack = self.slack
        self._violation = self.violation
        self._multiplier = self.multiplier
        self._violation_multiplier = self.violation_multiplier
        self._slack_step = (target - self.slack * step) / self.multiplier - self.slack
        self._violation_step = (target + self.violation * step) / self.violation_multiplier - self.violation
        self.primal_ratio = larger(-self._slack_step / self.slack, -self._violation_step / self.violation)
        self.dual_ratio = larger(-step / self.multiplier, step / self.violation_multiplier)

    def take_step(self, *, primal: Num, dual: Num) -> None:
        step = dual * self._step
        self.slack = self._slack + primal * self._slack_step
        self.violation = self._violation + primal * self._violation_step
        self.multiplier = self._multiplier + step
        self.violation_multiplier = self._violation_multiplier - step


Inequality = BoxConstraint | SoftConstraint


class Progress(WireArray, frozen=True):
    """The measures of convergence of one block, or of all blocks in a subtree."""

    gap: Real = 0.0
    """The sum of the complementarity gaps."""
    weight: Real = 0.0
    """The sum of the barriers' weights. On the central path, gap / weight is mu."""
    primal_ratio: Real = 0.0
    """How many times the way to the nearest bound the last full step would have gone."""
    dual_ratio: Real = 0.0
    moved: Real = 0.0
    """The largest move of a device in the last step, as a share of its size."""
    infeasibility: Real = 0.0

    def plus(self, other: "Progress") -> "Progress":
        return Progress(
            gap=self.gap + other.gap,
            weight=self.weight + other.weight,
            primal_ratio=max(self.primal_ratio, other.primal_ratio),
            dual_ratio=max(self.dual_ratio, other.dual_ratio),
            moved=max(self.moved, other.moved),
            infeasibility=max(self.infeasibility, other.infeasibility),
        )


class Iteration(WireArray, frozen=True):
    """What the root tells every bus to do next. The kind "retake" is a backtrack."""

    kind: Literal["start", "step", "retake", "solved", "failed"]
    mu: Real = 0.0
    """The barrier parameter. In a start, it is a share of `Weights.strongest_mu`."""
    primal: Real = 1.0
    """In a backtrack, the primal step length that replaces the last one, as `dual` is the dual one."""
    dual: Real = 1.0
    keep: bool = False
    """Whether to keep the iterate, before this step, as the next solve's warm start."""
    is_safe: bool = False
    """Whether the iterate, before this step, is within the grid's limits."""


class StepControl:
    """The root's choices in one solve: where to start, the barrier parameter, and when to stop.

    Every bus takes each step at once and as far as its own bounds allow, so an iteration is one round trip.
    Only a step that overshoots some bound too far costs a second one, to backtrack.
    """

    def __init__(self, *, warm: bool, lines: int, is_centred: bool = False) -> None:
        """A warm iterate that `is_centred` is near the central path already, and goes on at its own gap."""
        self.iterations = 0
        self._first_overshoot: float = clamp(lines**0.5, LEAST_OVERSHOOT, MOST_OVERSHOOT)
        self._attempt = 0
        self._begin()
        self._has_iterate = warm
        self._is_centred = is_centred

    def _begin(self) -> None:
        self._has_iterate = True
        self._steps = 0
        self._stalls = 0
        self._last_steps = 0
        self._mu = 0.0
        self._is_centred = False
        self._has_backtracked = False

    @property
    def overshoot(self) -> float:
        """How many times the way to a bound a step may go. Beyond that, all buses backtrack to it."""
        return max(self._first_overshoot / (1 << self._steps // BOLD_STEPS), 1.0)

    def next_iteration(self, progress: Progress | None) -> Iteration:
        """Choose what follows from the last step's progress, which is None after a numerical breakdown."""
        most_steps = MOST_STEPS if self._attempt or self._is_centred else MOST_WARM_STEPS
        if not (self._has_iterate and progress and self._steps < most_steps and self._stalls < MOST_STALLS):
            return self._start_over()
        primal = step_length(progress.primal_ratio)
        dual = step_length(progress.dual_ratio)
        length = min(primal, dual)
        overshoot = self.overshoot
        is_too_long = overshoot * length < 1
        if is_too_long and not self._has_backtracked:
            self._has_backtracked = True
            if not (self._attempt or self._is_centred):
                self._stalls = self._stalls + 1 if length < STALLED_STEP else 0
            return Iteration(
                "retake",
                primal=common_length(progress.primal_ratio, overshoot),
                dual=common_length(progress.dual_ratio, overshoot),
            )
        self._has_backtracked = False
        gap = progress.gap / progress.weight
        if 0 < self._mu <= SOLVED:
            self._last_steps += 1
            overdue = max(self._last_steps - PATIENT_STEPS, 0)
            negligible = min(NEGLIGIBLE_MOVE * 1.25**overdue, MOST_NEGLIGIBLE_MOVE)
            if gap < SOLVED and (primal > 0.5 or overdue) and progress.moved < negligible:
                return Iteration("solved")
        keep = not self._is_centred and self._mu == CENTRE and length * max(overshoot, LEAST_OVERSHOOT) > 1
        self._is_centred |= keep
        after_move = min(SIGMA_PER_MOVE * progress.moved, SIGMA_AFTER_MOVE) if self._steps else 0.0
        sigma = max(LEAST_SIGMA, SIGMA_AFTER_STALL * (1 - length) ** 3, after_move)
        self._mu = max(sigma * gap, SOLVED / 3 if self._is_centred else CENTRE)
        self._steps += 1
        self.iterations += 1
        is_feasible = progress.infeasibility < FEASIBLE_WITHIN
        is_safe = is_feasible and self._steps > 1 and gap < NEAR_CENTRE and primal > 0.6
        return Iteration("step", mu=self._mu, keep=keep, is_safe=is_safe)

    def _start_over(self) -> Iteration:
        if self._attempt == len(COLD_STARTS):
            return Iteration("failed")
        self._attempt += 1
        self._begin()
        return Iteration("start", mu=COLD_STARTS[self._attempt - 1])
