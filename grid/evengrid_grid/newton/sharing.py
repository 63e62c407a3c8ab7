"""Equal sharing: every device that helps a voltage sees the same price for it, however much it helps.

A voltage limit's price reaches a device through the impedance that their paths to the root have in common.
Under `equal` the prices see all of a feeder's impedance in one line, its head, and none in those beyond. The
power flow itself keeps the real impedances.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from operator import add

from evengrid_grid.newton.problem import Branch, OneOrByPhase
from evengrid_grid.numeric import Num, Real, WireArray

LEAST_HELP = 0.02
"""A device helps if it moves the voltage at the end of a feeder by this share of what one at the end does."""


class Impedance(WireArray, frozen=True, order=True):
    """An impedance in pu per kVA. The greater of two is the one with more resistance."""

    r: Real = 0.0
    x: Real = 0.0

    @classmethod
    def of(cls, branch: Branch) -> "Impedance":
        return cls(branch.r_pu_per_kva, branch.x_pu_per_kva)

    def plus(self, other: "Impedance") -> "Impedance":
        return Impedance(self.r + other.r, self.x + other.x)


def reach_of(line: Impedance, beyond: Impedance, *, is_transformer: bool) -> Impedance:
    """From a line's parent to the furthest bus of that voltage level. `beyond` is its children's greatest."""
    return Impedance() if is_transformer else line.plus(beyond)


class Behind(WireArray, frozen=True):
    """What a line must know of the buses behind it. It travels inward in a solve's first sweep."""

    moved_kvar: OneOrByPhase = 0.0
    """The sum of the devices' `moved_kvar`. On an unbalanced site, one number stands for equal parts."""
    reach: Impedance = Impedance()

    def plus(self, other: "Behind") -> "Behind":
        reach = max(self.reach, other.reach)
        if isinstance(self.moved_kvar, float) and isinstance(other.moved_kvar, float):
            return Behind(self.moved_kvar + other.moved_kvar, reach)
        return Behind(list(map(add, self._by_phase, other._by_phase)), reach)

    @property
    def _by_phase(self) -> Sequence[float]:
        return [self.moved_kvar / 3] * 3 if isinstance(self.moved_kvar, float | int) else self.moved_kvar

    def through(self, branch: Branch) -> "Behind":
        """The same as the line's parent sees it."""
        reach = reach_of(Impedance.of(branch), self.reach, is_transformer=branch.is_transformer)
        if branch.phases and branch.phases.mixed_capacity_kva:
            return Behind(sum(self._by_phase), reach)
        return Behind(self.moved_kvar, reach)


@dataclass(slots=True, kw_only=True, frozen=True)
class FeederPlace:
    """A line's impedance as the prices see it, in pu per kVA."""

    lumped_r: Num
    lumped_x: Num
    whole_r: Num
    """The resistance from the root through this line to the furthest bus."""

    @classmethod
    def of(cls, line: Impedance, beyond: Impedance, *, upstream_r: Num) -> "FeederPlace":
        """`beyond` is the greatest reach of its children, and `upstream_r` is from the root to its parent."""
        rest = line.plus(beyond)
        whole_r = upstream_r + rest.r
        is_before_head = upstream_r + line.r < LEAST_HELP * whole_r
        is_head = (upstream_r < LEAST_HELP * whole_r) * (1 - is_before_head)
        return cls(
            lumped_r=is_head * rest.r + is_before_head * line.r,
            lumped_x=is_head * rest.x + is_before_head * line.x,
            whole_r=whole_r,
        )

    def of_one_phase(self) -> "FeederPlace":
        """The same per kVA of one phase."""
        return FeederPlace(lumped_r=3 * self.lumped_r, lumped_x=3 * self.lumped_x, whole_r=3 * self.whole_r)
