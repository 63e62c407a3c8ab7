"""Which view a grid gets."""

from evengrid.dashboard.grid_view import GridView
from evengrid.dashboard.site_view import SiteView
from evengrid.dashboard.views import View
from evengrid_grid.model.formats import AnyGrid
from evengrid_grid.model.site.site import Site


def view_of(grid: AnyGrid) -> View:
    return SiteView(grid) if isinstance(grid, Site) else GridView(grid)
