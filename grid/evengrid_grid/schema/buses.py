"""SHIM"""

from evengrid_grid.schema.parts import HIGHEST_KV as HIGHEST_KV  # SHIM
from evengrid_grid.schema.parts import Kilovolts as Kilovolts  # SHIM
