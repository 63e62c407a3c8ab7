"""The blocks of a Newton step's KKT system, and the parts of the iterate that give them."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

from evengrid_grid.newton.barrier import EXTRA_MU_PER_PRICE, Inequality, Progress, step_length
from evengrid_grid.numeric import Num, largest, smaller, total

Slot = int
"""The index of an unknown, and of its row, in one bus's part of the KKT system."""

# A bus's own unknowns: its export, its squared voltage, and the multipliers of its three equations.
P: Slot = 0
Q: Slot = 1
V: Slot = 2
PRICE_P: Slot = 3
PRICE_Q: Slot = 4
PRICE_V: Slot = 5
OWN_SLOTS = 6
# The unknowns that couple it to its parent, in the order of `COUPLING_SLOTS`.
PARENT_PRICE_P: Slot = 6
PARENT_PRICE_Q: Slot = 7
PARENT_V: Slot = 8
LEVEL: Slot = 9
ALL_SLOTS = 10

COUPLING_SLOTS = (PRICE_P, PRICE_Q, V, LEVEL)
"""A bus's own slots of the four unknowns that couple it to its children."""


class Slots(NamedTuple):
    """Where a bus's unknowns stand: the slots above once for each phase, all own ones first, and J last."""

    of_phases: tuple[tuple[Slot, ...], ...]
    """For each phase, the slots that stand for `P` to `LEVEL`."""
    p: tuple[Slot, ...]
    q: tuple[Slot, ...]
    v: tuple[Slot, ...]
    price_p: tuple[Slot, ...]
    price_q: tuple[Slot, ...]
    price_v: tuple[Slot, ...]
    parent_price_p: tuple[Slot, ...]
    parent_price_q: tuple[Slot, ...]
    parent_v: tuple[Slot, ...]
    coupling: tuple[Slot, ...]
    """Its own slots of the unknowns that couple it to its children."""
    primal: frozenset[Slot]
    """The primal variables. They take the primal step length, and prices take the dual one."""
    own: int
    """The number of unknowns that the bus eliminates."""
    prices: tuple[Slot, ...]
    """The prices of P and Q by turns."""
    count: int  # type: ignore[assignment]

    @property
    def level(self) -> Slot:
        return self.count - 1


def _slots_of(phases: int) -> Slots:
    own = OWN_SLOTS * phases
    shared = LEVEL - OWN_SLOTS
    level = own + shared * phases
    of_phases = tuple(
        (*range(OWN_SLOTS * k, OWN_SLOTS * (k + 1)), *range(own + shared * k, own + shared * (k + 1)), level)
        for k in range(phases)
    )
    by_unknown = list(zip(*of_phases, strict=True))
    return Slots(
        of_phases=of_phases,
        p=by_unknown[P],
        q=by_unknown[Q],
        v=by_unknown[V],
        price_p=by_unknown[PRICE_P],
        price_q=by_unknown[PRICE_Q],
        price_v=by_unknown[PRICE_V],
        parent_price_p=by_unknown[PARENT_PRICE_P],
        parent_price_q=by_unknown[PARENT_PRICE_Q],
        parent_v=by_unknown[PARENT_V],
        coupling=(*(phase[slot] for phase in of_phases for slot in COUPLING_SLOTS[:-1]), level),
        primal=frozenset(phase[slot] for phase in of_phases for slot in (P, Q, V, PARENT_V)),
        own=own,
        prices=tuple(phase[slot] for phase in of_phases for slot in (PRICE_P, PRICE_Q)),
        count=level + 1,
    )


ONE_PHASE = _slots_of(1)
THREE_PHASES = _slots_of(3)
# An unbalanced root has no parent. It uses four of those slots for the sum of its phases' exports.
TOTAL_P, TOTAL_Q, TOTAL_PRICE_P, TOTAL_PRICE_Q = range(THREE_PHASES.own, THREE_PHASES.own + 4)
THREE_PHASE_ROOT = THREE_PHASES._replace(
    primal=frozenset([*THREE_PHASES.p, *THREE_PHASES.q, *THREE_PHASES.v, TOTAL_P, TOTAL_Q]),
    own=TOTAL_PRICE_Q + 1,
)


class OuterProduct(NamedTuple):
    """Entries of a matrix, each the real part of its row's complex number times its column's."""

    rows: dict[Slot, Num]
    columns: dict[Slot, Num]


