"""What the blocks of devices, lines and the root have in common."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Self

from evengrid_grid.newton.barrier import Bound, length_for
from evengrid_grid.newton.course import Progress
from evengrid_grid.newton.rows import Rows
from evengrid_grid.numeric import Num, larger, largest, total


class Block(ABC):
    """Part of the iterate. Its attributes are replaced and never changed in place, so copies are cheap."""

    def __init__(self) -> None:
        self._has_aimed = False
        self.moved: Num = 0.0
        """By the last step, as a share of a device's size."""

    @property
    @abstractmethod
    def bounds(self) -> Sequence[Bound]: ...

    @abstractmethod
    def linearise(self) -> Rows: ...

    @abstractmethod
    def aim(self, steps: Sequence[Num], mu: float) -> None:
        """`steps` are by slot."""

    @abstractmethod
    def _move_freely(self, *, primal: float, dual: float) -> None:
        """Move the unknowns that have no bound."""

    @property
    def breach(self) -> float:
        """How far the iterate is beyond a limit of the grid."""
        return 0.0

    def move(self, *, primal: float, dual: float) -> None:
        """Take these shares of the step, as every other block does."""
        for bound in self.bounds:
            bound.move(primal=primal, dual=dual)
        self._move_freely(primal=primal, dual=dual)

    def move_alone(self) -> None:
        """Take the whole step, but stop each bound short of itself. That needs no word from other buses."""
        self._has_aimed = True
        for bound in self.bounds:
            bound.move(primal=length_for(bound.primal_reach), dual=length_for(bound.dual_reach))
        self._move_freely(primal=1.0, dual=1.0)

    def move_either_way(self, *, alone: Num, primal: Num, dual: Num) -> None:
        """With a row for each of many moments: `move_alone` where `alone` is 1, and `move` where it is 0."""
        for bound in self.bounds:
            bound.move(
                primal=larger(alone * length_for(bound.primal_reach), primal),
                dual=larger(alone * length_for(bound.dual_reach), dual),
            )
        self._move_freely(primal=larger(alone, primal), dual=larger(alone, dual))

    def progress(self) -> Progress:
        bounds = self.bounds
        aimed = bounds if self._has_aimed else ()
        return Progress(
            gap=sum([total(bound.gap) for bound in bounds]),
            weight=2 * sum([total(bound.weight) for bound in bounds]),
            primal_reach=max([largest(bound.primal_reach) for bound in aimed], default=0.0),
            dual_reach=max([largest(bound.dual_reach) for bound in aimed], default=0.0),
            moved=largest(self.moved),
            breach=self.breach,
        )

    def copy(self) -> Self:
        twin = copy.copy(self)
        twin._has_aimed = False
        vars(twin).update(
            {name: copy.copy(each) for name, each in vars(self).items() if isinstance(each, Bound)}
        )
        return twin
