"""SHIM"""

from evengrid_grid.newton.multipliers import BusMultipliers as BusMultipliers  # SHIM
from evengrid_grid.newton.multipliers import RootMultipliers as RootMultipliers  # SHIM

BusAccount = BusMultipliers  # SHIM
RootAccount = RootMultipliers  # SHIM
