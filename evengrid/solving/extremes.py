"""SHIM"""

from evengrid.solving.fallback import Case as Case  # SHIM
from evengrid.solving.fallback import ValueRanges as ValueRanges  # SHIM

Ranges = ValueRanges  # SHIM
