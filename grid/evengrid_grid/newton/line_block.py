"""The KKT block of a bus's voltage and its line to its parent: the branch-flow equations and their limits.

Only changes from what was metered pass through the equations, so loads, taps and cable errors drop out.
On an unbalanced site, each phase of a line has such a block.
"""

from collections.abc import Sequence
from typing import NamedTuple

from evengrid_grid.newton.barrier import Inequality, SoftConstraint
from evengrid_grid.newton.kkt import (
    LEVEL,
    PARENT_PRICE_P,
    PARENT_PRICE_Q,
    PARENT_V,
    PRICE_P,
    PRICE_Q,
    PRICE_V,
    BusBlock,
    KktBlock,
    P,
    Q,
    Slot,
    V,
    symmetric,
)
from evengrid_grid.newton.problem import Branch, Weights
from evengrid_grid.newton.sharing import FeederPlace
from evengrid_grid.numeric import Num, clamp, larger, largest, smaller

ROUNDED_WITHIN = 1e-2
"""Below this loading a current's gradient is smoothed, since it has a kink at zero flow."""
FADES_WITHIN = 5e-2
"""Under minimax, the shunts' part in the loading fades out below this loading, since it has a kink too."""
LEAST_Z = 1e-12
"""This is added to an impedance in pu that is divided by, since a line may have none."""
LOWEST_V = 0.1
"""The floor of a squared voltage. An early iterate may pass through any, and the formulas divide by it."""


class LineResult(NamedTuple):
    """A line and its bus at the solution, with the multipliers of their limits."""

    loading: Num
    voltage_pu: Num
    line_binds: Num
    highest_binds: Num
    lowest_binds: Num
    # Each limit's multiplier, per unit of the squared voltage.
    line_multiplier: Num
    highest_multiplier: Num
    lowest_multiplier: Num
    # What the line's limit, and the voltage limits below it, add to the prices of P and Q.
    line_per_kw: Num
    line_per_kvar: Num
    voltage_per_kw: Num
    voltage_per_kvar: Num

    @property
    def has_binding(self) -> bool:
        return bool(self.line_binds or self.highest_binds or self.lowest_binds)


