"""The result of `evengrid commission` as text and as JSON."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import yaml

from evengrid_gateway.commissioning.findings import Change, WiringReport
from evengrid_gateway.point_map import WiredPart, name_of, point_map_of
from evengrid_grid.errors import GridError, printable
from evengrid_grid.files.text import read_typed_text
from evengrid_grid.files.yaml_json import line_of
from evengrid_grid.schema.site import Site


def findings_json(found: WiringReport) -> dict[str, Any]:
    return vars(found) | {"changes": [each._asdict() for each in found.changes]}


def findings_text(found: WiringReport, site: Site, path: Path) -> str:
    sections = {
        **found.devices,
        "OUTSIDE ITS LIMITS while nothing controls it:": found.outside_limits,
        "Not checked:": found.unchecked,
        "FAULTS:": found.faults,
        "Lines to change, and then run this again:": list(_edits(found, site, path)),
    }
    blocks = [[title, *(f"  {row}" for row in rows)] for title, rows in sections.items() if rows]
    if not found.faults:
        scope = " in what was checked" if found.unchecked else ""
        blocks.append([f"No fault of the wiring was found{scope}, and no line is to change."])
    return "\n\n".join("\n".join(map(printable, block)) for block in blocks)


def _edits(found: WiringReport, site: Site, path: Path) -> Iterator[str]:
    text = ""
    with suppress(GridError):
        text = read_typed_text(path, None, [])
    lists: dict[str, tuple[WiredPart, ...]] = {"lines": site.lines, "devices": site.devices}
    parts = {name_of(part): part for each in lists.values() for part in each}
    keys = {name_of(part): (key, index) for key, each in lists.items() for index, part in enumerate(each)}

    def place(name: str) -> str:
        return ":".join(map(str, filter(None, (path, line_of(text, keys[name])))))

    for name in dict.fromkeys(each.name for each in found.changes):
        changes = [each for each in found.changes if each.name == name]
        for entry in dict.fromkeys(each.entry for each in changes):
            yield f"{place(name)}: {name}: {_edit(parts[name], entry, changes)}"
    for one, other in found.swaps:
        yield f"{place(one)}: {one}: exchange its meter's address with that of {other}, at {place(other)}"


def _edit(part: WiredPart, entry: str | None, changes: list[Change]) -> str:
    values = {each.key: each.value for each in changes if each.entry == entry}
    if not entry:
        return _flow(values)[1:-1]
    point_map = point_map_of(part)
    if point_map and isinstance(getattr(part, entry), str):  # HOST:PORT has no room for keys
        (written,) = (each for each in point_map.entries if each.key == entry)
        return f"{entry}: {_flow(written.model_dump(mode='json', exclude_unset=True) | values)}"
    return f"under {entry}, set {_flow(values)[1:-1]}"


def _flow(values: dict[str, Any]) -> str:
    return yaml.safe_dump(
        values, default_flow_style=True, sort_keys=False, allow_unicode=True, width=2**20
    ).strip()
