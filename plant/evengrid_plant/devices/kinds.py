"""Which kind of device stands for which part of a grid file."""

from evengrid_grid.devices import parts
from evengrid_grid.schema.grid import Grid
from evengrid_plant.devices.device import Device, DroopSupplier
from evengrid_plant.devices.energy import SimulatedBattery, SimulatedLoad
from evengrid_plant.devices.generator import SimulatedGenerator
from evengrid_plant.devices.mains import SimulatedMains
from evengrid_plant.devices.pv import SimulatedPv
from evengrid_plant.devices.site_device import SimulatedDevice, Surroundings


def devices_of(grid: Grid) -> dict[str, Device]:
    """By bus."""
    return {bus: DroopSupplier(supplier) for bus, supplier in grid.suppliers.items()}


def site_device(part: parts.SiteDevice, surroundings: Surroundings) -> SimulatedDevice:
    match part:
        case parts.Mains():
            return SimulatedMains(part, surroundings)
        case parts.Pv():
            return SimulatedPv(part, surroundings)
        case parts.Battery():
            return SimulatedBattery(part, surroundings)
        case parts.Generator():
            return SimulatedGenerator(part, surroundings)
        case parts.FlexibleLoad():
            return SimulatedLoad(part, surroundings)