class LineBlock(BusBlock):
    """A line's flows and its bus's voltage, with soft constraints for the rating, the limit and the band."""

    def __init__(
        self, branch: Branch, weights: Weights, *, mu: float, level: float, place: FeederPlace | None = None
    ) -> None:
        """`place` is needed under equal sharing alone."""
        super().__init__()
        zero = 0 * branch.voltage_pu
        self.level = level
        """The level J, which minimax holds controllable lines to. The root moves it."""
        self.values = [zero] * LEVEL
        self._weights = weights
        self._place = place if weights.shares_equally else None
        self.update(branch)
        weight = weights.of_line(branch.capacity_kva)

        def soft(excess: Num, penalty: float, least_slack: float) -> SoftConstraint:
            return SoftConstraint(excess, penalty=penalty, weight=weight, mu=mu, least_slack=least_slack)

        self.rating = soft(self._above_rating(), weights.overload, 0.3)
        self.limit = soft(self._above_limit(), weights.above_limit, 0.3) if 0 < weights.limit < 1 else None
        # A squared voltage moves twice as far as the voltage.
        self.highest = soft(self._v - self._highest_v, weights.outside_band / 2, 0.15)
        self.lowest = soft(self._lowest_v - self._v, weights.outside_band / 2, 0.15)

    def update(self, branch: Branch) -> None:
        """Keep the changes, and go on from a new meter reading."""
        base_kva = self._weights.base_kva
        self.branch = branch
        self._r = branch.r_pu_per_kva * base_kva
        self._x = branch.x_pu_per_kva * base_kva
        self._z2 = self._r**2 + self._x**2
        self._z = self._z2**0.5 + LEAST_Z
        self._loss_cost = self._weights.loss_cost * self._r
        self._g = branch.half_shunt_kw / base_kva
        self._b = branch.half_shunt_kvar / base_kva
        self._own_g = self._g + branch.bus_shunt_kw / base_kva
        self._own_b = self._b + branch.bus_shunt_kvar / base_kva
        self._capacity = branch.capacity_kva / base_kva
        self._far_capacity = branch.far_capacity_kva / base_kva
        self._lowest_v = branch.lowest_pu**2
        self._highest_v = branch.highest_pu**2
        self._is_levelled = branch.is_controllable * (0.0 if self._weights.limit else 1.0)
        self._metered_v = branch.voltage_pu**2
        self._metered_p = branch.export_kw / base_kva - self._g * self._metered_v
        self._metered_q = branch.export_kvar / base_kva - self._b * self._metered_v
        wished_q = self._metered_q - branch.moved_kvar / base_kva
        self._lowest_free_q = smaller(wished_q, 0.0)
        self._highest_free_q = larger(wished_q, 0.0)
        self._evaluate(p=self._metered_p, q=self._metered_q, v=self._metered_v, offset=0.0)
        self._metered_l = self._l
        self._metered_far_v = self._far_v
        self._loading_offset = branch.loading - self.loading
        self._evaluate_iterate()

    @property
    def voltage_pu(self) -> Num:
        return self._v**0.5

    @property
    def more_export_kw(self) -> Num:
        return self.values[P] * self._weights.base_kva

    @property
    def more_export_kvar(self) -> Num:
        return self.values[Q] * self._weights.base_kva

    @property
    def inequalities(self) -> Sequence[Inequality]:
        inequalities = (self.rating, self.highest, self.lowest)
        return (*inequalities, self.limit) if self.limit else inequalities

    @property
    def infeasibility(self) -> float:
        line = self._above_limit() if self.limit else self._above_rating()
        return max(largest(line), largest(self._v - self._highest_v), largest(self._lowest_v - self._v))

    def result(self) -> LineResult:
        """The present values and multipliers. The iterate must have hardly moved since `linearise`."""
        per_impedance = 2 * self.branch.turns * self.values[PRICE_V]
        return LineResult(
            loading=self.loading,
            voltage_pu=self.voltage_pu,
            line_binds=self.rating.binds | self.limit.binds if self.limit else self.rating.binds,
            highest_binds=self.highest.binds,
            lowest_binds=self.lowest.binds,
            line_multiplier=-self._line_multiplier * self._rating_per_v,
            highest_multiplier=self.highest.multiplier,
            lowest_multiplier=self.lowest.multiplier,
            line_per_kw=-self._line_multiplier * self._per_p,
            line_per_kvar=-self._line_multiplier * self._per_q,
            voltage_per_kw=per_impedance * self._r,
            voltage_per_kvar=per_impedance * self._x,
        )

    def _above_rating(self) -> Num:
        excess = self.loading + self.branch.loading_margin - 1
        if self._weights.limit:
            return excess
        # Minimax can bring a line to zero flow, where the value must be rounded off as its slopes are.
        through_2 = self._l / self._capacity**2
        rounded = (through_2 + ROUNDED_WITHIN**2) ** 0.5 + self._clear_of_zero * (
            self.loading - through_2**0.5
        )
        return excess + self._is_levelled * (1 - self.level + rounded - self.loading)

    @property
    def _clear_of_zero(self) -> Num:
        """A factor that rises from 0 at zero flow to 1 well away from it. It is 1 except under minimax."""
        return 1.0 if self._weights.limit else self._l / (self._l + (FADES_WITHIN * self._capacity) ** 2)

    def _above_limit(self) -> Num:
        return self.loading + self.branch.loading_margin - self._weights.limit

    def _evaluate_iterate(self) -> None:
        values = self.values
        self._evaluate(
            p=self._metered_p + values[P],
            q=self._metered_q + values[Q],
            v=larger(self._metered_v + values[V], LOWEST_V),
            offset=self._loading_offset,
        )

    def _evaluate(self, *, p: Num, q: Num, v: Num, offset: Num) -> None:
        self._p = p
        self._q = q
        self._v = v
        l = self._l = (p * p + q * q) / v  # noqa: E741 (the name that it has in the literature)
        far_v = self._far_v = v - 2 * (self._r * p + self._x * q) + self._z2 * l
        near = ((p + self._g * v) ** 2 + (q + self._b * v) ** 2) / v
        far = (p - self._r * l - self._g * far_v) ** 2 + (q - self._x * l - self._b * far_v) ** 2
        near_loading = near**0.5 / self._capacity
        far_loading = (far / larger(far_v, LOWEST_V)) ** 0.5 / self._far_capacity
        self.loading = larger(near_loading, far_loading) + offset

    def linearise(self) -> KktBlock:
        block = self._linearise_limits()
        self._add_branch_flow(block)
        return block

    def _linearise_limits(self) -> KktBlock:
        """The soft constraints' block. The loading is exact; its gradient is that of the series current."""
        rating = self.rating
        limit = self.limit
        highest = self.highest
        lowest = self.lowest
        rating.linearise(self._above_rating())
        highest.linearise(self._v - self._highest_v)
        lowest.linearise(self._lowest_v - self._v)
        apparent = (self._l * self._v + (ROUNDED_WITHIN * self._capacity) ** 2) ** 0.5
        per_apparent = 1 / (self._capacity * self._v**0.5)
        along_p = self._p / apparent
        along_q = self._q / apparent
        per_p = self._per_p = per_apparent * along_p
        per_q = self._per_q = per_apparent * along_q
        per_v = self._per_v = -per_apparent * apparent / (2 * self._v)
        relief = self._weights.relief
        share = relief / (relief + rating.multiplier)
        self._rating_per_v = share * per_v
        rating_per_v = share * self._rating_per_v
        multiplier = rating.multiplier
        hessian = rating.hessian
        gradient = rating.multiplier + rating.affine
        gradient_per_mu = rating.centring
        level_hessian = self._is_levelled * hessian
        residual = {LEVEL: -self._is_levelled * gradient}
        per_mu = {LEVEL: -self._is_levelled * gradient_per_mu}
        residual[V] = (
            rating.multiplier * self._rating_per_v
            + rating.affine * rating_per_v
            + highest.multiplier
            + highest.affine
            - lowest.multiplier
            - lowest.affine
        )
        per_mu[V] = gradient_per_mu * rating_per_v + highest.centring - lowest.centring
        coupling_v = hessian * rating_per_v
        hessian_v = coupling_v * per_v + highest.hessian + lowest.hessian
        if limit:
            limit.linearise(self._above_limit())
            multiplier = multiplier + limit.multiplier
            hessian = hessian + limit.hessian
            gradient = gradient + limit.multiplier + limit.affine
            gradient_per_mu = gradient_per_mu + limit.centring
            residual[V] = residual[V] + (limit.multiplier + limit.affine) * per_v
            per_mu[V] = per_mu[V] + limit.centring * per_v
            coupling_v = coupling_v + limit.hessian * per_v
            hessian_v = hessian_v + limit.hessian * per_v**2
        self._line_multiplier = multiplier
        residual |= {P: gradient * per_p, Q: gradient * per_q}
        per_mu |= {P: gradient_per_mu * per_p, Q: gradient_per_mu * per_q}
        curvature = multiplier * per_apparent / apparent
        # Along the flow a current has no curvature, but near zero a step would then leap across and back.
        flat = self._clear_of_zero
        matrix = {
            (P, P): hessian * per_p**2 + curvature * (1 - flat * along_p**2),
            (Q, Q): hessian * per_q**2 + curvature * (1 - flat * along_q**2),
            (P, Q): hessian * per_p * per_q - curvature * flat * along_p * along_q,
            (P, V): hessian * per_v * per_p,
            (Q, V): hessian * per_v * per_q,
            (V, V): hessian_v,
        }
        if not self._weights.limit:
            matrix[P, LEVEL] = -level_hessian * per_p
            matrix[Q, LEVEL] = -level_hessian * per_q
            matrix[V, LEVEL] = -level_hessian * per_v
            matrix[LEVEL, LEVEL] = level_hessian
        matrix = symmetric(matrix)
        matrix[V, P] = coupling_v * per_p
        matrix[V, Q] = coupling_v * per_q
        if not self._weights.limit:
            matrix[V, LEVEL] = -level_hessian * rating_per_v
        return KktBlock(matrix=matrix, residual=residual, per_mu=per_mu)

    def _add_branch_flow(self, block: KktBlock) -> None:
        """Add the branch-flow equations: each one's residual in its price's row, and its Jacobian."""
        values = self.values
        residual = block.residual
        r = self._r
        x = self._x
        turns = self.branch.turns
        more_l = self._l - self._metered_l
        far_rise = self._far_v - self._metered_far_v
        residual[PRICE_P] = values[P] + self._own_g * values[V]
        residual[PRICE_Q] = values[Q] + self._own_b * values[V]
        residual[PRICE_V] = turns * far_rise - values[PARENT_V]
        residual[PARENT_PRICE_P] = r * more_l + self._g * far_rise - values[P]
        residual[PARENT_PRICE_Q] = x * more_l + self._b * far_rise - values[Q]
        l_per = {P: 2 * self._p / self._v, Q: 2 * self._q / self._v, V: -self._l / self._v}
        per_l = {PARENT_PRICE_P: r, PARENT_PRICE_Q: x, PRICE_V: turns * self._z2}
        # The Jacobian without the series losses, by equation and unknown.
        lossless: dict[tuple[Slot, Slot], Num] = {
            (PRICE_P, P): 1.0,
            (PRICE_P, V): self._own_g,
            (PRICE_Q, Q): 1.0,
            (PRICE_Q, V): self._own_b,
            (PRICE_V, P): -2 * turns * r,
            (PRICE_V, Q): -2 * turns * x,
            (PRICE_V, V): turns,
            (PRICE_V, PARENT_V): -1.0,
            (PARENT_PRICE_P, P): -1.0,
            (PARENT_PRICE_P, V): self._g,
            (PARENT_PRICE_Q, Q): -1.0,
            (PARENT_PRICE_Q, V): self._b,
        }
        residual[PARENT_V] = 0.0
        for (price, unknown), slope in lossless.items():
            residual[unknown] = residual[unknown] + slope * values[price]
        block.matrix |= symmetric(lossless)
        self._add_losses(block, l_per=l_per, per_l=per_l)
        if self._place:
            self._add_equal_sharing(block, self._place)

    def _add_losses(self, block: KktBlock, *, l_per: dict[Slot, Num], per_l: dict[Slot, Num]) -> None:
        """Add the series losses: in full to the equations, and to the prices as far as they may count.

        The limits put a price on l, which is negative where power is in surplus. As far as that price is
        ordinary, active power does not see it. So a kWh that is lost counts like one that is curtailed, and
        equal devices share alike wherever they are. Reactive power sees it only where losses do harm.
        """
        matrix = block.matrix
        residual = block.residual
        price_l = sum([slope * self.values[price] for price, slope in per_l.items()])
        ordinary, ordinary_slope = ordinary_part(price_l, self._weights.ordinary_price * self._z)
        is_welcome = price_l < 0
        is_waived_for_kw = is_welcome if self._weights.prefers_near else 1.0
        seen = {}
        for unknown, l_slope in l_per.items():
            is_waived = is_welcome if unknown == Q else is_waived_for_kw
            seen[unknown] = price_l - is_waived * ordinary
            residual[unknown] = residual[unknown] + l_slope * seen[unknown]
            seen_l_slope = l_slope * (1 - is_waived * ordinary_slope)
            for price, slope in per_l.items():
                matrix[price, unknown] = matrix.get((price, unknown), 0.0) + slope * l_slope
                matrix[unknown, price] = matrix.get((unknown, price), 0.0) + slope * seen_l_slope
        # Reactive flow pays for its losses as far as it exceeds that at the wishes. Less of it earns nothing,
        # so no device moves for losses alone. Losses in place of curtailment are paid for already.
        per_q = 2 * larger(self._loss_cost + is_welcome * price_l, 0.0) / self._v
        beyond_q = self._q - clamp(self._q, self._lowest_free_q, self._highest_free_q)
        residual[Q] = residual[Q] + per_q * beyond_q
        # Where losses are welcome the problem is not convex. Without that curvature the step stays downhill.
        matrix[P, P] = matrix[P, P] + larger(2 * seen[P] / self._v, 0.0)
        matrix[Q, Q] = matrix[Q, Q] + larger(2 * seen[Q] / self._v, 0.0) + per_q * (beyond_q != 0)

    def _add_equal_sharing(self, block: KktBlock, place: FeederPlace) -> None:
        """Pass the ordinary part of the voltage's price through the lumped impedance, not the line's own."""
        base_kva = self._weights.base_kva
        most = self._weights.ordinary_price / (place.whole_r * base_kva + LEAST_Z)
        ordinary, slope = ordinary_part(self.values[PRICE_V], most)
        for unknown, more in (
            (P, place.lumped_r * base_kva - self._r),
            (Q, place.lumped_x * base_kva - self._x),
        ):
            per_price = -2 * self.branch.turns * more
            block.residual[unknown] = block.residual[unknown] + per_price * ordinary
            block.matrix[unknown, PRICE_V] = block.matrix[unknown, PRICE_V] + per_price * slope

    def set_direction(self, steps: Sequence[Num], mu: float) -> None:
        super().set_direction(steps, mu)
        rise = self._per_p * steps[P] + self._per_q * steps[Q]
        over = rise + self._per_v * steps[V] - self._is_levelled * steps[LEVEL]
        self.rating.set_direction(self.rating.multiplier_step(over, mu), mu)
        self.highest.set_direction(self.highest.multiplier_step(steps[V], mu), mu)
        self.lowest.set_direction(self.lowest.multiplier_step(-steps[V], mu), mu)
        if self.limit:
            self.limit.set_direction(self.limit.multiplier_step(rise + self._per_v * steps[V], mu), mu)


def ordinary_part(price: Num, most: Num) -> tuple[Num, Num]:
    """A price that levels off smoothly at `most` either way, and its slope."""
    share = (1 + (price / most) ** 2) ** -0.5
    return share * price, share * share * share
