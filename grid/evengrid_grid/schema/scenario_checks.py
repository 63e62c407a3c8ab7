"""SHIM"""

from evengrid_grid.schema.checks import check_scenario as check_scenario  # SHIM
