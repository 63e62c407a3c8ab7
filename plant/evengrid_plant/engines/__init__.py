"""The physics: from injections and breaker states to flows, voltages and frequency."""

from evengrid_grid.schema.grid import AnyGrid
from evengrid_grid.schema.site import Site
from evengrid_plant.engines.engine import Engine


def engine_for(grid: AnyGrid) -> Engine:
    """The engine for a file's format. Each is imported on demand, since its library takes a while to load."""
    if isinstance(grid, Site):
        from evengrid_plant.engines.ac.engine import AcEngine

        return AcEngine(grid)
    from evengrid_plant.engines.swing.engine import SwingEngine

    return SwingEngine(grid)
