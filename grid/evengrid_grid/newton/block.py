"""SHIM"""

from evengrid_grid.newton.kkt import IterateBlock as IterateBlock  # SHIM

Block = IterateBlock  # SHIM
