"""SHIM"""

from evengrid.solving.island import line_parameters_of as line_parameters_of  # SHIM
from evengrid_grid.devices.kind import DevicePart
from evengrid_grid.devices.nameplate import Nameplate

own_line = line_parameters_of  # SHIM


def own_device(device: DevicePart) -> Nameplate:  # LEGACY: use device.nameplate()
    return device.nameplate()
