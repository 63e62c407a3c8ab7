"""SHIM"""

from evengrid_grid.minimax.subtree import Balance as Balance  # SHIM
from evengrid_grid.minimax.subtree import ForcedFlow as ForcedFlow  # SHIM

Forced = ForcedFlow  # SHIM
