"""SHIM"""

from evengrid_grid.newton.schur import CouplingValues as CouplingValues  # SHIM
from evengrid_grid.newton.schur import SchurComplement as SchurComplement  # SHIM
from evengrid_grid.newton.schur import SchurElimination as SchurElimination  # SHIM
from evengrid_grid.newton.schur import check_magnitudes as check_magnitudes  # SHIM

Elimination = SchurElimination  # SHIM
Shared = CouplingValues  # SHIM
check_carried = check_magnitudes  # SHIM
