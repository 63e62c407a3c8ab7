"""SHIM"""

from evengrid_grid.newton.problem import Scale as Scale  # SHIM
from evengrid_grid.newton.problem import Weights as Weights  # SHIM
