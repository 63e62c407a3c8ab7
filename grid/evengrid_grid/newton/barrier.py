"""The two kinds of bound, each with its barrier and its multipliers.

Both go through the same turns: `linearise` at the present iterate, `aim` once the step of their
surroundings is known, and `move`. A move starts from where they aimed, so a shorter one can replace it.
"""

from evengrid_grid.numeric import Num, larger

TO_BOUNDARY = 0.99
"""A step uses up at most this much of the way to a bound."""
SOFTNESS = 1e-11
"""Keeps a ceiling's stiffness finite, so that rounding in a step cannot swamp its force."""


def length_for(reach: Num) -> Num:
    """The share of a step to take, if the whole would go `reach` times the way to a bound."""
    return TO_BOUNDARY / larger(reach, TO_BOUNDARY)


class Share:
    """A number between 0 and 1. `low` and `high` are the multipliers of those two bounds."""

    def __init__(self, *, weight: Num, mu: float, start: float = 0.5) -> None:
        self.weight = weight
        self.share = start + 0 * weight
        self.rest = 1 - self.share
        """Kept apart, since near 1 the share has no digits left for it."""
        self.low = mu * weight / self.share
        self.high = mu * weight / self.rest

    @property
    def gap(self) -> Num:
        return self.share * self.low + self.rest * self.high

    def linearise(self, *, slope: Num, curvature: Num) -> None:
        """Its step will be `drift + mu * drift_per_mu`, and `give` for each unit by which the slope falls."""
        self.give = 1 / (curvature + self.low / self.share + self.high / self.rest)
        self.drift = -self.give * slope
        self.drift_per_mu = self.give * self.weight * (1 / self.share - 1 / self.rest)

    def aim(self, step: Num, mu: float) -> None:
        centre = mu * self.weight
        self._step = step
        self._share = self.share
        self._rest = self.rest
        self._low = self.low
        self._high = self.high
        self._low_step = (centre - self.low * step) / self.share - self.low
        self._high_step = (centre + self.high * step) / self.rest - self.high
        self.primal_reach = larger(-step / self.share, step / self.rest)
        self.dual_reach = larger(-self._low_step / self.low, -self._high_step / self.high)

    def move(self, *, primal: Num, dual: Num) -> None:
        step = primal * self._step
        self.share = self._share + step
        self.rest = self._rest - step
        self.low = self._low + dual * self._low_step
        self.high = self._high + dual * self._high_step


class Ceiling:
    """Holds an excess at or below 0, or pays `penalty` for each unit of `slack` that lets it through.

    At a solution, excess = slack - room. `force` is the multiplier, and `spare` the penalty less that.
    """

    def __init__(self, excess: Num, *, penalty: Num, weight: Num, mu: float, least_room: Num) -> None:
        self.weight = weight
        self.room = larger(-excess, least_room)
        self.force = 1 / (self.room / (mu * weight) + 2 / penalty)
        self.spare = penalty - self.force
        self.slack = mu * weight / self.spare

    @property
    def gap(self) -> Num:
        return self.room * self.force + self.slack * self.spare

    @property
    def binds(self) -> Num:
        """Near a solution, either the room or the force is next to nothing."""
        return self.force > self.room * self.weight

    def linearise(self, excess: Num) -> None:
        """Its force will grow by `drift + mu * drift_per_mu`, and by `stiffness` for each unit of rise."""
        self.stiffness = 1 / (self.room / self.force + self.slack / self.spare + SOFTNESS)
        self.drift = self.stiffness * excess
        self.drift_per_mu = self.stiffness * self.weight * (1 / self.force - 1 / self.spare)

    def step_for(self, rise: Num, mu: float) -> Num:
        return self.drift + mu * self.drift_per_mu + self.stiffness * rise

    def aim(self, step: Num, mu: float) -> None:
        """`step` is that of the force."""
        centre = mu * self.weight
        self._step = step
        self._room = self.room
        self._slack = self.slack
        self._force = self.force
        self._spare = self.spare
        self._room_step = (centre - self.room * step) / self.force - self.room
        self._slack_step = (centre + self.slack * step) / self.spare - self.slack
        self.primal_reach = larger(-self._room_step / self.room, -self._slack_step / self.slack)
        self.dual_reach = larger(-step / self.force, step / self.spare)

    def move(self, *, primal: Num, dual: Num) -> None:
        step = dual * self._step
        self.room = self._room + primal * self._room_step
        self.slack = self._slack + primal * self._slack_step
        self.force = self._force + step
        self.spare = self._spare - step


Bound = Share | Ceiling
