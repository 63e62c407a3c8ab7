"""SHIM"""

from evengrid_broker.client.process import allow_connections as allow_connections  # SHIM
from evengrid_broker.client.process import claim_port as claim_port  # SHIM
from evengrid_broker.client.process import free_ports as free_ports  # SHIM
