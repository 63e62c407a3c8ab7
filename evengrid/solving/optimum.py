"""The best dispatch for one instant of a run, in either format."""

from evengrid.solving.site_solution import SiteSolution, optimum_of
from evengrid.solving.steady_site import SteadySite
from evengrid_broker.protocol.telemetry import Snapshot
from evengrid_grid.model.formats import AnyGrid
from evengrid_grid.model.grid import Grid
from evengrid_grid.optimum.solution import Solution, solve_grid
from evengrid_plant.observing import grid_at


def optimum_at(grid: AnyGrid, snapshot: Snapshot) -> Solution | SiteSolution:
    """For the snapshot's loads, limits and breakers."""
    if isinstance(grid, Grid):
        return solve_grid(grid_at(grid, snapshot))
    steady = SteadySite(grid)
    steady.restore(snapshot)
    return optimum_of(steady)
