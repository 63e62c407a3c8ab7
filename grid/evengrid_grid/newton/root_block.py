"""The KKT block of the bus that holds the voltage: its exchange with the mains, and minimax's level J."""

from collections.abc import Sequence

from evengrid_grid.newton.barrier import BoxConstraint, Inequality, SoftConstraint
from evengrid_grid.newton.kkt import (
    LEVEL,
    PRICE_P,
    PRICE_Q,
    PRICE_V,
    BusBlock,
    KktBlock,
    P,
    Q,
    V,
    symmetric,
)
from evengrid_grid.newton.problem import Exchange, Weights
from evengrid_grid.numeric import Span, smaller
from evengrid_grid.policy import narrowed

BALANCE_OVER_OVERLOAD = 10.0
"""The penalty on the mains' limits and an island's balance, which rank above an overload."""
FIRST_LEVEL = 0.9
FAR = 1e3
"""A mains limit that is further off than this many times the devices' size counts as this far."""


class RootBlock(BusBlock):
    """The slack bus. Its P and Q are the change in its export, and an island's imbalance is a violation."""

    def __init__(self, exchange: Exchange, weights: Weights, *, mu: float) -> None:
        super().__init__()
        self._weights = weights
        self._level = BoxConstraint(weight=1.0, mu=mu, start=FIRST_LEVEL)
        self.values = [0.0] * (PRICE_V + 1)
        self.update(exchange)

        def soft(excess: float) -> SoftConstraint:
            penalty = BALANCE_OVER_OVERLOAD * weights.overload
            return SoftConstraint(excess, penalty=penalty, weight=0.3, mu=mu, least_slack=0.3)

        self.exporting = soft(-self._export_room)
        self.importing = soft(-self._import_room)
        self._exporting_q = soft(-self._q_room)
        self._importing_q = soft(-self._q_room)

    def update(self, exchange: Exchange) -> None:
        base_kva = self._weights.base_kva
        self.exchange = exchange
        aim_kw = narrowed(Span(low=exchange.min_kw, high=exchange.max_kw), exchange.margin_kw)
        self._export_room = smaller((exchange.metered_kw - aim_kw.low) / base_kva, FAR)
        self._import_room = smaller((aim_kw.high - exchange.metered_kw) / base_kva, FAR)
        self._q_room = FAR if exchange.mains else 0.0

    @property
    def inequalities(self) -> Sequence[Inequality]:
        inequalities = (self.exporting, self.importing, self._exporting_q, self._importing_q)
        return inequalities if self._weights.limit else (*inequalities, self._level)

    @property
    def level(self) -> float:
        level: float = self._level.share
        return level

    @property
    def import_kw(self) -> float:
        """The power that the mains delivers, or that an island lacks."""
        return float(self.exchange.metered_kw - self.values[P] * self._weights.base_kva)

    @property
    def infeasibility(self) -> float:
        return float(max(self.values[P] - self._export_room, -self.values[P] - self._import_room, 0.0))

    def linearise(self) -> KktBlock:
        values = self.values
        block = KktBlock(
            matrix=symmetric({(P, PRICE_P): 1.0, (Q, PRICE_Q): 1.0, (V, PRICE_V): 1.0, (LEVEL, LEVEL): 1.0}),
            residual={PRICE_P: values[P], PRICE_Q: values[Q], V: values[PRICE_V], LEVEL: 0.0},
            per_mu={LEVEL: 0.0},
        )
        self.exporting.linearise(values[P] - self._export_room)
        self.importing.linearise(-values[P] - self._import_room)
        self._exporting_q.linearise(values[Q] - self._q_room)
        self._importing_q.linearise(-values[Q] - self._q_room)
        _add_pair(block, P, out=self.exporting, back=self.importing, price=values[PRICE_P])
        _add_pair(block, Q, out=self._exporting_q, back=self._importing_q, price=values[PRICE_Q])
        if not self._weights.limit:
            level = self._level
            level.linearise(gradient=self._weights.above_limit, curvature=0.0)
            block.matrix[LEVEL, LEVEL] = 1 / level.inverse_hessian
            block.residual[LEVEL] = -level.affine / level.inverse_hessian
            block.per_mu[LEVEL] = -level.centring / level.inverse_hessian
        return block

    def set_direction(self, steps: Sequence[float], mu: float) -> None:
        super().set_direction(steps, mu)
        self.exporting.set_direction(self.exporting.multiplier_step(steps[P], mu), mu)
        self.importing.set_direction(self.importing.multiplier_step(-steps[P], mu), mu)
        self._exporting_q.set_direction(self._exporting_q.multiplier_step(steps[Q], mu), mu)
        self._importing_q.set_direction(self._importing_q.multiplier_step(-steps[Q], mu), mu)
        self._level.set_direction(steps[LEVEL], mu)


def _add_pair(block: KktBlock, slot: int, *, out: SoftConstraint, back: SoftConstraint, price: float) -> None:
    """Add the soft constraints on both directions of one exchange to the row of its slot."""
    block.matrix[slot, slot] = out.hessian + back.hessian
    block.residual[slot] = price + (out.multiplier - back.multiplier) + out.affine - back.affine
    block.per_mu[slot] = out.centring - back.centring
