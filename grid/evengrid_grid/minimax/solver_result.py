"""SHIM"""

from evengrid_grid.minimax.solver import Bottleneck as Bottleneck  # SHIM
