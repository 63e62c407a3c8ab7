"""SHIM"""

from evengrid_plant.engines import engine_for as engine_for  # SHIM
