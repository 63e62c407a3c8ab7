"""A grid as a file that a person can read and edit: one bus, line or event to a row."""

import json
import math
from functools import partial
from pathlib import Path
from typing import Any

import yaml

from evengrid_grid.files.text import write_text
from evengrid_grid.schema.formats import AnyGrid
from evengrid_grid.schema.grid import Grid

_Dumper = getattr(yaml, "CSafeDumper", yaml.SafeDumper)


def grid_data(grid: AnyGrid) -> dict[str, Any]:
    """Plain data, fit for JSON, that `build_grid` turns back into the same grid."""
    data = {"format": grid.format, "name": grid.name} | grid.model_dump(by_alias=True, exclude_defaults=True)
    if isinstance(grid, Grid) and math.isinf(grid.frequency_band_hz):
        data["frequency_band_hz"] = "inf"
    return data


def grid_yaml(grid: AnyGrid, comment: str = "", *, only_ascii: bool = False) -> str:
    """With `only_ascii`, other letters are escaped, so that no code page on the way can change an id."""
    heading = [f"# {line}".rstrip() for line in comment.splitlines()]
    text = "\n".join([*heading, *_rows(grid_data(grid), indent="", only_ascii=only_ascii), ""])
    return text.encode("ascii", "backslashreplace").decode() if only_ascii else text


def write_grid(grid: AnyGrid, path: str | Path, comment: str = "") -> None:
    """Write YAML, or JSON if the name ends in .json. JSON has no place for `comment`."""
    path = Path(path)
    is_json = path.suffix.lower() == ".json"
    text = json.dumps(grid_data(grid), indent=1, ensure_ascii=False) if is_json else grid_yaml(grid, comment)
    write_text(path, text)


def _rows(data: dict[str, Any], *, indent: str, only_ascii: bool) -> list[str]:
    inline = partial(_inline, only_ascii=only_ascii)
    rows = []
    for key, value in data.items():
        if key == "scenario":
            rows += [f"{key}:", *_rows(value, indent="  ", only_ascii=only_ascii)]
        elif isinstance(value, tuple) and value and isinstance(value[0], dict):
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
