"""SHIM"""

from evengrid_plant.physics import engine_for as engine_for  # noqa  # SHIM