@dataclass(slots=True, kw_only=True)
class KktBlock:
    """What a device, a line or the root adds to the system: matrix * step + residual + mu * per_mu = 0."""

    matrix: dict[tuple[Slot, Slot], Num]
    """The entries by row and column."""
    residual: dict[Slot, Num]
    per_mu: dict[Slot, Num]
    """What each unit of the barrier parameter adds to the residual."""
    products: Sequence[OuterProduct] = ()
    """Further entries, which are dense and so cheaper to give as factors."""

    def residuals_at(self, mu: Num) -> list[Num]:
        """The right-hand side at this barrier parameter, in the order of `residual`."""
        per_mu = self.per_mu
        return [each + mu * per_mu[row] if row in per_mu else each for row, each in self.residual.items()]

    def add(self, other: "KktBlock", slots: Sequence[Slot] = range(THREE_PHASES.count)) -> None:
        """Add another block of floats, whose slots are these in this block."""
        matrix = self.matrix
        entries = [(slots[row], slots[column], value) for (row, column), value in other.matrix.items()]
        for rows, columns in other.products:
            entries += [
                (slots[row], slots[column], (left * right).real)
                for row, left in rows.items()
                for column, right in columns.items()
            ]
        for row, column, value in entries:
            matrix[row, column] = matrix.get((row, column), 0.0) + value
        for own, others in ((self.residual, other.residual), (self.per_mu, other.per_mu)):
            for row, value in others.items():
                own[slots[row]] = own.get(slots[row], 0.0) + value


def symmetric(entries: dict[tuple[Slot, Slot], Num]) -> dict[tuple[Slot, Slot], Num]:
    """These entries of a matrix, and their mirror images."""
    return entries | {(column, row): value for (row, column), value in entries.items()}


class IterateBlock(ABC):
    """A device's, a line's or the root's part of the iterate.

    Its attributes are replaced and never changed in place, so copies are cheap.
    """

    def __init__(self) -> None:
        self._has_stepped = False
        self.moved: Num = 0.0
        """How far the last step moved a device, as a share of its size."""

    @property
    @abstractmethod
    def inequalities(self) -> Sequence[Inequality]: ...

    @abstractmethod
    def linearise(self) -> KktBlock:
        """Its KKT block at the present iterate."""

    @abstractmethod
    def set_direction(self, steps: Sequence[Num], mu: float) -> None:
        """Take the Newton step of its bus's unknowns, by slot, and derive those of its inequalities."""

    @abstractmethod
    def _step_unbounded(self, *, primal: float, dual: float) -> None:
        """Step the unknowns that have no bound."""

    @property
    def infeasibility(self) -> float:
        """How far the iterate is beyond a limit of the grid."""
        return 0.0

    def raise_barriers(self, stake: Num) -> None:
        """Let its barriers fall more slowly by this `Weights.stake`, from the next `linearise` on."""
        inequalities = self.inequalities
        extra_mu = (EXTRA_MU_PER_PRICE * stake * inequalities[0].last_mu) ** 0.5
        for inequality in inequalities:
            inequality.extra_mu = extra_mu

    def take_step(self, *, primal: Num, dual: Num) -> None:
        """Step with the lengths that all blocks have in common, shortened for each inequality itself."""
        self._has_stepped = True
        for inequality in self.inequalities:
            inequality.take_step(
                primal=smaller(step_length(inequality.primal_ratio), primal),
                dual=smaller(step_length(inequality.dual_ratio), dual),
            )
        self._step_unbounded(primal=primal, dual=dual)

    def take_local_step(self) -> None:
        """Take the full step, as far as its own bounds allow. That needs no message."""
        self.take_step(primal=1.0, dual=1.0)

    def progress(self) -> Progress:
        inequalities = self.inequalities
        stepped = inequalities if self._has_stepped else ()
        return Progress(
            gap=sum([total(inequality.gap) for inequality in inequalities]),
            weight=2 * sum([total(inequality.weight) for inequality in inequalities]),
            primal_ratio=max([largest(inequality.primal_ratio) for inequality in stepped], default=0.0),
            dual_ratio=max([largest(inequality.dual_ratio) for inequality in stepped], default=0.0),
            moved=largest(self.moved),
            infeasibility=self.infeasibility,
        )

    def copy(self) -> Self:
        twin = copy.copy(self)
        twin._has_stepped = False
        vars(twin).update(
            {name: copy.copy(each) for name, each in vars(self).items() if isinstance(each, Inequality)}
        )
        return twin


class BusBlock(IterateBlock):
    """The block that holds a bus's flows, voltage and prices: its line's, or at the root the root's."""

    values: list[Num]
    """The value in each slot: a price, or the change in a flow or a voltage from what was metered."""
    slots = ONE_PHASE

    def follow(self, values: list[Num]) -> None:
        """Take these values, as a part of a larger block that steps them."""
        self.values = values
        self._evaluate_iterate()

    def _evaluate_iterate(self) -> None:
        """Work out whatever follows from `values`."""

    def shift_origin(self, dispatched: Sequence[Num]) -> None:
        """Count the changes from these values, which the meters will show once they are dispatched."""
        primal_slots = self.slots.primal
        self.values = [
            each - dispatched[slot] if slot in primal_slots else each for slot, each in enumerate(self.values)
        ]

    def set_direction(self, steps: Sequence[Num], mu: float) -> None:
        self._values = self.values
        self._steps = steps

    def _step_unbounded(self, *, primal: float, dual: float) -> None:
        primal_slots = self.slots.primal
        self.values = [
            value + (primal if slot in primal_slots else dual) * self._steps[slot]
            for slot, value in enumerate(self._values)
        ]
        self._evaluate_iterate()
