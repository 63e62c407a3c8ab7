"""SHIM"""

from evengrid.live.running_grids import ONLY_FOLDER_VARIABLE as ONLY_FOLDER_VARIABLE  # SHIM
