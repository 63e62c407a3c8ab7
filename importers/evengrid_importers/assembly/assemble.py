"""A `SourceNetwork` as the format that the options ask for."""

from dataclasses import replace

from evengrid_grid.errors import GridError
from evengrid_grid.notes import Caveat, gravest_first
from evengrid_importers.assembly.lossless import Imported, assemble
from evengrid_importers.assembly.site import ImportedSite, assemble_site
from evengrid_importers.options import ImportOptions
from evengrid_importers.parsed.network import SourceNetwork

AnyImported = Imported | ImportedSite
NO_LOAD = Caveat("the grid has no load at all; if it should have, its loadings mean nothing")


def assemble_either(network: SourceNetwork, options: ImportOptions) -> AnyImported:
    loaders = network.electrical.loaders if network.electrical else {}
    if options.study_case is not None and "loadcases" not in loaders:
        raise GridError("--study-case needs SimBench's study cases, and this grid has none")
    if options.flexible and not any(unit.kind == "load" for unit in network.units):
        raise GridError(
            "--flexible finds no SimBench chargers or heat pumps in this grid; scenarios 1 and 2 have them"
        )
    imported: AnyImported = assemble_site(network, options) if options.ac else assemble(network, options)
    notes = [*map(Caveat, network.caveats), *imported.notes]
    if not (options.ac or network.times_s or any(bus.load_kw for bus in imported.grid.buses)):
        notes.insert(0, NO_LOAD)
    return replace(imported, notes=gravest_first(notes))
