"""Reading a grid file as a `Grid` or a `Site`, and writing one with a row for each bus, line or event."""

import json
import math
import os
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import yaml

from evengrid_grid.errors import GridError
from evengrid_grid.files.device_templates import inline_templates
from evengrid_grid.files.profiles import inline_profiles, rating_doubts
from evengrid_grid.files.sessions import inline_sessions, session_doubts
from evengrid_grid.files.text import read_typed_text, write_text
from evengrid_grid.files.yaml_json import line_of, parse_document
from evengrid_grid.names import id_fault
from evengrid_grid.notes import listed
from evengrid_grid.schema.building import build_grid
from evengrid_grid.schema.grid import AnyGrid, Grid
from evengrid_grid.schema.phase_checks import phase_notes
from evengrid_grid.schema.site import Site

_Dumper = getattr(yaml, "CSafeDumper", yaml.SafeDumper)


def read_grid_file(
    path: Path,
    text: str,
    *,
    encoding: str | None,
    notes: list[str],
    refuse_foreign: Callable[[dict[str, Any]], None],
) -> AnyGrid:
    """Build the grid from a file's text, and give any fault its file and line.

    `encoding` is for the profiles that the file names. `refuse_foreign` sees the parsed document first, and
    raises if it is another tool's, whose keys would otherwise be reported as misspelt.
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
    inline_templates(document, folder=path.parent, encoding=encoding, notes=notes)
    origins = inline_profiles(document, folder=path.parent, encoding=encoding, notes=notes)
    rows = inline_sessions(document, folder=path.parent, encoding=encoding, notes=notes)
    try:
        grid = build_grid(document)
    except GridError as error:
        # One entry of the file may have become several profiles.
        match error.path:
            case ("scenario", "profiles", int(position), *keys) if origins:
                error.path = ("scenario", "profiles", origins[position], *keys)
            case ("scenario", "sessions", int(position), *keys) if rows:
                if not isinstance(row := rows[position], int):
                    raise row.fault(next(iter(keys), None), error.cause) from None
                error.path = ("scenario", "sessions", row, *keys)
        raise
    notes += rating_doubts(grid)
    if isinstance(grid, Site):
        notes += [*_rating_notes(grid), *session_doubts(grid)]
        notes += phase_notes(grid, is_unbalanced=grid.is_unbalanced)
    return grid


def scenario_with_references(path: Path, *, seen_from: Path, encoding: str | None) -> dict[str, Any]:
    """A valid grid file's scenario as it is written, with the files that it names as seen from a folder."""
    scenario: dict[str, Any] = _parsed(path, read_typed_text(path, encoding, [])).get("scenario") or {}
    lists = [each for each in scenario.values() if isinstance(each, list)]
    # By identity, since a YAML alias puts one entry in two places.
    for entry in {id(each): each for entries in lists for each in entries if "file" in each}.values():
        named = (path.parent / entry["file"].replace("\\", "/")).resolve()
        with suppress(ValueError):  # on Windows, another drive has no relative path
            named = Path(os.path.relpath(named, seen_from.resolve()))
        entry["file"] = named.as_posix()
        if encoding:
            entry.setdefault("encoding", encoding)
    return scenario


def _rating_notes(site: Site) -> Iterator[str]:
    if unrated := [line.name for line in site.lines if line.unrated]:
        yield f"these lines are marked unrated, so their loading means nothing: {listed(unrated, 4)}"
    if by_name := [line.name for line in site.lines if not (line.max_a or line.fuse_a or line.rated_kva)]:
        yield (
            "without max_a or fuse_a, a cable is rated as laid in the ground and an overhead line as in the "
            f"open air: {listed(by_name, 4)}"
        )


def grid_data(grid: AnyGrid) -> dict[str, Any]:
    """Plain data, fit for JSON, that `build_grid` turns back into the same grid."""
    data = {"format": grid.format, "name": grid.name} | grid.model_dump(by_alias=True, exclude_defaults=True)
    if isinstance(grid, Grid) and math.isinf(grid.frequency_band_hz):
        data["frequency_band_hz"] = "inf"
    return data


def grid_yaml(grid: AnyGrid, comment: str = "", *, only_ascii: bool = False) -> str:
    """The grid as YAML. `only_ascii` escapes other letters, so that no code page can change an id."""
    return _yaml(grid_data(grid), comment, only_ascii=only_ascii)


def _yaml(data: dict[str, Any], comment: str, *, only_ascii: bool = False) -> str:
    heading = [f"# {line}".rstrip() for line in comment.splitlines()]
    text = "\n".join([*heading, *_rows(data, indent="", only_ascii=only_ascii), ""])
    return text.encode("ascii", "backslashreplace").decode() if only_ascii else text


def write_grid(
    grid: AnyGrid, path: str | Path, comment: str = "", *, scenario: dict[str, Any] | None = None
) -> None:
    """Write YAML, or JSON if the name ends in .json. JSON has no place for `comment`.

    `scenario` is written in place of the grid's own, and so may refer to files.
    """
    data = grid_data(grid) | ({"scenario": scenario} if scenario else {})
    path = Path(path)
    is_json = path.suffix.lower() == ".json"
    text = json.dumps(data, indent=1, ensure_ascii=False) if is_json else _yaml(data, comment)
    write_text(path, text)


def _rows(data: dict[str, Any], *, indent: str, only_ascii: bool) -> list[str]:
    inline = partial(_inline, only_ascii=only_ascii)
    rows = []
    for key, value in data.items():
        if key in ("scenario", "year"):
            rows += [f"{key}:", *_rows(value, indent="  ", only_ascii=only_ascii)]
        elif isinstance(value, tuple | list) and value and isinstance(value[0], dict):
            rows += [f"{indent}{key}:", *(f"{indent}  - {inline(item)}" for item in value)]
        else:
            rows.append(f"{indent}{key}: {inline(value)}")
    return rows


def _inline(value: object, *, only_ascii: bool) -> str:
    # Dumped inside a list, because a bare scalar would come with an end-of-document mark.
    text: str = yaml.dump(
        [value],
        Dumper=_Dumper,
        default_flow_style=True,
        sort_keys=False,
        allow_unicode=not only_ascii,
        width=2**30,
    )
    return text.strip()[1:-1]
