"""A user's own device templates: files beside the site, whose keys go into the entries that name them."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from evengrid_grid.errors import GridError, KeyPath
from evengrid_grid.files.text import read_typed_text
from evengrid_grid.files.yaml_json import parse_document


def is_template_file(name: object) -> bool:
    return isinstance(name, str) and name.lower().endswith((".yaml", ".yml", ".json"))


def entries_naming_files(document: dict[str, Any]) -> Iterator[tuple[KeyPath, dict[str, Any]]]:
    """Yields each `modbus` entry whose template is a file, with the key path of that name."""
    for key in ("lines", "devices"):
        parts = document.get(key)
        for n, part in enumerate(parts if isinstance(parts, list) else []):
            entry = part.get("modbus") if isinstance(part, dict) else None
            if isinstance(entry, dict) and is_template_file(entry.get("template")):
                yield (key, n, "modbus", "template"), entry


def read_template(path: Path, encoding: str | None, notes: list[str]) -> dict[str, Any]:
    try:
        keys = parse_document(read_typed_text(path, encoding, notes), is_json=path.suffix.lower() == ".json")
    except GridError as error:
        error.file = str(path)
        raise
    if not isinstance(keys, dict):
        raise GridError("not a template: expected a mapping with keys such as p_kw", file=str(path))
    return {"title": path.stem} | keys


def inline_templates(
    document: dict[str, Any], *, folder: Path, encoding: str | None, notes: list[str]
) -> None:
    """Puts each file's keys in the place of its name, so that every copy of the site is whole."""
    for _, entry in entries_naming_files(document):
        entry["template"] = read_template(folder / entry["template"].replace("\\", "/"), encoding, notes)
