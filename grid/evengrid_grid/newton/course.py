"""SHIM"""

from evengrid_grid.newton.barrier import CENTRE as CENTRE  # SHIM
from evengrid_grid.newton.barrier import SOLVED as SOLVED  # SHIM
from evengrid_grid.newton.barrier import Iteration as Iteration  # SHIM
from evengrid_grid.newton.barrier import Progress as Progress  # SHIM
from evengrid_grid.newton.barrier import StepControl as StepControl  # SHIM

Turn = Iteration  # SHIM
