"""SHIM"""

from evengrid.solving.island import AS_PLANNED as AS_PLANNED  # SHIM
from evengrid.solving.island import IslandLines as IslandLines  # SHIM
