"""Which engine runs which grid."""

from evengrid_grid.model.grid import Grid
from evengrid_plant.engines.engine import Engine
from evengrid_plant.engines.swing.engine import SwingEngine


def engine_for(grid: Grid) -> Engine:
    return SwingEngine(grid)
