"""LEGACY: this module goes away; use `diagram.diagram_of`."""

from evengrid.views.diagram import diagram_of
from evengrid_grid.network import Network
from evengrid_grid.schema.formats import AnyGrid


def tree_layout(grid: AnyGrid) -> dict[str, tuple[float, float]]:
    network = Network(grid)
    return dict(zip(network.bus_ids, diagram_of(network, device_feeders=False).buses, strict=True))
