"""SHIM"""

from evengrid_gateway.sunspec.adapter import ProbeResult as ProbeResult  # SHIM
from evengrid_gateway.sunspec.adapter import probe_device as probe_device  # SHIM

Survey = ProbeResult  # SHIM
survey = probe_device  # SHIM
