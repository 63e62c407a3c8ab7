"""One column of a profile that multiplies all loads."""

import math
from typing import Any

from evengrid_grid.files.profile_headings import Driven, parts_with_ids
from evengrid_grid.files.tables import Sheet, plain_key
from evengrid_grid.schema.scenario import Target

MOST_LIKELY = 5.0
"""Beyond this, a column is more likely in kW or in percent."""
_TELLING = {
    "multiplier", "multipliers", "mult", "factor", "factors", "scale", "scaling", "coefficient", "pu",
    "percent", "normalized", "normalised", "relative", "shape", "loadshape", "lf", "faktor", "lastfaktor",
    "multiplikator", "facteur", "fator", "fattore", "multiplicador",
}  # fmt: skip
_BESIDE = frozenset(
    ["load", "loads", "demand", "profile", "value", "last", "carga", "charge", "de", "of", "peak", "p"]
)


def is_multiplier_heading(heading: str) -> bool:
    words = _words(heading)
    return bool(words & _TELLING) and words <= _TELLING | _BESIDE


def may_be_multiplier_heading(heading: str) -> bool:
    """Such as `load`, which could as well be in kW."""
    return _words(heading) <= _BESIDE


def share_of(sheet: Sheet, column: int) -> float:
    """What 1 in the column stands for."""
    return 0.01 if "percent" in _words(sheet.header.cells[column]) else 1.0


def loads_kw(document: dict[str, Any]) -> dict[Driven, float]:
    """Of the buses, and of a site's flexible loads. What is no number is left to the grid's own checks."""
    stated = {
        Driven(Target(bus=bus["id"]), "load_kw"): bus.get("load_kw")
        for bus in parts_with_ids(document.get("buses"))
    }
    for device in parts_with_ids(document.get("devices")):
        if device.get("kind") == "load":
            stated[Driven(Target(device=device["id"]), "demand_kw")] = device.get("demand_kw")
    return {driven: load_kw for driven, text in stated.items() if (load_kw := _number(text))}


def _number(text: Any) -> float:
    try:
        return float(text) if math.isfinite(float(text)) else 0.0
    except (TypeError, ValueError):
        return 0.0


def _words(heading: str) -> set[str]:
    key = plain_key(heading.replace("%", " percent ")).replace("p_u", "pu").replace("per_unit", "pu")
    return set(filter(None, key.split("_")))
