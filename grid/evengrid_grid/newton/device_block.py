"""A device's KKT block: how far it moves from its wish, and how that responds to the prices at its bus."""

from collections.abc import Sequence
from operator import mul

from evengrid_grid.newton.barrier import BoxConstraint, Inequality, SoftConstraint
from evengrid_grid.newton.kkt import (
    PRICE_P,
    PRICE_Q,
    THREE_PHASES,
    TOTAL_PRICE_P,
    TOTAL_PRICE_Q,
    IterateBlock,
    KktBlock,
    OuterProduct,
    Slot,
)
from evengrid_grid.newton.problem import KVAR_COST, KVAR_FAIRNESS, TIED_FAIRNESS, DeviceConstraints, Weights
from evengrid_grid.numeric import Num, larger, smaller

AT_BOUND = 1e3
"""A share is at its bound if the multiplier, over its weight, is this many times the distance left."""
CLEARLY_UNMOVED = 0.1
"""A share is also 0 if its price falls this share short of its cost. A kvar is too cheap for `AT_BOUND`."""
MOST_ROUNDING = 3e-6
"""Under a raised barrier no multiplier tells, so only a share this near to its bound is at it."""
RATING_OVER_OVERLOAD = 1e3
"""The penalty on exceeding a converter's rating, as a multiple of that on an overload."""
FIRST_DAMPING = 1e-4
"""By phase, a step of a device's whole size is at first resisted by this share of `Weights.stake`.

Where limits that cannot be kept pull against each other, the objective is all but flat and not convex. A
device would creep or swing there for hundreds of steps, and gain next to nothing.
"""
STAKE_PER_SWING = 300.0
SWING_KEPT = 0.5
"""A device's own steps add to the stake, and count for this share in the next. So one that swings between two
nearly equal limits calms down at ordinary prices too, and one that has settled is not slowed."""
DAMPING_GROWTH = 1.5
MOST_DAMPING = 1e3
DAMPED_OVER_MU = 1e4
"""The damping grows with each step in which the stake, plus a cost, is this many times mu."""


class _PowerVariable:
    """Active or reactive power: the wish, plus a share of the room above, less a share of that below."""

    def __init__(self, *, wish: Num, low: Num, high: Num, cost: Num, cost_per_move: Num) -> None:
        self.wish = wish
        self.above = high - wish
        self.below = wish - low
        self._gradient_up = cost * self.above
        self._gradient_down = cost * self.below
        self._curvature_up = cost_per_move * self.above**2
        self._curvature_down = cost_per_move * self.below**2

    def at(self, up: Num, down: Num) -> Num:
        return self.wish + self.above * up - self.below * down

    def rounded(self, up: BoxConstraint, down: BoxConstraint, *, wish: Num, low: Num, high: Num) -> Num:
        """The power in the unit of `wish`, with each share at exactly 0 or 1 where its bound is active."""
        more = _rounded(up, self._gradient_up) * (self.above > 0)
        less = _rounded(down, self._gradient_down) * (self.below > 0)
        # Weighted like this, a share of exactly 0 or 1 gives exactly the wish or the end.
        return (1 - more - less) * wish + more * high + less * low

    def linearise(self, up: BoxConstraint, down: BoxConstraint, *, price: Num, hessian: Num) -> None:
        """Condense both shares into one step of the power. `hessian` is what the rating adds to it."""
        gradient = self._gradient_up + self._curvature_up * up.share - price * self.above
        up.linearise(gradient=gradient, curvature=self._curvature_up)
        gradient = self._gradient_down + self._curvature_down * down.share + price * self.below
        down.linearise(gradient=gradient, curvature=self._curvature_down)
        inverse_hessian = self.above**2 * up.inverse_hessian + self.below**2 * down.inverse_hessian
        damping = 1 / (1 + hessian * inverse_hessian)
        self._hessian = hessian
        self.inverse_hessian = damping * inverse_hessian
        self.affine = damping * (self.above * up.affine - self.below * down.affine)
        self.centring = damping * (self.above * up.centring - self.below * down.centring)

    def set_direction(self, up: BoxConstraint, down: BoxConstraint, *, price_step: Num, mu: float) -> Num:
        """Derive the shares' steps from that of the price. Returns the power's step."""
        step = self.affine + mu * self.centring + self.inverse_hessian * price_step
        effective = price_step - self._hessian * step
        up.set_direction(up.affine + mu * up.centring + up.inverse_hessian * self.above * effective, mu)
        down.set_direction(
            down.affine + mu * down.centring - down.inverse_hessian * self.below * effective, mu
        )
        return step


