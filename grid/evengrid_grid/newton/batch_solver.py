"""SHIM"""

from evengrid_grid.newton.solver import solve_at_once as solve_at_once  # SHIM
