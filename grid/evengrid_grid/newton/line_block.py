"""A bus's voltage and its line to its parent in the iterate, each as a change from what was metered.

Only changes pass through the equations. So loads, taps and whatever the cable data gets wrong drop out.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from evengrid_grid.newton.barrier import Bound, Ceiling
from evengrid_grid.newton.block import Block
from evengrid_grid.newton.rows import (
    CHANGES,
    LEVEL,
    PARENT_PRICE_P,
    PARENT_PRICE_Q,
    PARENT_V,
    PRICE_P,
    PRICE_Q,
    PRICE_V,
    P,
    Q,
    Rows,
    Slot,
    V,
)
from evengrid_grid.newton.weights import Weights
from evengrid_grid.numeric import Num, larger, largest

ROUNDED_WITHIN = 1e-2
"""Below this loading, a current's slope is rounded off. It has a kink at zero flow."""
FADES_WITHIN = 5e-2
"""Under minimax, what the shunts add to the worse end fades out below this loading. It has a kink too."""
LOWEST_V = 0.1
"""An iterate far from the solution may pass through any voltage, and the formulas divide by it."""


@dataclass(slots=True, kw_only=True)
class Branch:
    """A bus and its line to its parent, as a pi section on the bus's side of any transformer."""

    r_pu_per_kva: Num
    x_pu_per_kva: Num
    half_shunt_kw: Num
    """What each end of the section draws at 1 pu."""
    half_shunt_kvar: Num
    bus_shunt_kw: Num
    bus_shunt_kvar: Num
    turns: Num
    """The parent's squared voltage over that at the far end of the section."""
    capacity_kva: Num
    """At 1 pu."""
    far_capacity_kva: Num
    lowest_pu: Num
    highest_pu: Num
    loading_margin: Num
    is_controllable: Num
    """A device is behind the line. Minimax lowers only such lines."""
    export_kw: Num
    """Like the rest, metered at the bus."""
    export_kvar: Num
    voltage_pu: Num
    loading: Num
    """At the worse end."""


class LineResult(NamedTuple):
    loading: Num
    voltage_pu: Num
    line_binds: Num
    highest_binds: Num
    lowest_binds: Num
    # How hard each limit presses on the voltage.
    line_force: Num
    highest_force: Num
    lowest_force: Num
    # What the line, and all that presses on the voltages below it, add to the prices.
    line_per_kw: Num
    line_per_kvar: Num
    voltage_per_kw: Num
    voltage_per_kvar: Num


