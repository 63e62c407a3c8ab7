"""SHIM"""

from evengrid_grid.schema.parts import HIGHEST_KV as HIGHEST_KV  # SHIM
from evengrid_grid.schema.parts import Kilovolts as Kilovolts  # SHIM
from evengrid_grid.schema.parts import SiteBus as SiteBus  # SHIM
from evengrid_grid.schema.parts import VoltageBand as VoltageBand  # SHIM
