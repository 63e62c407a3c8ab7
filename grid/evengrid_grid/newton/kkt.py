"""The blocks of a Newton step's KKT system, and the parts of the iterate that give them."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

from evengrid_grid.newton.barrier import Inequality, Progress, step_length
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

PRIMAL_SLOTS = (P, Q, V, PARENT_V)
"""The slots of the primal variables. They take the primal step length, and prices take the dual one."""
COUPLING_SLOTS = (PRICE_P, PRICE_Q, V, LEVEL)
"""A bus's own slots of the four unknowns that couple it to its children."""


@dataclass(slots=True, kw_only=True)
class KktBlock:
    """What a device, a line or the root adds to the system: matrix * step + residual + mu * per_mu = 0."""

    matrix: dict[tuple[Slot, Slot], Num]
    """The entries by row and column."""
    residual: dict[Slot, Num]
    per_mu: dict[Slot, Num]
    """What each unit of the barrier parameter adds to the residual."""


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

    def shift_origin(self, dispatched: Sequence[Num]) -> None:
        """Count the changes from these values, which the meters will show once they are dispatched."""
        self.values = [
            each - dispatched[slot] if slot in PRIMAL_SLOTS else each for slot, each in enumerate(self.values)
        ]

    def set_direction(self, steps: Sequence[Num], mu: float) -> None:
        self._values = self.values
        self._steps = steps

    def _step_unbounded(self, *, primal: float, dual: float) -> None:
        self.values = [
            value + (primal if slot in PRIMAL_SLOTS else dual) * self._steps[slot]
            for slot, value in enumerate(self._values)
        ]
