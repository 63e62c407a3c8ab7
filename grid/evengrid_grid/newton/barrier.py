"""The two kinds of bound, each with its barrier and its multipliers.

Both go through the same turns: `linearise` at the present iterate, `aim` once the step of their
surroundings is known, and `move`. A move starts from where they aimed, so a shorter one can replace it.
"""

from typing import Literal

from evengrid_grid.minimax.subtree import WireArray
from evengrid_grid.numeric import Num, Real, larger

FRACTION_TO_BOUNDARY = 0.99
"""A step uses up at most this much of the way to a bound."""
REGULARISATION = 1e-11
"""Keeps a ceiling's stiffness finite, so that rounding in a step cannot swamp its force."""


def step_length(ratio: Num) -> Num:
    """The share of a step to take, if the whole would go `reach` times the way to a bound."""
    return FRACTION_TO_BOUNDARY / larger(ratio, FRACTION_TO_BOUNDARY)


class BoxConstraint:
    """A number between 0 and 1. `low` and `high` are the multipliers of those two bounds."""

    def __init__(self, *, weight: Num, mu: float, start: float = 0.5) -> None:
        self.weight = weight
        self.share = start + 0 * weight
        self.complement = 1 - self.share
        """Kept apart, since near 1 the share has no digits left for it."""
        self.low_multiplier = mu * weight / self.share
        self.high_multiplier = mu * weight / self.complement

    @property
    def gap(self) -> Num:
        return self.share * self.low_multiplier + self.complement * self.high_multiplier

    def linearise(self, *, gradient: Num, curvature: Num) -> None:
        """Its step will be `drift + mu * drift_per_mu`, and `give` for each unit by which the slope falls."""
        self.inverse_hessian = 1 / (
            curvature + self.low_multiplier / self.share + self.high_multiplier / self.complement
        )
        self.affine = -self.inverse_hessian * gradient
        self.centring = self.inverse_hessian * self.weight * (1 / self.share - 1 / self.complement)

    def set_direction(self, step: Num, mu: float) -> None:
        target = mu * self.weight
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


class SoftConstraint:
    """Holds an excess at or below 0, or pays `penalty` for each unit of `slack` that lets it through.

    At a solution, excess = slack - room. `force` is the multiplier, and `spare` the penalty less that.
    """

    def __init__(self, excess: Num, *, penalty: Num, weight: Num, mu: float, least_slack: Num) -> None:
        self.weight = weight
        self.slack = larger(-excess, least_slack)
        self.multiplier = 1 / (self.slack / (mu * weight) + 2 / penalty)
        self.violation_multiplier = penalty - self.multiplier
        self.violation = mu * weight / self.violation_multiplier

    @property
    def gap(self) -> Num:
        return self.slack * self.multiplier + self.violation * self.violation_multiplier

    @property
    def binds(self) -> Num:
        """Near a solution, either the room or the force is next to nothing."""
        return self.multiplier > self.slack * self.weight

    def linearise(self, excess: Num) -> None:
        """Its force will grow by `drift + mu * drift_per_mu`, and by `stiffness` for each unit of rise."""
        self.hessian = 1 / (
            self.slack / self.multiplier + self.violation / self.violation_multiplier + REGULARISATION
        )
        self.affine = self.hessian * excess
        self.centring = self.hessian * self.weight * (1 / self.multiplier - 1 / self.violation_multiplier)

    def multiplier_step(self, rise: Num, mu: float) -> Num:
        return self.affine + mu * self.centring + self.hessian * rise

    def set_direction(self, step: Num, mu: float) -> None:
        """`step` is that of the force."""
        target = mu * self.weight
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


