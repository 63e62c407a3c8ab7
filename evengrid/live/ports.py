"""SHIM"""

from evengrid_broker.client.process import allow_connections as allow_connections  # noqa  # SHIM
from evengrid_broker.client.process import claim_port as claim_port  # noqa  # SHIM
from evengrid_broker.client.process import free_ports as free_ports  # noqa  # SHIM
