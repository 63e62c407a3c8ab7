"""SHIM"""

from evengrid.studying.result import ControllerResult as ControllerResult  # SHIM
from evengrid.studying.result import DeviceEnergy as DeviceEnergy  # SHIM
