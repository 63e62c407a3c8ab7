"""Old place of the kinds of device."""

from evengrid_grid.devices.battery import Battery as Battery  # noqa  # SHIM
from evengrid_grid.devices.generator import Dispatchable as Dispatchable  # SHIM
from evengrid_grid.devices.registry import KINDS as KINDS  # SHIM
from evengrid_grid.devices.mains import Mains as Mains  # SHIM
from evengrid_grid.devices.pv import Pv as Pv  # SHIM