CENTRE = 0.1
NEAR_CENTRE = 10 * CENTRE
"""Further out, an iterate holds every device near the middle of its range, which is no use to anyone."""
SOLVED = 1e-9
"""The gap that ends a solve, as a share of what it would cost to move all devices at the cheapest's cost."""
NEGLIGIBLE_MOVE = 1e-3
"""Nor does it end before the devices move by less than this share of their sizes."""
SHORTEST_LOCAL_STEP = 0.25
COLD_STARTS = (2e-2, 1.0, 1e-4)
"""The barrier in each attempt, as a share of the strongest. A weak one jams if a limit is hopeless."""
MOST_STEPS = 500
MOST_WARM_STEPS = 10
"""To the centre."""
STALLED_STEP = 0.02
MOST_STALLS = 3
"""A warm start is given up after this many steps in a row that are shorter than `JAMMED`."""
LEAST_SIGMA = 0.02
FEASIBLE_WITHIN = 2e-3


class Progress(WireArray, frozen=True):
    """Of a block, or of all those in a subtree."""

    gap: Real = 0.0
    """The sum of every bound's distance times its multiplier."""
    weight: Real = 0.0
    primal_ratio: Real = 0.0
    """How many times the way to a bound the last step would have gone."""
    dual_ratio: Real = 0.0
    moved: Real = 0.0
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
    """What every bus does next."""

    kind: Literal["start", "step", "retake", "solved", "failed"]
    mu: Real = 0.0
    """In a start, as a share of `Weights.strongest_mu`."""
    primal: Real = 1.0
    """In a retake, the share of the last step to take in its place."""
    dual: Real = 1.0
    keep: bool = False
    """Before the step, keep the iterate for the next solve."""
    is_safe: bool = False
    """Before the step, the iterate is within the grid's limits."""


class StepControl:
    def __init__(self, *, warm: bool) -> None:
        self.iterations = 0
        self._attempt = 0
        self._begin()
        self._has_iterate = warm

    def _begin(self) -> None:
        self._has_iterate = True
        self._steps = 0
        self._stalls = 0
        self._mu = 0.0
        self._is_centred = False
        self._has_backtracked = False

    def next_iteration(self, progress: Progress | None) -> Iteration:
        """`progress` is None where the arithmetic has broken down."""
        most_steps = MOST_STEPS if self._attempt or self._is_centred else MOST_WARM_STEPS
        if not (self._has_iterate and progress and self._steps < most_steps and self._stalls < MOST_STALLS):
            return self._start_over()
        primal = step_length(progress.primal_ratio)
        dual = step_length(progress.dual_ratio)
        length = min(primal, dual)
        if length < SHORTEST_LOCAL_STEP and not self._has_backtracked:
            self._has_backtracked = True
            if not (self._attempt or self._is_centred):
                self._stalls = self._stalls + 1 if length < STALLED_STEP else 0
            return Iteration("retake", primal=primal, dual=dual)
        self._has_backtracked = False
        gap = progress.gap / progress.weight
        if 0 < self._mu <= SOLVED and gap < SOLVED and primal > 0.5 and progress.moved < NEGLIGIBLE_MOVE:
            return Iteration("solved")
        keep = not self._is_centred and self._mu == CENTRE and length > 0.5
        self._is_centred |= keep
        # After a short step the iterate is off the central path, and must be let back to it.
        sigma = max(LEAST_SIGMA, 0.8 * (1 - length) ** 3)
        self._mu = max(sigma * gap, SOLVED / 3 if self._is_centred else CENTRE)
        self._steps += 1
        self.iterations += 1
        is_safe = (
            self._steps > 1
            and gap < NEAR_CENTRE
            and primal > 0.6
            and progress.infeasibility < FEASIBLE_WITHIN
        )
        return Iteration("step", mu=self._mu, keep=keep, is_safe=is_safe)

    turn = next_iteration  # LEGACY: use next_iteration

    def _start_over(self) -> Iteration:
        if self._attempt == len(COLD_STARTS):
            return Iteration("failed")
        self._attempt += 1
        self._begin()
        return Iteration("start", mu=COLD_STARTS[self._attempt - 1])
