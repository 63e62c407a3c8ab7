"""SHIM"""

from evengrid_broker.protocol.messages import Provenance as Provenance  # SHIM
