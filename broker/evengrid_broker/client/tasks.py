"""SHIM"""

from evengrid_broker.client.process import task_group as task_group  # SHIM
