"""The text of a grid file as a `Grid` or a `Site`, with the file and line of any fault."""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from evengrid_grid.errors import GridError
from evengrid_grid.files.profiles import inline_profiles
from evengrid_grid.files.yaml_json import line_of, parse_document
from evengrid_grid.names import id_fault
from evengrid_grid.notes import listed
from evengrid_grid.schema.building import build_grid
from evengrid_grid.schema.formats import AnyGrid
from evengrid_grid.schema.site import Site


def read_grid_file(
    path: Path,
    text: str,
    *,
    encoding: str | None,
    notes: list[str],
    refuse_foreign: Callable[[dict[str, Any]], None],
) -> AnyGrid:
    """`encoding` is for the profiles that the file names.

    `refuse_foreign` sees the parsed document first, and raises if it is another tool's, whose keys
    would otherwise be reported as misspelt.
    """
    try:
        document = _parsed(path, text)
        refuse_foreign(document)
        return _built(document, path, encoding=encoding, notes=notes)
    except GridError as error:
        if not error.file:
            error.file = str(path)
            if not error.line and error.path:
                error.line = line_of(text, error.path)
        raise


def _parsed(path: Path, text: str) -> dict[str, Any]:
    if not text.strip():
        raise GridError("not a grid: the file is empty")
    document = parse_document(text, is_json=path.suffix.lower() == ".json")
    if not isinstance(document, dict):
        raise GridError("not a grid: expected a mapping with buses and lines")
    return document


def _built(document: dict[str, Any], path: Path, *, encoding: str | None, notes: list[str]) -> AnyGrid:
    if not id_fault(path.stem):
        document.setdefault("name", path.stem)
    origins = inline_profiles(document, folder=path.parent, encoding=encoding, notes=notes)
    try:
        grid = build_grid(document)
    except GridError as error:
        # One entry of the file may have become several profiles.
        match error.path:
            case ("scenario", "profiles", int(position), *keys) if origins:
                error.path = ("scenario", "profiles", origins[position], *keys)
        raise
    if isinstance(grid, Site):
        notes += _rating_notes(grid)
    return grid


def _rating_notes(site: Site) -> Iterator[str]:
    if unrated := [line.name for line in site.lines if line.unrated]:
        yield f"these lines are marked unrated, so their loading means nothing: {listed(unrated, 4)}"
    if by_name := [line.name for line in site.lines if not (line.max_a or line.fuse_a or line.rated_kva)]:
        yield (
            "without max_a or fuse_a, a cable is rated as laid in the ground and an overhead line as in the "
            f"open air: {listed(by_name, 4)}"
        )
