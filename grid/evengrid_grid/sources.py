"""The front door: a grid from its own file, an example's name, or another tool's data."""

import os
import re
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from evengrid_grid.errors import GridError, suggestion
from evengrid_grid.files.profiles import inline_profiles
from evengrid_grid.files.text import read_typed_text
from evengrid_grid.files.yaml_json import line_of, parse_document
from evengrid_grid.importing.options import ImportOptions, options_from
from evengrid_grid.importing.pandapower.tables import RESAVE, is_pandapower_json
from evengrid_grid.importing.simbench.codes import simbench_code
from evengrid_grid.memory import without_collecting
from evengrid_grid.model.building import build_grid
from evengrid_grid.model.grid import Grid
from evengrid_grid.names import id_fault
from evengrid_grid.notes import warn_of

if TYPE_CHECKING:
    from evengrid_grid.importing.assembly import Imported

EXAMPLES = Path(__file__).with_name("examples")


@dataclass(frozen=True)
class Reading:
    grid: Grid
    notes: list[str]
    """Everything that was assumed."""
    imported: "Imported | None" = None
    """None for a grid file."""


def example_names() -> list[str]:
    return sorted(path.stem for path in EXAMPLES.glob("*.yaml"))


def read_grid(source: str | os.PathLike[str], **options: Any) -> Grid:
    """Read a grid file, an example, pandapower JSON, a MATPOWER case, CSV tables or a SimBench code.

    `options` are the fields of `ImportOptions`. Each assumption is issued as an `AssumptionWarning`.
    Raises `GridError` with file, line and cause.
    """
    reading = read_with_notes(source, options_from(options))
    warn_of(reading.notes)
    return reading.grid


@without_collecting()
def read_with_notes(source: str | os.PathLike[str], options: ImportOptions) -> Reading:
    name = os.fspath(source)
    try:
        if not os.path.lexists(name) and (code := simbench_code(name)) is not None:
            return _imported("simbench", Path(name), code, options, [])
        return _read_path(_find(name), options)
    except GridError as error:
        error.file = error.file or name
        raise


def _find(source: str) -> Path:
    examples = example_names()
    if source in examples and not Path(source).is_file():
        return EXAMPLES / f"{source}.yaml"
    if not os.path.lexists(source):
        hint = suggestion(source, examples) or f"; the examples are {', '.join(examples)}"
        raise GridError(f"no such file or example{hint}")
    return Path(source)


def _read_path(path: Path, options: ImportOptions) -> Reading:
    suffix = path.suffix.lower()
    notes = list[str]()
    if path.is_dir() or suffix in (".csv", ".tsv") or options.lines:
        return _imported("tables", path, "", options, notes)
    if suffix in (".p", ".pkl", ".pickle"):
        raise GridError("a pickle can run code, so it is not read; save the net with pandapower.to_json")
    if suffix == ".m":
        # Outside comments and names, which are not used, a case is ASCII: any code page will do.
        try:
            text = read_typed_text(path, options.encoding, [])
        except GridError:
            text = read_typed_text(path, options.encoding or "latin-1", [])
        return _imported("matpower", path, text, options, notes)
    text = read_typed_text(path, options.encoding, notes)
    if is_pandapower_json(text):
        return _imported("pandapower", path, text, options, notes)
    if suffix not in (".yaml", ".yml", ".json") and re.search(r"(?m)^[ \t]*mpc\.bus\b", text):
        return _imported("matpower", path, text, options, notes)
    try:
        grid = _native(path, text, options.encoding, notes)
    except GridError as error:
        if not error.file:
            error.file = str(path)
            error.line = error.line or (line_of(text, error.path) if error.path else None)
        raise
    if options.model_fields_set - {"encoding"}:
        raise GridError("the import options are for other tools' files; this is a grid file, so edit it")
    return Reading(grid, notes)


def _native(path: Path, text: str, encoding: str | None, notes: list[str]) -> Grid:
    if not text.strip():
        raise GridError("not a grid: the file is empty")
    data = parse_document(text, is_json=path.suffix.lower() == ".json")
    if not isinstance(data, dict):
        raise GridError("not a grid: expected a mapping with buses and lines")
    if "buses" not in data and {"bus", "line", "ext_grid"} <= data.keys():
        raise GridError(RESAVE)
    if not id_fault(path.stem):
        data.setdefault("name", path.stem)
    origins = inline_profiles(data, path.parent, encoding, notes)
    try:
        return build_grid(data)
    except GridError as error:
        match error.path:
            case ("scenario", "profiles", int(i), *keys) if origins:
                error.path = ("scenario", "profiles", origins[i], *keys)
        raise


def _imported(kind: str, path: Path, text: str, options: ImportOptions, notes: list[str]) -> Reading:
    from evengrid_grid.importing.formats import import_as  # a grid file needs none of the readers

    imported = import_as(kind, path, text, options)
    return Reading(imported.grid, notes + imported.notes, imported)
