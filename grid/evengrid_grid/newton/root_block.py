"""The KKT block of the bus that holds the voltage: its exchange with the mains, and minimax's level J."""

from collections.abc import Sequence
from typing import NamedTuple, Self

from evengrid_grid.newton.barrier import BoxConstraint, Inequality, SoftConstraint
from evengrid_grid.newton.combined_block import CombinedBlock
from evengrid_grid.newton.coupling import forming_combinations
from evengrid_grid.newton.kkt import (
    ONE_PHASE,
    PRICE_P,
    PRICE_Q,
    THREE_PHASE_ROOT,
    TOTAL_P,
    TOTAL_PRICE_P,
    TOTAL_PRICE_Q,
    TOTAL_Q,
    BusBlock,
    KktBlock,
    P,
    Q,
    Slot,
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


class _TotalSlots(NamedTuple):
    """The slots of the root's whole export, and of its prices."""

    p: Slot
    q: Slot
    price_p: Slot
    price_q: Slot


class RootBlock(BusBlock):
    """The slack bus. Its P and Q are the change in its export, and an island's imbalance is a violation.

    On an unbalanced site the mains, or the device that holds the voltage, takes each phase's export. The
    mains' limits and that device's range and cost concern their sum, and its rating concerns each.
    """

    def __init__(self, exchange: Exchange, weights: Weights, *, mu: float) -> None:
        super().__init__()
        self._weights = weights
        self._level = BoxConstraint(weight=1.0, mu=mu, start=FIRST_LEVEL)
        self.slots = ONE_PHASE
        self._total = _TotalSlots(P, Q, PRICE_P, PRICE_Q)
        self.ratings: list[CombinedBlock] = []
        """The rating of each phase of the device that holds an unbalanced island."""
        if exchange.phases:
            self.slots = THREE_PHASE_ROOT
            self._total = _TotalSlots(TOTAL_P, TOTAL_Q, TOTAL_PRICE_P, TOTAL_PRICE_Q)
            self.ratings = [
                CombinedBlock(each, weights, mu=mu, level=FIRST_LEVEL, rank=BALANCE_OVER_OVERLOAD)
                for each in forming_combinations(exchange.phases)
            ]
        self.values = [0.0] * self.slots.own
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
        if self.ratings and exchange.phases:
            for rating, combination in zip(self.ratings, forming_combinations(exchange.phases), strict=True):
                rating.update(combination)
            self._evaluate_iterate()

    def _evaluate_iterate(self) -> None:
        for rating in self.ratings:
            rating.follow(self.values)

    def copy(self) -> Self:
        twin = super().copy()
        twin.ratings = [each.copy() for each in self.ratings]
        return twin

    @property
    def inequalities(self) -> Sequence[Inequality]:
        inequalities: list[Inequality] = [
            self.exporting,
            self.importing,
            self._exporting_q,
            self._importing_q,
        ]
        for each in self.ratings:
            inequalities += each.inequalities
        return inequalities if self._weights.limit else [*inequalities, self._level]

    @property
    def level(self) -> float:
        level: float = self._level.share
        return level

    @property
    def import_kw(self) -> float:
        """The power that the mains delivers, or that an island lacks."""
        return float(self.exchange.metered_kw - self.values[self._total.p] * self._weights.base_kva)

    @property
    def price(self) -> complex:
        """The prices of its whole export, as P + jQ."""
        return complex(self.values[self._total.price_p], self.values[self._total.price_q])

    @property
    def infeasibility(self) -> float:
        export = self.values[self._total.p]
        beyond = float(max(export - self._export_room, -export - self._import_room, 0.0))
        return max([beyond, *(each.infeasibility for each in self.ratings)]) if self.ratings else beyond

    def linearise(self) -> KktBlock:
        values = self.values
        slots = self.slots
        p, q, price_p, price_q = self._total
        level_slot = slots.level
        if self.exchange.phases:
            self.raise_barriers(self._weights.stake(values[each] for each in slots.prices))
        matrix = {(p, price_p): 1.0, (q, price_q): 1.0, (level_slot, level_slot): 1.0}
        residual = {price_p: values[p], price_q: values[q], level_slot: 0.0}
        for v, price_v in zip(slots.v, slots.price_v, strict=True):
            matrix[v, price_v] = 1.0
            residual[v] = values[price_v]
        block = KktBlock(matrix=symmetric(matrix), residual=residual, per_mu={level_slot: 0.0})
        self.exporting.linearise(values[p] - self._export_room)
        self.importing.linearise(-values[p] - self._import_room)
        self._exporting_q.linearise(values[q] - self._q_room)
        self._importing_q.linearise(-values[q] - self._q_room)
        _add_pair(block, p, out=self.exporting, back=self.importing, price=values[price_p])
        _add_pair(block, q, out=self._exporting_q, back=self._importing_q, price=values[price_q])
        if self.exchange.phases:
            self._add_phases(block)
        if not self._weights.limit:
            level = self._level
            level.linearise(gradient=self._weights.above_limit, curvature=0.0)
            block.matrix[level_slot, level_slot] = 1 / level.inverse_hessian
            block.residual[level_slot] = -level.affine / level.inverse_hessian
            block.per_mu[level_slot] = -level.centring / level.inverse_hessian
        return block

    def _add_phases(self, block: KktBlock) -> None:
        """Add each phase's export to its own balance and to that of the total."""
        values = self.values
        slots = self.slots
        for exports, prices, total_price in (
            (slots.p, slots.price_p, TOTAL_PRICE_P),
            (slots.q, slots.price_q, TOTAL_PRICE_Q),
        ):
            for export, price in zip(exports, prices, strict=True):
                block.matrix |= symmetric({(export, price): 1.0, (export, total_price): -1.0})
                block.residual[price] = values[export]
                block.residual[total_price] = block.residual[total_price] - values[export]
                block.residual[export] = values[price] - values[total_price]
        for rating in self.ratings:
            block.add(rating.linearise())

    def set_direction(self, steps: Sequence[float], mu: float) -> None:
        super().set_direction(steps, mu)
        step_p = steps[self._total.p]
        step_q = steps[self._total.q]
        self.exporting.set_direction(self.exporting.multiplier_step(step_p, mu), mu)
        self.importing.set_direction(self.importing.multiplier_step(-step_p, mu), mu)
        self._exporting_q.set_direction(self._exporting_q.multiplier_step(step_q, mu), mu)
        self._importing_q.set_direction(self._importing_q.multiplier_step(-step_q, mu), mu)
        self._level.set_direction(steps[-1], mu)
        for rating in self.ratings:
            rating.set_direction(steps, mu)


def _add_pair(block: KktBlock, slot: int, *, out: SoftConstraint, back: SoftConstraint, price: float) -> None:
    """Add the soft constraints on both directions of one exchange to the row of its slot."""
    block.matrix[slot, slot] = out.hessian + back.hessian
    block.residual[slot] = price + (out.multiplier - back.multiplier) + out.affine - back.affine
    block.per_mu[slot] = out.centring - back.centring
