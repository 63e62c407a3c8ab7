"""Which view a grid gets."""

from evengrid.dashboard.grid_view import GridView
from evengrid.dashboard.site_view import SiteView
from evengrid.dashboard.views import PageView
from evengrid_grid.schema.formats import AnyGrid
from evengrid_grid.schema.site import Site


def view_of(grid: AnyGrid) -> PageView:
    return SiteView(grid) if isinstance(grid, Site) else GridView(grid)
