"""SHIM"""

from evengrid_grid.minimax.subtree import CutMark as CutMark  # SHIM
from evengrid_grid.minimax.subtree import ExportRange as ExportRange  # SHIM
from evengrid_grid.minimax.subtree import Leeway as Leeway  # SHIM
from evengrid_grid.minimax.subtree import Preference as Preference  # SHIM
from evengrid_grid.minimax.subtree import WireArray as WireArray  # SHIM

Mark = CutMark  # SHIM
Reach = ExportRange  # SHIM
