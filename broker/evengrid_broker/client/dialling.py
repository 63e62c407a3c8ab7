"""SHIM"""

from evengrid_broker.client.connection import Will as Will  # SHIM
