"""The bus that holds the voltage: what it may exchange with the mains, and the level of minimax."""

from collections.abc import Sequence
from dataclasses import dataclass

from evengrid_grid.newton.barrier import Bound, Ceiling, Share
from evengrid_grid.newton.block import Block
from evengrid_grid.newton.rows import CHANGES, LEVEL, PRICE_P, PRICE_Q, PRICE_V, P, Q, Rows, V
from evengrid_grid.newton.weights import Weights
from evengrid_grid.numeric import Num, smaller

BALANCE_OVER_OVERLOAD = 10.0
"""The mains' limits and an island's balance come first of all. An island that misses it goes dark."""
FIRST_LEVEL = 0.9
FAR = 1e3
"""As a multiple of the devices' size: a limit that is further off counts as this far."""


@dataclass(slots=True, kw_only=True, frozen=True)
class Exchange:
    """With the public grid, positive into the site. An island has none, and all of it is 0."""

    mains: str | None = None
    """Its name."""
    metered_kw: Num = 0.0
    min_kw: Num = 0.0
    max_kw: Num = 0.0
    margin_kw: float = 0.0


class RootBlock(Block):
    """Its P and Q are the change in what it exports. What an island lacks shows as a slack."""

    def __init__(self, exchange: Exchange, weights: Weights, *, mu: float) -> None:
        super().__init__()
        self._weights = weights
        self._level = Share(weight=1.0, mu=mu, start=FIRST_LEVEL)
        self.values = [0.0] * (PRICE_V + 1)
        self.restate(exchange)

        def ceiling(excess: float) -> Ceiling:
            penalty = BALANCE_OVER_OVERLOAD * weights.overload
            return Ceiling(excess, penalty=penalty, weight=0.3, mu=mu, least_room=0.3)

        self.exporting = ceiling(-self._export_room)
        self.importing = ceiling(-self._import_room)
        self._exporting_q = ceiling(-self._q_room)
        self._importing_q = ceiling(-self._q_room)

    def restate(self, exchange: Exchange) -> None:
        base_kva = self._weights.base_kva
        self.exchange = exchange
        self._export_room = smaller(
            (exchange.metered_kw - exchange.min_kw - exchange.margin_kw) / base_kva, FAR
        )
        self._import_room = smaller(
            (exchange.max_kw - exchange.metered_kw - exchange.margin_kw) / base_kva, FAR
        )
        self._q_room = FAR if exchange.mains else 0.0

    def count_from(self, final: Sequence[float]) -> None:
        self.values = [
            each - final[slot] if slot in CHANGES else each for slot, each in enumerate(self.values)
        ]

    @property
    def bounds(self) -> Sequence[Bound]:
        bounds = (self.exporting, self.importing, self._exporting_q, self._importing_q)
        return bounds if self._weights.limit else (*bounds, self._level)

    @property
    def level(self) -> float:
        level: float = self._level.share
        return level

    @property
    def import_kw(self) -> float:
        """In an island, what it lacks."""
        return float(self.exchange.metered_kw) - self.values[P] * self._weights.base_kva

    @property
    def breach(self) -> float:
        return float(max(self.values[P] - self._export_room, -self.values[P] - self._import_room, 0.0))

    def linearise(self) -> Rows:
        values = self.values
        rows = Rows(
            matrix={(P, PRICE_P): 1.0, (Q, PRICE_Q): 1.0, (V, PRICE_V): 1.0, (LEVEL, LEVEL): 1.0},
            rest={PRICE_P: values[P], PRICE_Q: values[Q], V: values[PRICE_V], LEVEL: 0.0},
            per_mu={LEVEL: 0.0},
        )
        self.exporting.linearise(values[P] - self._export_room)
        self.importing.linearise(-values[P] - self._import_room)
        self._exporting_q.linearise(values[Q] - self._q_room)
        self._importing_q.linearise(-values[Q] - self._q_room)
        _add_pair(rows, P, out=self.exporting, back=self.importing, price=values[PRICE_P])
        _add_pair(rows, Q, out=self._exporting_q, back=self._importing_q, price=values[PRICE_Q])
        if not self._weights.limit:
            level = self._level
            level.linearise(slope=self._weights.above_limit, curvature=0.0)
            rows.matrix[LEVEL, LEVEL] = 1 / level.give
            rows.rest[LEVEL] = -level.drift / level.give
            rows.per_mu[LEVEL] = -level.drift_per_mu / level.give
        return rows

    def aim(self, steps: Sequence[float], mu: float) -> None:
        self._values = self.values
        self._steps = steps
        self.exporting.aim(self.exporting.step_for(steps[P], mu), mu)
        self.importing.aim(self.importing.step_for(-steps[P], mu), mu)
        self._exporting_q.aim(self._exporting_q.step_for(steps[Q], mu), mu)
        self._importing_q.aim(self._importing_q.step_for(-steps[Q], mu), mu)
        self._level.aim(steps[LEVEL], mu)

    def _move_freely(self, *, primal: float, dual: float) -> None:
        lengths = (primal if slot in CHANGES else dual for slot in range(PRICE_V + 1))
        moves = zip(self._values, lengths, self._steps, strict=False)
        self.values = [value + length * step for value, length, step in moves]


def _add_pair(rows: Rows, slot: int, *, out: Ceiling, back: Ceiling, price: float) -> None:
    rows.matrix[slot, slot] = out.stiffness + back.stiffness
    rows.rest[slot] = price + (out.force - back.force) + out.drift - back.drift
    rows.per_mu[slot] = out.drift_per_mu - back.drift_per_mu
