"""The KKT block of a limit on several phases together, such as the neutral's current."""

from collections.abc import Sequence
from typing import NamedTuple

from evengrid_grid.newton.barrier import Inequality, SoftConstraint
from evengrid_grid.newton.coupling import Combination
from evengrid_grid.newton.kkt import THREE_PHASES, BusBlock, KktBlock, OuterProduct, Slot, symmetric
from evengrid_grid.newton.line_block import FADES_WITHIN, LOWEST_V, ROUNDED_WITHIN
from evengrid_grid.newton.problem import Weights
from evengrid_grid.numeric import Num, larger, largest

NO_LIMIT = 2.0
"""The limit of loading for a power, which has its rating alone. It lies beyond that, and so adds nothing."""


class CombinedResult(NamedTuple):
    """A combination at the solution."""

    loading: Num
    binds: Num
    multiplier: Num
    """The limit's multiplier, per unit of the squared voltage."""
    per_kva: Sequence[Num]
    """What the limit adds to each phase's prices, as P + jQ."""


class CombinedBlock(BusBlock):
    """Soft constraints for a `Combination`'s rating and limit, which count as those of a phase do."""

    slots = THREE_PHASES

    def __init__(
        self, combination: Combination, weights: Weights, *, mu: float, level: float, rank: float = 1.0
    ) -> None:
        """Exceeding its rating costs `rank` times as much as an overload."""
        super().__init__()
        self.level = level
        self.values = [0 * combination.voltages_pu[0]] * self.slots.own
        self._weights = weights
        self.update(combination)
        weight = weights.of_line(combination.capacity_kva)

        def soft(excess: Num, penalty: float) -> SoftConstraint:
            return SoftConstraint(excess, penalty=penalty, weight=weight, mu=mu, least_slack=0.3)

        self.rating = soft(self._above_rating(), rank * weights.overload)
        self.limit = soft(self._above_limit(), weights.above_limit) if 0 < weights.limit < 1 else None

    def update(self, combination: Combination) -> None:
        """Keep the changes, and go on from a new meter reading."""
        weights = self._weights
        capacity_kva = combination.capacity_kva
        self.combination = combination
        self._coefficients = [each * weights.base_kva / capacity_kva for each in combination.coefficients]
        self._bias = combination.bias_kva / capacity_kva
        self._offset = combination.excess_kva / capacity_kva
        self._metered = [each / weights.base_kva for each in combination.powers_kva]
        self._metered_v = [each**2 for each in combination.voltages_pu]
        self._exponent = -0.5 * combination.is_current
        self._aim = NO_LIMIT + combination.is_current * (weights.limit - NO_LIMIT)
        self._is_levelled = combination.is_current * combination.is_controllable * (not weights.limit)
        self._evaluate_iterate()

    @property
    def inequalities(self) -> Sequence[Inequality]:
        return (self.rating, self.limit) if self.limit else (self.rating,)

    @property
    def infeasibility(self) -> float:
        return max(largest(self._above_rating()), largest(self._above_limit()) if self.limit else 0.0)

    def result(self) -> CombinedResult:
        """The present value and multipliers. The iterate must have hardly moved since `linearise`."""
        slopes = self._slopes
        slots = self.slots
        return CombinedResult(
            loading=self.loading,
            binds=self.rating.binds | self.limit.binds if self.limit else self.rating.binds,
            multiplier=self._multiplier * sum([abs(slopes[v]) for v in slots.v]),
            per_kva=[
                -self._multiplier * (slopes[p] + 1j * slopes[q])
                for p, q in zip(slots.p, slots.q, strict=True)
            ],
        )

    def _evaluate_iterate(self) -> None:
        values = self.values
        slots = self.slots
        total = self._bias
        self._sum_per: dict[Slot, Num] = {}
        """The slopes of the complex sum."""
        for k, (p, q, v) in enumerate(zip(slots.p, slots.q, slots.v, strict=True)):
            squared = larger(self._metered_v[k] + values[v], LOWEST_V)
            per_power = self._coefficients[k] * squared**self._exponent
            term = per_power * (self._metered[k] + values[p] + 1j * values[q])
            total = total + term
            self._sum_per |= {p: per_power, q: 1j * per_power, v: term * (self._exponent / squared)}
        self._sum = total
        self._size = abs(total)
        self._rounded = (self._size**2 + ROUNDED_WITHIN**2) ** 0.5
        self.loading = self._size + self._offset

    def _above_rating(self) -> Num:
        excess = self.loading + self.combination.margin - 1
        if self._weights.limit:
            return excess
        return excess + self._is_levelled * (1 - self.level + self._rounded - self._size)

    def _above_limit(self) -> Num:
        return self.loading + self.combination.margin - self._aim

    def linearise(self) -> KktBlock:
        rating = self.rating
        limit = self.limit
        rating.linearise(self._above_rating())
        multiplier = rating.multiplier
        hessian = rating.hessian
        gradient = rating.multiplier + rating.affine
        gradient_per_mu = rating.centring
        if limit:
            limit.linearise(self._above_limit())
            multiplier = multiplier + limit.multiplier
            hessian = hessian + limit.hessian
            gradient = gradient + limit.multiplier + limit.affine
            gradient_per_mu = gradient_per_mu + limit.centring
        self._multiplier = multiplier
        relief = self._weights.relief / (self._weights.relief + rating.multiplier)
        sum_per = self._sum_per
        against = (self._sum / self._rounded).conjugate()
        slopes = self._slopes = {slot: (against * each).real for slot, each in sum_per.items()}
        curvature = multiplier / self._rounded
        # As for a phase, the curvature along the sum fades out away from zero.
        flat = 1.0 if self._weights.limit else self._size**2 / (self._size**2 + FADES_WITHIN**2)
        along = (hessian - curvature * flat) * against
        rows = {slot: curvature * each.conjugate() + along * slopes[slot] for slot, each in sum_per.items()}
        block = KktBlock(
            matrix={},
            residual={slot: gradient * each for slot, each in slopes.items()},
            per_mu={slot: gradient_per_mu * each for slot, each in slopes.items()},
            products=[OuterProduct(rows=rows, columns=sum_per)],
        )
        for v in self.slots.v:
            block.residual[v] = relief * slopes[v] * (multiplier + relief * (gradient - multiplier))
            block.per_mu[v] = relief**2 * block.per_mu[v]
            rows[v] = relief**2 * rows[v]
        if not self._weights.limit:
            level = self.slots.level
            level_hessian = self._is_levelled * hessian
            block.matrix = symmetric({(slot, level): -level_hessian * each for slot, each in slopes.items()})
            for v in self.slots.v:
                block.matrix[v, level] = relief**2 * block.matrix[v, level]
            block.matrix[level, level] = level_hessian
            block.residual[level] = -self._is_levelled * gradient
            block.per_mu[level] = -self._is_levelled * gradient_per_mu
        return block

    def set_direction(self, steps: Sequence[Num], mu: float) -> None:
        super().set_direction(steps, mu)
        rise = sum([slope * steps[slot] for slot, slope in self._slopes.items()])
        over = rise - self._is_levelled * steps[self.slots.level]
        self.rating.set_direction(self.rating.multiplier_step(over, mu), mu)
        if self.limit:
            self.limit.set_direction(self.limit.multiplier_step(rise, mu), mu)
