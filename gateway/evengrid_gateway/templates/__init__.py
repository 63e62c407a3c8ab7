"""Templates: a make's registers and ways as a file, whose keys are those of a `modbus` entry."""

from functools import cache
from pathlib import Path
from typing import Any

from evengrid_grid.errors import GridError, suggestion
from evengrid_grid.files.text import read_text
from evengrid_grid.files.yaml_json import parse_document

SHIPPED = {path.stem: path for path in sorted(Path(__file__).parent.glob("*.yaml"))}


def with_template(entry: dict[str, Any]) -> dict[str, Any]:
    """Returns an entry's keys over its template's. An empty key takes the template's away.

    A user's own template is a mapping by now, since the reader of the site's file has put it in place.
    """
    template = entry.get("template") or {}
    keys = (template if isinstance(template, dict) else _shipped(str(template))) | entry
    return {key: value for key, value in keys.items() if key != "template" and value is not None}


@cache
def _shipped(name: str) -> dict[str, Any]:
    if name not in SHIPPED:
        hint = suggestion(name, SHIPPED) or f"; give a .yaml file of your own, or one of {', '.join(SHIPPED)}"
        raise GridError(f"unknown template {name[:60]!r}{hint}", ("template",))
    keys: dict[str, Any] = parse_document(read_text(SHIPPED[name]), is_json=False)
    return keys
