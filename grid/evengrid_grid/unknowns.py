"""LEGACY: this module goes away; use `Network.unknowns`."""

from evengrid_grid.network import Network, Unknowns
from evengrid_grid.schema.formats import AnyGrid


def unknowns_of(grid: AnyGrid) -> Unknowns:
    return Network(grid).unknowns
