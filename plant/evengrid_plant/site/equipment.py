"""LEGACY: this module goes away; use `Equipment(network)`, and `equipment.network.circuits`."""

from evengrid_grid.network import Network
from evengrid_grid.schema.site import Site
from evengrid_plant.equipment import Equipment


class SiteEquipment(Equipment):
    grid: Site

    def __init__(self, site: Site) -> None:
        super().__init__(Network(site))
        self.circuits = self.network.circuits
