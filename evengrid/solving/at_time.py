"""SHIM"""

from evengrid.solving.optimum import paper_grid_at as paper_grid_at  # SHIM
from evengrid.solving.steady_site import site_at as site_at  # SHIM
