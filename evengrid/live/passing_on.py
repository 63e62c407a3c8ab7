"""SHIM"""

from evengrid.live.operator import passing_on as passing_on  # SHIM
