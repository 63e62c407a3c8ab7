"""The automatic tap changers of a net: pandapower's `DiscreteTapControl`, and SimBench's `autoTap`."""

import json
from collections.abc import Iterator
from typing import Any

from evengrid_grid.errors import GridError
from evengrid_grid.schema.building import build_part
from evengrid_grid.schema.tap_changer import TapChanger
from evengrid_importers.pandapower.elements import NetContext
from evengrid_importers.pandapower.taps import changes_ratio, object_fields, unwrapped
from evengrid_importers.parsed.net_tables import Element, NetTables, Row


def _is_marked(trafo: Row) -> bool:
    return bool(trafo.optional("autoTap"))


def enable_marked_taps(tables: NetTables) -> None:
    """Let the taps that SimBench marks as automatic change the ratio, which its nets leave unsaid."""
    if not any(map(_is_marked, tables["trafo"])):
        raise GridError("--auto-tap finds no transformer that SimBench's autoTap column marks as automatic")
    tables.alter(
        "trafo",
        tap_changer_type=lambda row: row.value("tap_changer_type") or ("Ratio" if _is_marked(row) else None),
    )


def read_tap_changers(net: NetContext) -> set[Element]:
    """Give each controlled transformer's branch its tap changer. Returns the controllers that were read."""
    trafos = {row.key: row for row in net.tables["trafo"]}
    aims: dict[int, Row] = {}
    read = set()
    for controller in net.tables["controller"]:
        for each in _aims_of(controller) if controller.flag("in_service", default=True) else ():
            aims[each.key] = each
            read.add(controller.element)
    for branch in net.network.branches:
        trafo = trafos.get(int(branch.element.key)) if branch.element.table == "trafo" else None
        if not trafo:
            continue
        if aim := aims.get(trafo.key):
            low_pu = aim.positive("vm_lower_pu")
            high_pu = aim.positive("vm_upper_pu")
            keys = {"target_pu": round((low_pu + high_pu) / 2, 12), "band_pu": round(high_pu - low_pu, 12)}
            branch.tap_changer = _tap_changer(net, trafo, held_side=aim.text("side"), keys=keys)
        elif _is_marked(trafo) and net.options.auto_tap:
            keys = {"target_pu": trafo.positive("autoTapSetp")}
            branch.tap_changer = _tap_changer(net, trafo, held_side=trafo.text("autoTapSide"), keys=keys)
        elif _is_marked(trafo):
            text = "these taps stay where they are, though SimBench marks them as automatic; add --auto-tap"
            net.remarks.note(text, trafo.element)
    return read


def _aims_of(controller: Row) -> Iterator[Row]:
    """For each transformer of a discrete tap controller, a row under its index with the side and the band."""
    try:
        kind, fields = object_fields(controller.value("object"))
    except (LookupError, TypeError, ValueError):
        return
    # Before pandapower 3 the names were tid, and trafotable or trafotype.
    table = fields.get("element") or fields.get("trafotable") or fields.get("trafotype")
    if kind != "DiscreteTapControl" or table not in ("trafo", "2W"):
        return
    names = ("side", "vm_lower_pu", "vm_upper_pu")
    keys = _as_list(fields.get("element_index", fields.get("tid")))
    values = [_as_list(fields.get(name)) for name in names]
    for i, key in enumerate(keys):
        if not str(key).isdigit():
            raise controller.fault("object", f"names no transformer, but {json.dumps(key, default=str)[:60]}")
        cells = [each[i] if len(each) == len(keys) else each[0] for each in values]
        yield Row("controller of trafo", int(key), {name: i for i, name in enumerate(names)}, cells)


def _as_list(value: Any) -> list[Any]:
    value = unwrapped(value)
    value = value.tolist() if hasattr(value, "tolist") else value
    return [unwrapped(each) for each in value] or [None] if isinstance(value, list | tuple) else [value]


def _tap_changer(net: NetContext, trafo: Row, *, held_side: str, keys: dict[str, float]) -> TapChanger | None:
    obstacles = {
        "holds the high side's voltage": held_side.lower() != "lv",
        "has no tap_changer_type that changes the ratio": not changes_ratio(trafo),
        "shifts the phase": trafo.optional("tap_step_degree"),
        "changes the impedance by a table": trafo.value("tap_dependency_table")
        or trafo.value("tap_dependent_impedance"),
    }
    if obstacle := next((text for text, applies in obstacles.items() if applies), None):
        net.remarks.caveat(f"an automatic tap changer that {obstacle} stays where it is", trafo.element)
        return None
    step_percent = trafo.number("tap_step_percent")
    neutral = trafo.number("tap_neutral")

    def position(column: str, default: float | None = None) -> float:
        return (trafo.number(column, default) - neutral) * (1 if step_percent > 0 else -1)

    ends = [position("tap_min"), position("tap_max")]
    stated = {
        "step_percent": abs(step_percent),
        "min": min(ends),
        "max": max(ends),
        "position": position("tap_pos", neutral),
        "side": trafo.text("tap_side"),
    }
    try:
        changer = build_part(TapChanger, stated | keys)
    except GridError as error:
        raise trafo.fault("tap_pos", f"cannot be an automatic tap changer: {error}") from None
    net.remarks.note(f"automatic tap changers wait {changer.delay_s:g} s before each step", trafo.element)
    return changer
