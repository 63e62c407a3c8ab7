"""SHIM"""

from evengrid_gateway.sunspec.adapter import Survey as Survey  # SHIM
from evengrid_gateway.sunspec.adapter import survey as survey  # SHIM
