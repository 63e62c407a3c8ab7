"""SHIM"""

from evengrid_grid.newton.kkt import COUPLING_SLOTS as COUPLING_SLOTS  # SHIM

SHARED = COUPLING_SLOTS  # SHIM
