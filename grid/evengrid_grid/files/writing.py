"""SHIM"""

from evengrid_grid.files.grid_file import grid_data as grid_data  # SHIM
from evengrid_grid.files.grid_file import write_grid as write_grid  # SHIM
