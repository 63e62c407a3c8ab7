"""The front door: a grid from its own file, an example's name, or another tool's data."""

import os
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import evengrid_grid
from evengrid_grid.errors import GridError, suggestion
from evengrid_grid.files.grid_file import read_grid_file
from evengrid_grid.notes import gravest_first, warn_of
from evengrid_grid.schema.changes import with_changes
from evengrid_grid.schema.grid import AnyGrid
from evengrid_grid.schema.site import Site
from evengrid_grid.systems import without_collecting
from evengrid_grid.tuning import limit_caveats
from evengrid_importers.foreign import refuse_foreign
from evengrid_importers.formats import Format, ImportSource, format_of_code, format_of_file
from evengrid_importers.options import ImportOptions, options_from

if TYPE_CHECKING:
    from evengrid_importers.assembly.imported import Imported
    from evengrid_importers.parsed.network import SourceNetwork

EXAMPLES = Path(evengrid_grid.__file__).with_name("examples")
RECORDED_DAY = "recorded-day.yaml"
"""The site's file in the folder of a recorded day, for which that folder's name may stand."""


@dataclass(frozen=True)
class Reading:
    grid: AnyGrid
    notes: list[str]
    """Everything that was assumed. Those of type `Caveat` come first."""
    imported: "Imported[AnyGrid] | None" = None
    """The way back to another tool's file, or None for a grid file."""
    path: Path | None = None
    """Where a grid file lies, or None for another tool's."""


def example_names() -> list[str]:
    return sorted(path.stem for path in EXAMPLES.glob("*.yaml"))


def read_grid(source: str | os.PathLike[str], **options: Any) -> AnyGrid:
    """Read a grid file, example or tables, or a grid of pandapower, SimBench, PyPSA, MATPOWER or OpenDSS.

    `options` are the fields of `ImportOptions`; with `ac=True`, another tool's file becomes a `Site`.
    Each assumption is issued as an `AssumptionWarning`. Raises `GridError` with file, line and cause.
    """
    reading = read_with_notes(source, options_from(options))
    warn_of(reading.notes)
    return reading.grid


@without_collecting()
def read_with_notes(source: str | os.PathLike[str], options: ImportOptions) -> Reading:
    name = os.fspath(source)
    try:
        return _changed(_read(name, options), options)
    except GridError as error:
        error.file = error.file or name
        raise


def read_net(net: Any, options: ImportOptions) -> Reading:
    """Read a pandapower net that is in memory, and leave it as it is."""
    from evengrid_importers.pandapower.reader import pandapower_network
    from evengrid_importers.pandapower.tables import tables_of_net

    options.refuse_all_but(())
    imported = assemble(pandapower_network(tables_of_net(net), options), options)
    return _changed(Reading(imported.grid, imported.notes, imported), options)


def _changed(reading: Reading, options: ImportOptions) -> Reading:
    notes = list(reading.notes)
    grid = with_changes(reading.grid, options.set, notes)
    return replace(reading, grid=grid, notes=gravest_first(notes))


def _read(name: str, options: ImportOptions) -> Reading:
    if not os.path.lexists(name) and (coded := format_of_code(name)):
        return _read_foreign(coded, ImportSource(name=name, path=Path(name), options=options))
    origin = ImportSource(name=name, path=_find(name), options=options)
    if foreign := format_of_file(origin):
        return _read_foreign(foreign, origin)
    return _read_own(origin)


def _find(source: str) -> Path:
    examples = example_names()
    if source in examples and not Path(source).is_file():
        return EXAMPLES / f"{source}.yaml"
    if not os.path.lexists(source):
        hint = suggestion(source, examples) or f"; the examples are {', '.join(examples)}"
        raise GridError(f"no such file or example{hint}")
    return day if (day := Path(source, RECORDED_DAY)).is_file() else Path(source)


def _read_own(origin: ImportSource) -> Reading:
    grid = read_grid_file(
        origin.path,
        origin.text,
        encoding=origin.options.encoding,
        notes=origin.notes,
        refuse_foreign=refuse_foreign,
    )
    if origin.options.ac and not isinstance(grid, Site):
        raise GridError(
            "--ac cannot read a grid file of format 1, which holds no resistances or voltages; "
            "give the file that it was imported from, or write a site in format 2"
        )
    if origin.options.model_fields_set - {"encoding", "ac", "set"}:
        raise GridError("the import options are for other tools' files; this is a grid file, so edit it")
    notes = gravest_first(limit_caveats(grid.control.limit, key="control.limit") + origin.notes)
    return Reading(grid, notes, path=origin.path)


def _read_foreign(foreign: Format, origin: ImportSource) -> Reading:
    imported = assemble(foreign.read(origin), origin.options)
    return Reading(imported.grid, gravest_first(imported.notes + origin.notes), imported)


def assemble(network: "SourceNetwork", options: ImportOptions) -> "Imported[AnyGrid]":
    """The network as a site if the options ask for AC physics, and otherwise in the paper's model."""
    # Imported here because a grid file needs neither.
    from evengrid_importers.assembly.lossless import assemble_grid
    from evengrid_importers.assembly.site import assemble_site

    loaders = network.electrical.loaders if network.electrical else {}
    if options.study_case is not None and "loadcases" not in loaders:
        raise GridError("--study-case needs SimBench's study cases, and this grid has none")
    if "speed_up" in options.model_fields_set and not (options.day or network.times_s):
        raise GridError(
            "--speed-up goes with --day or OpenDSS's load shapes; "
            "a CSV profile takes speed_up in the grid file"
        )
    if options.flexible and not any(unit.kind == "load" for unit in network.units):
        raise GridError(
            "--flexible finds no SimBench chargers or heat pumps in this grid; scenarios 1 and 2 have them"
        )
    if options.auto_tap and "trafo" not in (network.electrical.altered if network.electrical else ()):
        raise GridError("--auto-tap is for SimBench's grids; give a transformer a tap_changer with --set")
    return assemble_site(network, options) if options.ac else assemble_grid(network, options)
