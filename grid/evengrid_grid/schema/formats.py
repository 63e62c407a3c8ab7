"""SHIM"""

from evengrid_grid.schema.grid import AnyGrid as AnyGrid  # SHIM
