"""Old place of the kinds of device."""

from evengrid_grid.devices.battery import Battery as Battery  # SHIM
from evengrid_grid.devices.flexible_load import FlexibleLoad as FlexibleLoad  # SHIM
from evengrid_grid.devices.generator import Dispatchable as Dispatchable  # SHIM
from evengrid_grid.devices.generator import Generator as Generator  # SHIM
from evengrid_grid.devices.kind import Converter as Converter  # SHIM
from evengrid_grid.devices.kind import DevicePart as DevicePart  # SHIM
from evengrid_grid.devices.mains import Mains as Mains  # SHIM
from evengrid_grid.devices.pv import Pv as Pv  # SHIM
from evengrid_grid.devices.registry import KINDS as KINDS  # SHIM
from evengrid_grid.devices.registry import SiteDevice as SiteDevice  # SHIM