class LineBlock(Block):
    def __init__(self, branch: Branch, weights: Weights, *, mu: float, level: float) -> None:
        super().__init__()
        nothing = 0 * branch.voltage_pu
        self.level = level
        """What minimax holds controllable lines to. The root moves it."""
        self.values: list[Num] = [nothing] * LEVEL
        """By slot: the change in a flow or a voltage, or a price."""
        self._weights = weights
        self.restate(branch)
        weight = weights.of_line(branch.capacity_kva)

        def ceiling(excess: Num, penalty: float, least_room: float) -> Ceiling:
            return Ceiling(excess, penalty=penalty, weight=weight, mu=mu, least_room=least_room)

        self.rating = ceiling(self._above_rating(), weights.overload, 0.3)
        self.limit = ceiling(self._above_limit(), weights.above_limit, 0.3) if 0 < weights.limit < 1 else None
        # A squared voltage moves twice as far as the voltage.
        self.highest = ceiling(self._v - self._highest_v, weights.outside_band / 2, 0.15)
        self.lowest = ceiling(self._lowest_v - self._v, weights.outside_band / 2, 0.15)

    def restate(self, branch: Branch) -> None:
        """Go on from the same changes, and a new reading."""
        base_kva = self._weights.base_kva
        self.branch = branch
        self._r = branch.r_pu_per_kva * base_kva
        self._x = branch.x_pu_per_kva * base_kva
        self._z2 = self._r**2 + self._x**2
        self._g = branch.half_shunt_kw / base_kva
        self._b = branch.half_shunt_kvar / base_kva
        self._own_g = self._g + branch.bus_shunt_kw / base_kva
        self._own_b = self._b + branch.bus_shunt_kvar / base_kva
        self._capacity = branch.capacity_kva / base_kva
        self._far_capacity = branch.far_capacity_kva / base_kva
        self._lowest_v = branch.lowest_pu**2
        self._highest_v = branch.highest_pu**2
        self._levelled = branch.is_controllable * (0.0 if self._weights.limit else 1.0)
        self._metered_v = branch.voltage_pu**2
        self._metered_p = branch.export_kw / base_kva - self._g * self._metered_v
        self._metered_q = branch.export_kvar / base_kva - self._b * self._metered_v
        self._work_out(p=self._metered_p, q=self._metered_q, v=self._metered_v, offset=0.0)
        self._metered_l = self._l
        self._metered_far_v = self._far_v
        self._loading_offset = branch.loading - self.loading
        self._update()

    def count_from(self, final: Sequence[Num]) -> None:
        """Have the changes count from these values, which the meter will show once they are dispatched."""
        self.values = [
            each - final[slot] if slot in CHANGES else each for slot, each in enumerate(self.values)
        ]

    @property
    def more_export_kw(self) -> Num:
        return self.values[P] * self._weights.base_kva

    @property
    def more_export_kvar(self) -> Num:
        return self.values[Q] * self._weights.base_kva

    @property
    def bounds(self) -> Sequence[Bound]:
        bounds = (self.rating, self.highest, self.lowest)
        return (*bounds, self.limit) if self.limit else bounds

    @property
    def breach(self) -> float:
        line = self._above_limit() if self.limit else self._above_rating()
        return max(largest(line), largest(self._v - self._highest_v), largest(self._lowest_v - self._v))

    def result(self) -> LineResult:
        """Of an iterate that has been linearised, and has hardly moved since."""
        per_impedance = 2 * self.branch.turns * self.values[PRICE_V]
        return LineResult(
            loading=self.loading,
            voltage_pu=self._v**0.5,
            line_binds=self.rating.binds | self.limit.binds if self.limit else self.rating.binds,
            highest_binds=self.highest.binds,
            lowest_binds=self.lowest.binds,
            line_force=-self._line_force * self._rating_per_v,
            highest_force=self.highest.force,
            lowest_force=self.lowest.force,
            line_per_kw=-self._line_force * self._per_p,
            line_per_kvar=-self._line_force * self._per_q,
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
        return excess + self._levelled * (1 - self.level + rounded - self.loading)

    @property
    def _clear_of_zero(self) -> Num:
        """From 0 at zero flow to 1 well away from it. Only minimax needs that."""
        return 1.0 if self._weights.limit else self._l / (self._l + (FADES_WITHIN * self._capacity) ** 2)

    def _above_limit(self) -> Num:
        return self.loading + self.branch.loading_margin - self._weights.limit

    def _update(self) -> None:
        values = self.values
        self._work_out(
            p=self._metered_p + values[P],
            q=self._metered_q + values[Q],
            v=larger(self._metered_v + values[V], LOWEST_V),
            offset=self._loading_offset,
        )

    def _work_out(self, *, p: Num, q: Num, v: Num, offset: Num) -> None:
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

    def linearise(self) -> Rows:
        rows = self._of_limits()
        self._add_physics(rows)
        return rows

    def _of_limits(self) -> Rows:
        """The loading is exact, and its slopes are those of the current through the section."""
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
        rating_per_v = self._rating_per_v = per_v * relief / (relief + rating.force)
        force = rating.force
        stiffness = rating.stiffness
        push = rating.force + rating.drift
        push_per_mu = rating.drift_per_mu
        level_stiffness = self._levelled * stiffness
        rest = {LEVEL: -self._levelled * push}
        per_mu = {LEVEL: -self._levelled * push_per_mu}
        rest[V] = push * rating_per_v + highest.force + highest.drift - lowest.force - lowest.drift
        per_mu[V] = push_per_mu * rating_per_v + highest.drift_per_mu - lowest.drift_per_mu
        coupling_v = stiffness * rating_per_v
        stiffness_v = coupling_v * rating_per_v + highest.stiffness + lowest.stiffness
        if limit:
            limit.linearise(self._above_limit())
            force = force + limit.force
            stiffness = stiffness + limit.stiffness
            push = push + limit.force + limit.drift
            push_per_mu = push_per_mu + limit.drift_per_mu
            rest[V] = rest[V] + (limit.force + limit.drift) * per_v
            per_mu[V] = per_mu[V] + limit.drift_per_mu * per_v
            coupling_v = coupling_v + limit.stiffness * per_v
            stiffness_v = stiffness_v + limit.stiffness * per_v**2
        self._line_force = force
        rest |= {P: push * per_p, Q: push * per_q}
        per_mu |= {P: push_per_mu * per_p, Q: push_per_mu * per_q}
        bend = force * per_apparent / apparent
        # Along the flow a current has no curvature, but near zero a step would then leap across and back.
        flat = self._clear_of_zero
        matrix = {
            (P, P): stiffness * per_p**2 + bend * (1 - flat * along_p**2),
            (Q, Q): stiffness * per_q**2 + bend * (1 - flat * along_q**2),
            (P, Q): stiffness * per_p * per_q - bend * flat * along_p * along_q,
            (P, V): coupling_v * per_p,
            (Q, V): coupling_v * per_q,
            (V, V): stiffness_v,
        }
        if not self._weights.limit:
            matrix[P, LEVEL] = -level_stiffness * per_p
            matrix[Q, LEVEL] = -level_stiffness * per_q
            matrix[V, LEVEL] = -level_stiffness * rating_per_v
            matrix[LEVEL, LEVEL] = level_stiffness
        return Rows(matrix=matrix, rest=rest, per_mu=per_mu)

    def _add_physics(self, rows: Rows) -> None:
        """Each equation has a price. Its residual is that price's row, and its slopes are the column."""
        values = self.values
        rest = rows.rest
        r = self._r
        x = self._x
        turns = self.branch.turns
        more_l = self._l - self._metered_l
        far_rise = self._far_v - self._metered_far_v
        rest[PRICE_P] = values[P] + self._own_g * values[V]
        rest[PRICE_Q] = values[Q] + self._own_b * values[V]
        rest[PRICE_V] = turns * far_rise - values[PARENT_V]
        rest[PARENT_PRICE_P] = r * more_l + self._g * far_rise - values[P]
        rest[PARENT_PRICE_Q] = x * more_l + self._b * far_rise - values[Q]
        rest[PARENT_V] = 0.0
        l_per_p = 2 * self._p / self._v
        l_per_q = 2 * self._q / self._v
        l_per_v = -self._l / self._v
        slopes: dict[tuple[Slot, Slot], Num] = {
            (P, PRICE_P): 1.0,
            (V, PRICE_P): self._own_g,
            (Q, PRICE_Q): 1.0,
            (V, PRICE_Q): self._own_b,
            (P, PRICE_V): turns * (self._z2 * l_per_p - 2 * r),
            (Q, PRICE_V): turns * (self._z2 * l_per_q - 2 * x),
            (V, PRICE_V): turns * (self._z2 * l_per_v + 1),
            (PARENT_V, PRICE_V): -1.0,
            (P, PARENT_PRICE_P): r * l_per_p - 1,
            (Q, PARENT_PRICE_P): r * l_per_q,
            (V, PARENT_PRICE_P): r * l_per_v + self._g,
            (P, PARENT_PRICE_Q): x * l_per_p,
            (Q, PARENT_PRICE_Q): x * l_per_q - 1,
            (V, PARENT_PRICE_Q): x * l_per_v + self._b,
        }
        for (unknown, price), slope in slopes.items():
            rest[unknown] = rest[unknown] + slope * values[price]
        # Where losses are welcome the problem is not convex. Without that curvature the step stays downhill.
        price_l = r * values[PARENT_PRICE_P] + x * values[PARENT_PRICE_Q] + turns * self._z2 * values[PRICE_V]
        bend = larger(2 * price_l / self._v, 0.0)
        rows.matrix[P, P] = rows.matrix[P, P] + bend
        rows.matrix[Q, Q] = rows.matrix[Q, Q] + bend
        rows.matrix |= slopes

    def aim(self, steps: Sequence[Num], mu: float) -> None:
        """`steps` are by slot."""
        self._values = self.values
        self._steps = steps
        rise = self._per_p * steps[P] + self._per_q * steps[Q]
        over = rise + self._rating_per_v * steps[V] - self._levelled * steps[LEVEL]
        self.rating.aim(self.rating.step_for(over, mu), mu)
        self.highest.aim(self.highest.step_for(steps[V], mu), mu)
        self.lowest.aim(self.lowest.step_for(-steps[V], mu), mu)
        if self.limit:
            self.limit.aim(self.limit.step_for(rise + self._per_v * steps[V], mu), mu)

    def _move_freely(self, *, primal: float, dual: float) -> None:
        lengths = (primal if slot in CHANGES else dual for slot in range(LEVEL))
        moves = zip(self._values, lengths, self._steps, strict=False)
        self.values = [value + length * step for value, length, step in moves]
        self._update()
