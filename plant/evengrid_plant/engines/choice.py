"""Which engine runs which grid."""

from evengrid_grid.schema.formats import AnyGrid
from evengrid_grid.schema.site import Site
from evengrid_plant.engines.engine import Engine


def engine_for(grid: AnyGrid) -> Engine:
    """Each is imported on demand, since either's library takes a while to load."""
    if isinstance(grid, Site):
        from evengrid_plant.engines.ac.engine import AcEngine

        return AcEngine(grid)
    from evengrid_plant.engines.swing.engine import SwingEngine

    return SwingEngine(grid)
