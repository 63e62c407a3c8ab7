"""The two formats of a grid file, and which one a document is in."""

from collections.abc import Mapping

from evengrid_grid.errors import GridError
from evengrid_grid.schema.grid import Grid
from evengrid_grid.schema.grid_checks import FOR_SITES
from evengrid_grid.schema.site import SITE_FORMAT, Site

AnyGrid = Grid | Site


def is_site_data(data: object) -> bool:
    return isinstance(data, Mapping) and str(data.get("format")) in (f"{SITE_FORMAT}", f"{SITE_FORMAT}.0")


def model_for(data: object) -> type[Grid] | type[Site]:
    """Raises `GridError` for a site that does not say that it is one."""
    if is_site_data(data):
        return Site
    if isinstance(data, Mapping) and str(data.get("format", 1)) == "1":
        for key in ("voltage_kv", "devices"):
            if key in data:
                raise GridError(FOR_SITES, (key,))
    return Grid
