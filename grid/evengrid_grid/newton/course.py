"""The root's choices in one solve: where to start, how strong the barrier is, and when to stop.

Every bus takes each step at once and as far as its own bounds allow, so an iteration is one round trip. Only
if some bound has cut the step very short is it taken again, by all alike. A solve first seeks the middle of
the feasible region, at `CENTRE`. That iterate is kept for the next solve to start from.
"""

from typing import Literal

from evengrid_grid.minimax.values import WireArray
from evengrid_grid.newton.barrier import length_for
from evengrid_grid.numeric import Real

CENTRE = 0.1
NEAR_CENTRE = 10 * CENTRE
"""Further out, an iterate holds every device near the middle of its range, which is no use to anyone."""
SOLVED = 1e-9
"""The gap that ends a solve, as a share of what it would cost to move all devices at the cheapest's cost."""
STILL = 1e-3
"""Nor does it end before the devices move by less than this share of their sizes."""
SHORTEST_ALONE = 0.25
COLD_STARTS = (2e-2, 1.0, 1e-4)
"""The barrier in each attempt, as a share of the strongest. A weak one jams if a limit is hopeless."""
MOST_STEPS = 500
MOST_WARM_STEPS = 10
"""To the centre."""
JAMMED = 0.02
MOST_JAMS = 3
"""A warm start is given up after this many steps in a row that are shorter than `JAMMED`."""
FASTEST_FALL = 0.02
SAFE_WITHIN = 2e-3


class Progress(WireArray, frozen=True):
    """Of a block, or of all those in a subtree."""

    gap: Real = 0.0
    """The sum of every bound's distance times its multiplier."""
    weight: Real = 0.0
    primal_reach: Real = 0.0
    """How many times the way to a bound the last step would have gone."""
    dual_reach: Real = 0.0
    moved: Real = 0.0
    breach: Real = 0.0

    def plus(self, other: "Progress") -> "Progress":
        return Progress(
            gap=self.gap + other.gap,
            weight=self.weight + other.weight,
            primal_reach=max(self.primal_reach, other.primal_reach),
            dual_reach=max(self.dual_reach, other.dual_reach),
            moved=max(self.moved, other.moved),
            breach=max(self.breach, other.breach),
        )


class Turn(WireArray, frozen=True):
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
        self._jams = 0
        self._mu = 0.0
        self._is_centred = False
        self._was_retaken = False

    def turn(self, progress: Progress | None) -> Turn:
        """`progress` is None where the arithmetic has broken down."""
        most_steps = MOST_STEPS if self._attempt or self._is_centred else MOST_WARM_STEPS
        if not (self._has_iterate and progress and self._steps < most_steps and self._jams < MOST_JAMS):
            return self._start_over()
        primal = length_for(progress.primal_reach)
        dual = length_for(progress.dual_reach)
        length = min(primal, dual)
        if length < SHORTEST_ALONE and not self._was_retaken:
            self._was_retaken = True
            if not (self._attempt or self._is_centred):
                self._jams = self._jams + 1 if length < JAMMED else 0
            return Turn("retake", primal=primal, dual=dual)
        self._was_retaken = False
        gap = progress.gap / progress.weight
        if 0 < self._mu <= SOLVED and gap < SOLVED and primal > 0.5 and progress.moved < STILL:
            return Turn("solved")
        keep = not self._is_centred and self._mu == CENTRE and length > 0.5
        self._is_centred |= keep
        # After a short step the iterate is off the central path, and must be let back to it.
        fall = max(FASTEST_FALL, 0.8 * (1 - length) ** 3)
        self._mu = max(fall * gap, SOLVED / 3 if self._is_centred else CENTRE)
        self._steps += 1
        self.iterations += 1
        is_safe = self._steps > 1 and gap < NEAR_CENTRE and primal > 0.6 and progress.breach < SAFE_WITHIN
        return Turn("step", mu=self._mu, keep=keep, is_safe=is_safe)

    def _start_over(self) -> Turn:
        if self._attempt == len(COLD_STARTS):
            return Turn("failed")
        self._attempt += 1
        self._begin()
        return Turn("start", mu=COLD_STARTS[self._attempt - 1])
