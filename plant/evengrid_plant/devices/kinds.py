"""LEGACY: this module goes away; `Equipment(network)` makes its own devices."""

from evengrid_grid.schema.grid import Grid
from evengrid_plant.devices.device import Device


def devices_of(grid: Grid) -> dict[str, Device]:
    return {}
