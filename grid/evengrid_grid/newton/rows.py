"""The rows that a device, a line or the root adds to a Newton step: matrix step + rest + mu per_mu = 0."""

from evengrid_grid.numeric import Num

Slot = int

# A bus's own unknowns. Each is a step, and V is that of the squared voltage.
P: Slot = 0
Q: Slot = 1
V: Slot = 2
PRICE_P: Slot = 3
PRICE_Q: Slot = 4
PRICE_V: Slot = 5
OWN_SLOTS = 6
# Those that it shares with its parent, in the order of `SHARED`.
PARENT_PRICE_P: Slot = 6
PARENT_PRICE_Q: Slot = 7
PARENT_V: Slot = 8
LEVEL: Slot = 9
ALL_SLOTS = 10

CHANGES = (P, Q, V, PARENT_V)
"""Those that are no prices."""
SHARED = (PRICE_P, PRICE_Q, V, LEVEL)
"""What a bus shares with its children."""


class Rows:
    def __init__(
        self, *, matrix: dict[tuple[Slot, Slot], Num], rest: dict[Slot, Num], per_mu: dict[Slot, Num]
    ) -> None:
        self.matrix = matrix
        """By row and column. It is symmetric, so of two entries that mirror each other it holds one."""
        self.rest = rest
        self.per_mu = per_mu
