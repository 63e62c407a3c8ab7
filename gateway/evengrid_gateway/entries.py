"""SHIM"""

from evengrid_gateway.point_map import MODBUS_PORT as MODBUS_PORT  # SHIM
from evengrid_gateway.point_map import SunSpecEntry as SunSpecEntry  # SHIM
from evengrid_gateway.point_map import split_address as split_address  # SHIM
