"""Other tools' grids, read as a `Grid` or a `Site`.

`sources` is the entry point, and `formats` recognises a file. Each format's folder reads it into a
`parsed.network.SourceNetwork`, from which `assembly` builds either model. Nothing heavy is imported here.
"""

from typing import TYPE_CHECKING, Any, Literal, overload

if TYPE_CHECKING:
    from evengrid_grid.schema.grid import AnyGrid, Grid
    from evengrid_grid.schema.site import Site


@overload
def from_pandapower(net: Any, *, ac: Literal[False] = False, **options: Any) -> "Grid": ...
@overload
def from_pandapower(net: Any, *, ac: Literal[True], **options: Any) -> "Site": ...
@overload
def from_pandapower(net: Any, *, ac: bool, **options: Any) -> "AnyGrid": ...
def from_pandapower(net: Any, *, ac: bool = False, **options: Any) -> "AnyGrid":
    """A grid from a pandapower net, which is left as it is. With `ac=True` it is a `Site`.

    `options` are the fields of `ImportOptions`. Each assumption is issued as an `AssumptionWarning`.
    """
    from evengrid_grid.notes import warn_of
    from evengrid_importers.options import options_from
    from evengrid_importers.sources import read_net

    reading = read_net(net, options_from(options | {"ac": ac}))
    warn_of(reading.notes)
    return reading.grid
