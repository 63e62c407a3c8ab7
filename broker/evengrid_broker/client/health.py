"""SHIM"""

from evengrid_broker.client.process import HealthFile as HealthFile  # SHIM
