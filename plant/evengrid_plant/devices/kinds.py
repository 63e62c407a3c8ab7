"""Which kind of device stands for which part of a grid file."""

from evengrid_grid.model.grid import Grid
from evengrid_grid.model.site import devices as parts
from evengrid_plant.devices.battery import Battery
from evengrid_plant.devices.device import Device
from evengrid_plant.devices.droop_supplier import DroopSupplier
from evengrid_plant.devices.flexible_load import FlexibleLoad
from evengrid_plant.devices.generator import Generator
from evengrid_plant.devices.mains import Mains
from evengrid_plant.devices.pv import Pv
from evengrid_plant.devices.site_device import SiteDevice, Surroundings


def devices_of(grid: Grid) -> dict[str, Device]:
    """By bus."""
    return {bus: DroopSupplier(supplier) for bus, supplier in grid.suppliers.items()}


def site_device(part: parts.SiteDevice, surroundings: Surroundings) -> SiteDevice:
    match part:
        case parts.Mains():
            return Mains(part, surroundings)
        case parts.Pv():
            return Pv(part, surroundings)
        case parts.Battery():
            return Battery(part, surroundings)
        case parts.Generator():
            return Generator(part, surroundings)
        case parts.FlexibleLoad():
            return FlexibleLoad(part, surroundings)
