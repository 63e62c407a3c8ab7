"""SHIM"""

from evengrid_grid.files.grid_file import read_grid_file as read_grid_file  # SHIM
