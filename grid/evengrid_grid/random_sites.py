"""SHIM"""

from evengrid_grid.random_grids import random_site as random_site  # SHIM
from evengrid_grid.random_grids import random_site_feeder as random_site_feeder  # SHIM
