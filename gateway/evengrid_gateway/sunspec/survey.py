"""SHIM"""

from evengrid_gateway.sunspec.adapter import ProbeResult as Survey  # SHIM
from evengrid_gateway.sunspec.adapter import probe_device as survey  # SHIM

__all__ = ["Survey", "survey"]  # SHIM
