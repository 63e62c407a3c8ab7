"""SHIM"""

from evengrid.studying.result import ControllerResult as ControllerResult  # noqa  # SHIM
from evengrid.studying.result import DeviceEnergy as DeviceEnergy  # noqa  # SHIM
