"""Other tools' grids. Each reader fills a `Network`, and `assembly` turns that into a `Grid`.

Each format has a folder, and an entry in `formats`. The other modules serve them all, and know none.
Nothing heavy is imported here, so this package is cheap to re-export from.
"""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from evengrid_grid.model.grid import Grid


def from_pandapower(net: Any, **options: Any) -> "Grid":
    """A grid from a pandapower net, which is left as it is.

    `options` are the fields of `ImportOptions`. Each assumption is issued as an `AssumptionWarning`.
    """
    from evengrid_grid.importing.assembly import assemble
    from evengrid_grid.importing.options import options_from
    from evengrid_grid.importing.pandapower.network import pandapower_network
    from evengrid_grid.importing.pandapower.tables import tables_of_net
    from evengrid_grid.notes import warn_of

    chosen = options_from(options)
    imported = assemble(pandapower_network(tables_of_net(net), chosen), chosen)
    warn_of(imported.notes)
    return imported.grid
