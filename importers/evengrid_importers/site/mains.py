"""External grids as a site's mains connections."""

import math
from typing import Any

from evengrid_grid.errors import GridError
from evengrid_grid.notes import listed
from evengrid_importers.live_part import LivePart
from evengrid_importers.network import SourceUnit
from evengrid_importers.remarks import Remarks


def externals_by_bus(live: LivePart) -> dict[int, list[SourceUnit]]:
    """Raises `GridError` unless those of each island are at one bus, and hold one voltage."""
    found: dict[int, list[SourceUnit]] = {}
    for unit in live.externals:
        found.setdefault(live.bus_of[unit.node], []).append(unit)
    for island in live.forest.islands:
        held = [bus for bus in island if bus in found]
        if len(held) > 1:
            path = listed([live.ids[bus] for bus in live.forest.path(held[0], held[1])], 40)
            raise GridError(
                f"{found[held[0]][0].element} and {found[held[1]][0].element} are joined by closed lines, "
                "and so form a loop through the public grid; open one with --open A-B, or leave out --ac. "
                f"The buses between them: {path}"
            )
    for first, *others in found.values():
        for unit in others:
            if not math.isclose(held_pu(unit), held_pu(first)):
                raise GridError(
                    f"{first.element} and {unit.element} hold one bus at {held_pu(first):g} and "
                    f"{held_pu(unit):g} pu"
                )
    return found


def held_pu(unit: SourceUnit) -> float:
    return 1.0 if unit.ac.voltage_pu is None else unit.ac.voltage_pu


def mains_keys(units: list[SourceUnit], remarks: Remarks) -> dict[str, Any]:
    """For the external grids of one bus, whose limits add."""
    keys: dict[str, Any] = {"kind": "grid", "voltage_pu": held_pu(units[0])}
    name = " + ".join(str(unit.element) for unit in units)
    if len(units) > 1:
        remarks.note("external grids at one bus are one connection", name)
    if any(unit.ac.min_kvar or unit.ac.max_kvar for unit in units):
        remarks.note("not checked: the reactive limits of an external grid", name)
    if all(unit.min_kw == unit.max_kw == 0 for unit in units):
        remarks.caveat("an external grid whose limits are both 0 counts as unlimited", name)
        return keys
    limits_kw = {
        "max_import_kw": [unit.max_kw for unit in units],
        "max_export_kw": [None if unit.min_kw is None else -unit.min_kw for unit in units],
    }
    for key, stated_kw in limits_kw.items():
        if None not in stated_kw:
            limit_kw = sum(each or 0.0 for each in stated_kw)
            keys[key] = max(limit_kw, 0.0)
            if limit_kw < 0:
                remarks.caveat("not checked: the least that an external grid must import or export", name)
    return keys
