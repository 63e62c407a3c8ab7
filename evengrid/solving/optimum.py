"""The best dispatch for one instant of a run, in either format."""

from evengrid.solving.site_solution import SiteSolution, optimum_of
from evengrid.solving.steady_site import SteadySite
from evengrid_grid.minimax.solution import Solution, solve_grid
from evengrid_grid.schema.grid import AnyGrid, Grid
from evengrid_grid.state import State
from evengrid_plant.observing import grid_at


def optimum_at(grid: AnyGrid, snapshot: State) -> Solution | SiteSolution:
    """For the snapshot's loads, limits and breakers."""
    if isinstance(grid, Grid):
        return solve_grid(grid_at(grid, snapshot))
    steady = SteadySite(grid)
    steady.restore(snapshot)
    return optimum_of(steady)