class DeviceBlock(IterateBlock):
    """Four box-constrained shares of a device's ranges, and a soft constraint for its kVA rating."""

    def __init__(self, constraints: DeviceConstraints, weights: Weights, *, mu: float) -> None:
        super().__init__()
        weight = constraints.size_kva / weights.base_kva
        self._more_kw = BoxConstraint(weight=weight, mu=mu)
        self._less_kw = BoxConstraint(weight=weight, mu=mu)
        self._more_kvar = BoxConstraint(weight=weight, mu=mu)
        self._less_kvar = BoxConstraint(weight=weight, mu=mu)
        self._weights = weights
        self.first_size_kva = constraints.size_kva
        """Its size at the cold start, which the weights of its barriers keep."""
        self._price_slots = _price_slots(by_phase=bool(constraints.phase_shares), on_mains=weights.on_mains)
        self.prices: list[Num] = [0 * weight] * len(self._price_slots)
        """The prices at its bus, of P and Q by turns."""
        self.update(constraints)
        penalty = RATING_OVER_OVERLOAD * weights.overload * weight
        self._rating = SoftConstraint(
            self._beyond_rating(), penalty=penalty, weight=weight, mu=mu, least_slack=0.3
        )

    def take_prices(self, values: Sequence[Num]) -> None:
        """Adopt the prices among its bus's values, on joining an iterate that is under way."""
        self.prices = [values[slot] for slot in self._price_slots]

    def update(self, constraints: DeviceConstraints, *, keeps_damping: bool = False) -> None:
        """Keep the shares, and go on under new constraints."""
        weights = self._weights
        base_kva = weights.base_kva
        self._constraints = constraints
        shares = constraints.phase_shares
        self._shares = shares if weights.on_mains or not shares else [*shares, sum(shares) == 0]
        self._swing: Num = 0.0
        """The size of its recent steps, as a share of its own."""
        if not keeps_damping:
            self._damping: Num = FIRST_DAMPING
        self._size = constraints.size_kva / base_kva
        self._per_rating = (base_kva / constraints.rated_kva) ** 2
        cost = larger(constraints.cost_per_kwh / weights.base_cost, 1.0)
        fairness = weights.fairness + TIED_FAIRNESS * abs(constraints.kvar_per_kw)
        # On one phase a kvar is three times the current. Without the dearer kvar, the optimum is too flat.
        crowding = larger(3 * sum(map(mul, shares, shares)), 1.0) if shares else 1.0
        self._active = _PowerVariable(
            wish=constraints.wish_kw / base_kva,
            low=constraints.min_kw / base_kva,
            high=constraints.max_kw / base_kva,
            cost=cost,
            cost_per_move=fairness * cost / self._size,
        )
        self._reactive = _PowerVariable(
            wish=constraints.wish_kvar / base_kva,
            low=constraints.min_kvar / base_kva,
            high=constraints.max_kvar / base_kva,
            cost=KVAR_COST,
            cost_per_move=KVAR_FAIRNESS * crowding / self._size,
        )

    @property
    def inequalities(self) -> Sequence[Inequality]:
        return (self._more_kw, self._less_kw, self._more_kvar, self._less_kvar, self._rating)

    @property
    def p_kw(self) -> Num:
        """Its active power: exactly its wish, or the end of its range, where the iterate is all but there."""
        own = self._constraints
        return self._active.rounded(
            self._more_kw, self._less_kw, wish=own.wish_kw, low=own.min_kw, high=own.max_kw
        )

    @property
    def q_kvar(self) -> Num:
        own = self._constraints
        return self._reactive.rounded(
            self._more_kvar, self._less_kvar, wish=own.wish_kvar, low=own.min_kvar, high=own.max_kvar
        )

    def _beyond_rating(self) -> Num:
        self._p = self._active.at(self._more_kw.share, self._less_kw.share)
        self._q = self._reactive.at(self._more_kvar.share, self._less_kvar.share)
        return (self._per_rating * (self._p**2 + self._q**2) - 1) / 2

    def linearise(self) -> KktBlock:
        """Its KKT block. Its own unknowns are eliminated, which leaves only the rows of its bus's prices."""
        constraints = self._constraints
        rating = self._rating
        active = self._active
        reactive = self._reactive
        if self._shares:
            self._stake = self._weights.stake(self.prices)
            self.raise_barriers(self._stake)
        rating.linearise(self._beyond_rating())
        curvature = rating.multiplier * self._per_rating
        tied = constraints.kvar_per_kw
        price_p, price_q = self._as_seen(self.prices) if self._shares else self.prices
        hessian = curvature
        if self._shares:
            hessian = curvature + self._damping * (self._stake + STAKE_PER_SWING * self._swing) / self._size
        price = price_p + tied * price_q - curvature * self._p
        active.linearise(self._more_kw, self._less_kw, price=price, hessian=hessian)
        price = price_q - curvature * self._q
        reactive.linearise(self._more_kvar, self._less_kvar, price=price, hessian=hessian)
        # Eliminate the step of the rating's multiplier, which acts along the normal of the P-Q circle.
        normal_p = self._normal_p = self._per_rating * self._p
        normal_q = self._normal_q = self._per_rating * self._q
        back_p = active.inverse_hessian * normal_p
        back_q = reactive.inverse_hessian * normal_q
        pivot = self._pivot = 1 / (1 / rating.hessian + back_p * normal_p + back_q * normal_q)
        rise = normal_p * active.affine + normal_q * reactive.affine
        rating_step = self._rating_step = pivot * (rating.affine / rating.hessian + rise)
        rise = normal_p * active.centring + normal_q * reactive.centring
        rating_per_mu = self._rating_per_mu = pivot * (rating.centring / rating.hessian + rise)
        inverse_p = active.inverse_hessian - pivot * back_p**2
        inverse_q = reactive.inverse_hessian - pivot * back_q**2
        base_kva = self._weights.base_kva
        more_p = self._p - constraints.metered_kw / base_kva + active.affine - back_p * rating_step
        more_q = self._q - constraints.metered_kvar / base_kva + reactive.affine - back_q * rating_step
        p_per_mu = active.centring - back_p * rating_per_mu
        q_per_mu = reactive.centring - back_q * rating_per_mu
        # A device with reactive power of its own has none tied to its active power.
        mixed = pivot * back_p * back_q - tied * inverse_p
        block = KktBlock(
            matrix={
                (PRICE_P, PRICE_P): -inverse_p,
                (PRICE_P, PRICE_Q): mixed,
                (PRICE_Q, PRICE_P): mixed,
                (PRICE_Q, PRICE_Q): -inverse_q - tied**2 * inverse_p,
            },
            residual={PRICE_P: -more_p, PRICE_Q: -more_q - tied * more_p},
            per_mu={PRICE_P: -p_per_mu, PRICE_Q: -q_per_mu - tied * p_per_mu},
        )
        return self._spread(block, self._shares) if self._shares else block

    def _as_seen(self, prices: list[Num]) -> list[Num]:
        """The prices of its P and its Q: those of the phases, weighted by its shares."""
        shares = self._shares or ()
        return [sum(map(mul, shares, prices[first::2])) for first in (0, 1)]

    def _spread(self, block: KktBlock, shares: list[Num]) -> KktBlock:
        """The block of a device on one phase, as it acts on its shares of three."""
        of_p = dict(zip(self._price_slots[::2], shares, strict=True))
        of_q = dict(zip(self._price_slots[1::2], shares, strict=True))
        columns: dict[Slot, Num] = {}
        for column, of_column in ((PRICE_P, of_p), (PRICE_Q, of_q)):
            # The real part of an entry goes to the rows of P, and the imaginary part to those of Q.
            entry = block.matrix[PRICE_P, column] + 1j * block.matrix[PRICE_Q, column]
            columns |= {slot: share * entry for slot, share in of_column.items()}

        def by_row(whole: dict[Slot, Num]) -> dict[Slot, Num]:
            rows = ((whole[PRICE_P], of_p), (whole[PRICE_Q], of_q))
            return {slot: share * value for value, of_row in rows for slot, share in of_row.items()}

        return KktBlock(
            matrix={},
            residual=by_row(block.residual),
            per_mu=by_row(block.per_mu),
            products=[OuterProduct(rows=by_row({PRICE_P: 1.0, PRICE_Q: -1j}), columns=columns)],
        )

    def set_direction(self, steps: Sequence[Num], mu: float) -> None:
        if self._shares:
            growth = DAMPING_GROWTH ** (self._stake + 1 > DAMPED_OVER_MU * mu)
            self._damping = smaller(growth * self._damping, MOST_DAMPING)
        self._prices = self.prices
        self._steps = [steps[slot] for slot in self._price_slots]
        price_step_p, price_step_q = self._as_seen(self._steps) if self._shares else self._steps
        price_step_p = price_step_p + self._constraints.kvar_per_kw * price_step_q
        rise = (
            self._normal_p * self._active.inverse_hessian * price_step_p
            + self._normal_q * self._reactive.inverse_hessian * price_step_q
        )
        rating_step = self._rating_step + mu * self._rating_per_mu + self._pivot * rise
        self._rating.set_direction(rating_step, mu)
        price_step_p = price_step_p - rating_step * self._normal_p
        price_step_q = price_step_q - rating_step * self._normal_q
        step_p = self._active.set_direction(self._more_kw, self._less_kw, price_step=price_step_p, mu=mu)
        step_q = self._reactive.set_direction(
            self._more_kvar, self._less_kvar, price_step=price_step_q, mu=mu
        )
        self.moved = (abs(step_p) + abs(step_q)) / self._size
        if self._shares:
            self._swing = larger(smaller(self.moved, 1.0), SWING_KEPT * self._swing)

    def _step_unbounded(self, *, primal: float, dual: float) -> None:
        self.prices = [price + dual * step for price, step in zip(self._prices, self._steps, strict=True)]


def _price_slots(*, by_phase: bool, on_mains: bool) -> tuple[Slot, ...]:
    """The slots of the prices that a device may see. The one that holds an island sees the totals'."""
    if not by_phase:
        return (PRICE_P, PRICE_Q)
    return THREE_PHASES.prices if on_mains else (*THREE_PHASES.prices, TOTAL_PRICE_P, TOTAL_PRICE_Q)


def _rounded(share: BoxConstraint, gradient_at_wish: Num) -> Num:
    threshold = AT_BOUND * share.weight
    is_unmoved = (share.low_multiplier > CLEARLY_UNMOVED * gradient_at_wish) & (share.share < 1 / AT_BOUND)
    is_off_0 = (share.low_multiplier < threshold * share.share) * (1 - is_unmoved)
    is_off_1 = share.high_multiplier < threshold * share.complement
    is_near_1 = share.share > 0.5
    is_inside = is_off_1 * is_near_1 + is_off_0 * (1 - is_near_1)
    if share.extra_mu is not None:
        is_clear = (share.extra_mu > 0) * (share.share * share.complement > MOST_ROUNDING)
        is_inside = larger(is_inside, is_clear)
    return share.share * is_inside + is_near_1 * (1 - is_inside)
