"""SHIM"""

from evengrid_grid.systems import without_collecting as without_collecting  # SHIM
