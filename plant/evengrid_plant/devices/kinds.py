"""Which kind of device stands for which part of a grid file."""

from evengrid_grid.model.grid import Grid
from evengrid_plant.devices.device import Device
from evengrid_plant.devices.droop_supplier import DroopSupplier


def devices_of(grid: Grid) -> dict[str, Device]:
    """By bus."""
    return {bus: DroopSupplier(supplier) for bus, supplier in grid.suppliers.items()}
