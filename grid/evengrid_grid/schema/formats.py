"""SHIM"""

from evengrid_grid.schema.grid import AnyGrid as AnyGrid  # SHIM
from evengrid_grid.schema.grid import is_site_data as is_site_data  # SHIM
from evengrid_grid.schema.grid import model_for as model_for  # SHIM
