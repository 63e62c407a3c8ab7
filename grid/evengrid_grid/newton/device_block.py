"""A device in the iterate: how far it moves from its wish, and how that answers the prices at its bus."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from evengrid_grid.newton.barrier import Bound, Ceiling, Share
from evengrid_grid.newton.block import Block
from evengrid_grid.newton.rows import PRICE_P, PRICE_Q, Rows
from evengrid_grid.newton.weights import KVAR_COST, KVAR_FAIRNESS, Weights
from evengrid_grid.numeric import Num, larger

AT_BOUND = 1e3
"""A share is at its bound if the multiplier, for its weight, is this many times what is left."""
CLEARLY_UNMOVED = 0.1
"""It is at 0 too if the price is short of its cost by this share. A kvar is too cheap for the other test."""
RATING_OVER_OVERLOAD = 1e3


@dataclass(slots=True, kw_only=True)
class Terms:
    """What a device offers in one solve. Power is positive into the grid."""

    wish_kw: Num
    min_kw: Num
    max_kw: Num
    wish_kvar: Num
    min_kvar: Num
    max_kvar: Num
    rated_kva: Num
    """Active and reactive power share it."""
    size_kva: Num
    """Its share of a move goes by this."""
    cost_per_kwh: Num
    kvar_per_kw: Num
    """Reactive power that comes with its active power, and is not in the other fields."""
    metered_kw: Num
    metered_kvar: Num


class _Shares(NamedTuple):
    up: Num
    down: Num


class _Power:
    """Active or reactive: the wish, plus a share of the room above it, less a share of the room below."""

    def __init__(self, *, wish: Num, low: Num, high: Num, cost: Num, cost_per_move: Num) -> None:
        self.wish = wish
        self.above = high - wish
        self.below = wish - low
        self._first_up = cost * self.above
        self._first_down = cost * self.below
        self._curvature_up = cost_per_move * self.above**2
        self._curvature_down = cost_per_move * self.below**2

    def at(self, up: Num, down: Num) -> Num:
        return self.wish + self.above * up - self.below * down

    def rounded(self, up: Share, down: Share) -> _Shares:
        return _Shares(
            up=_rounded(up, self._first_up) * (self.above > 0),
            down=_rounded(down, self._first_down) * (self.below > 0),
        )

    def linearise(self, up: Share, down: Share, *, price: Num, stiffness: Num) -> None:
        """`stiffness` lowers the price for each unit of the step."""
        slope = self._first_up + self._curvature_up * up.share - price * self.above
        up.linearise(slope=slope, curvature=self._curvature_up)
        slope = self._first_down + self._curvature_down * down.share + price * self.below
        down.linearise(slope=slope, curvature=self._curvature_down)
        give = self.above**2 * up.give + self.below**2 * down.give
        damping = 1 / (1 + stiffness * give)
        self._stiffness = stiffness
        self.give = damping * give
        self.drift = damping * (self.above * up.drift - self.below * down.drift)
        self.drift_per_mu = damping * (self.above * up.drift_per_mu - self.below * down.drift_per_mu)

    def aim(self, up: Share, down: Share, *, price_step: Num, mu: float) -> Num:
        step = self.drift + mu * self.drift_per_mu + self.give * price_step
        pull = price_step - self._stiffness * step
        up.aim(up.drift + mu * up.drift_per_mu + up.give * self.above * pull, mu)
        down.aim(down.drift + mu * down.drift_per_mu - down.give * self.below * pull, mu)
        return step


class DeviceBlock(Block):
    def __init__(self, terms: Terms, weights: Weights, *, mu: float) -> None:
        super().__init__()
        weight = terms.size_kva / weights.base_kva
        self._more_kw = Share(weight=weight, mu=mu)
        self._less_kw = Share(weight=weight, mu=mu)
        self._more_kvar = Share(weight=weight, mu=mu)
        self._less_kvar = Share(weight=weight, mu=mu)
        self._weights = weights
        self.first_size_kva = terms.size_kva
        """Its barriers keep this weight."""
        self.price_p: Num = 0 * weight
        self.price_q: Num = 0 * weight
        self.restate(terms)
        penalty = RATING_OVER_OVERLOAD * weights.overload * weight
        self._rating = Ceiling(self._beyond_rating(), penalty=penalty, weight=weight, mu=mu, least_room=0.3)

    def take_prices(self, values: Sequence[Num]) -> None:
        """Those of its bus, by slot, if it joins an iterate that is under way."""
        self.price_p = values[PRICE_P]
        self.price_q = values[PRICE_Q]

    def restate(self, terms: Terms) -> None:
        """Go on from the same shares, on new terms."""
        weights = self._weights
        base_kva = weights.base_kva
        self._terms = terms
        self._size = terms.size_kva / base_kva
        self._per_rating = (base_kva / terms.rated_kva) ** 2
        cost = larger(terms.cost_per_kwh / weights.base_cost, 1.0)
        self._active = _Power(
            wish=terms.wish_kw / base_kva,
            low=terms.min_kw / base_kva,
            high=terms.max_kw / base_kva,
            cost=cost,
            cost_per_move=weights.fairness * cost / self._size,
        )
        self._reactive = _Power(
            wish=terms.wish_kvar / base_kva,
            low=terms.min_kvar / base_kva,
            high=terms.max_kvar / base_kva,
            cost=KVAR_COST,
            cost_per_move=KVAR_FAIRNESS / self._size,
        )

    @property
    def bounds(self) -> Sequence[Bound]:
        return (self._more_kw, self._less_kw, self._more_kvar, self._less_kvar, self._rating)

    @property
    def p_kw(self) -> Num:
        """Exactly its wish, or the end of its range, where the iterate is all but there."""
        terms = self._terms
        shares = self._active.rounded(self._more_kw, self._less_kw)
        return _between(terms.wish_kw, low=terms.min_kw, high=terms.max_kw, shares=shares)

    @property
    def q_kvar(self) -> Num:
        terms = self._terms
        shares = self._reactive.rounded(self._more_kvar, self._less_kvar)
        return _between(terms.wish_kvar, low=terms.min_kvar, high=terms.max_kvar, shares=shares)

    def _beyond_rating(self) -> Num:
        self._p = self._active.at(self._more_kw.share, self._less_kw.share)
        self._q = self._reactive.at(self._more_kvar.share, self._less_kvar.share)
        return (self._per_rating * (self._p**2 + self._q**2) - 1) / 2

    def linearise(self) -> Rows:
        terms = self._terms
        rating = self._rating
        active = self._active
        reactive = self._reactive
        rating.linearise(self._beyond_rating())
        bend = rating.force * self._per_rating
        tied = terms.kvar_per_kw
        price = self.price_p + tied * self.price_q - bend * self._p
        active.linearise(self._more_kw, self._less_kw, price=price, stiffness=bend)
        price = self.price_q - bend * self._q
        reactive.linearise(self._more_kvar, self._less_kvar, price=price, stiffness=bend)
        # Eliminate the step of the rating's force. It pushes each power back along the circle's normal.
        normal_p = self._normal_p = self._per_rating * self._p
        normal_q = self._normal_q = self._per_rating * self._q
        back_p = active.give * normal_p
        back_q = reactive.give * normal_q
        firmness = self._firmness = 1 / (1 / rating.stiffness + back_p * normal_p + back_q * normal_q)
        rise = normal_p * active.drift + normal_q * reactive.drift
        push = self._push = firmness * (rating.drift / rating.stiffness + rise)
        rise = normal_p * active.drift_per_mu + normal_q * reactive.drift_per_mu
        push_per_mu = self._push_per_mu = firmness * (rating.drift_per_mu / rating.stiffness + rise)
        give_p = active.give - firmness * back_p**2
        give_q = reactive.give - firmness * back_q**2
        base_kva = self._weights.base_kva
        more_p = self._p - terms.metered_kw / base_kva + active.drift - back_p * push
        more_q = self._q - terms.metered_kvar / base_kva + reactive.drift - back_q * push
        p_per_mu = active.drift_per_mu - back_p * push_per_mu
        q_per_mu = reactive.drift_per_mu - back_q * push_per_mu
        # A device with reactive power of its own has none tied to its active power.
        return Rows(
            matrix={
                (PRICE_P, PRICE_P): -give_p,
                (PRICE_P, PRICE_Q): firmness * back_p * back_q - tied * give_p,
                (PRICE_Q, PRICE_Q): -give_q - tied**2 * give_p,
            },
            rest={PRICE_P: -more_p, PRICE_Q: -more_q - tied * more_p},
            per_mu={PRICE_P: -p_per_mu, PRICE_Q: -q_per_mu - tied * p_per_mu},
        )

    def aim(self, steps: Sequence[Num], mu: float) -> None:
        """`steps` are those of its bus, by slot."""
        self._price_p = self.price_p
        self._price_q = self.price_q
        self._steps = steps
        pull_p = steps[PRICE_P] + self._terms.kvar_per_kw * steps[PRICE_Q]
        pull_q = steps[PRICE_Q]
        rise = self._normal_p * self._active.give * pull_p + self._normal_q * self._reactive.give * pull_q
        push = self._push + mu * self._push_per_mu + self._firmness * rise
        self._rating.aim(push, mu)
        pull_p = pull_p - push * self._normal_p
        pull_q = pull_q - push * self._normal_q
        step_p = self._active.aim(self._more_kw, self._less_kw, price_step=pull_p, mu=mu)
        step_q = self._reactive.aim(self._more_kvar, self._less_kvar, price_step=pull_q, mu=mu)
        self.moved = (abs(step_p) + abs(step_q)) / self._size

    def _move_freely(self, *, primal: float, dual: float) -> None:
        self.price_p = self._price_p + dual * self._steps[PRICE_P]
        self.price_q = self._price_q + dual * self._steps[PRICE_Q]


def _between(wish: Num, *, low: Num, high: Num, shares: _Shares) -> Num:
    # Weighted like this, a share of exactly 0 or 1 gives exactly the wish or the end.
    return (1 - shares.up - shares.down) * wish + shares.up * high + shares.down * low


def _rounded(share: Share, first_cost: Num) -> Num:
    firm = AT_BOUND * share.weight
    is_unmoved = (share.low > CLEARLY_UNMOVED * first_cost) & (share.share < 1 / AT_BOUND)
    is_off_0 = (share.low < firm * share.share) * (1 - is_unmoved)
    is_off_1 = share.high < firm * share.rest
    is_near_1 = share.share > 0.5
    is_inside = is_off_1 * is_near_1 + is_off_0 * (1 - is_near_1)
    return share.share * is_inside + is_near_1 * (1 - is_inside)
