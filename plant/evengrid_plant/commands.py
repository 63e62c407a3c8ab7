"""Operators' commands: every one is answered, and a bad one changes nothing."""

import json
from typing import Any

from evengrid_broker.protocol.telemetry import Reply
from evengrid_broker.protocol.topics import levels_of
from evengrid_broker.protocol.wire import Incoming
from evengrid_grid.errors import EvengridError, printable, suggestion
from evengrid_grid.model.building import build_part
from evengrid_grid.model.scenario import Event
from evengrid_plant.core import Plant
from evengrid_plant.equipment import Refused

MAX_COMMAND_BYTES = 4096
_USAGE = "cmd/load/<bus>, cmd/supplier/<bus>, cmd/line/<a>/<b> and cmd/scenario"
_KEYS: dict[str, dict[str, type]] = {
    "load": {"load_kw": float, "ramp_s": float},
    "supplier": {"online": bool, "min_kw": float, "max_kw": float, "ramp_s": float},
    "line": {"closed": bool},
    "scenario": {"replay": bool},
}
_EXAMPLES = {
    "load": '19 or {"load_kw": 19}',
    "supplier": '{"online": false} or {"max_kw": 10}',
    "line": '{"closed": false}',
    "scenario": '{"replay": true}',
}


def obey(plant: Plant, incoming: Incoming) -> Reply:
    label = None
    try:
        kind, *names = levels_of(incoming.topic)[1:] or [""]
        if kind not in _KEYS or len(names) != {"line": 2, "scenario": 0}.get(kind, 1):
            raise Refused(f"unknown command; the commands are {_USAGE}")
        if incoming.retained:
            raise Refused("a retained command is a leftover from before this plant connected")
        fields = _read(kind, incoming.payload)
        label = printable(str(fields.pop("id"))[:64]) if "id" in fields else None
        _check(kind, fields)
        reason = _carry_out(plant, kind, names, fields)
        done = fields
    except EvengridError as refusal:
        reason = str(refusal)
        done = None
    return Reply(
        accepted=done is not None,
        topic=incoming.topic[:300],
        reason=reason,
        t_s=round(plant.t_s, 6),
        id=label,
        done=done,
    )


def _read(kind: str, payload: bytes | bytearray) -> dict[str, Any]:
    if len(payload) > MAX_COMMAND_BYTES:
        raise Refused(f"the payload is over {MAX_COMMAND_BYTES} bytes")
    try:
        fields = json.loads(payload, parse_int=float)
    except (ValueError, RecursionError):
        raise Refused(f"the payload is not JSON; send {_EXAMPLES[kind]}") from None
    if kind == "load" and isinstance(fields, float):
        return {"load_kw": fields}
    if not isinstance(fields, dict):
        raise Refused(f"the payload must be like {_EXAMPLES[kind]}")
    return fields


def _check(kind: str, fields: dict[str, Any]) -> None:
    known = _KEYS[kind]
    for key, value in fields.items():
        if key not in known:
            raise Refused(f"unknown key {key[:60]!r}{suggestion(key, known) or f'; send {_EXAMPLES[kind]}'}")
        if not isinstance(value, known[key]):
            raise Refused(f"{key} must be {'a number' if known[key] is float else 'true or false'}")
    if not fields.keys() - {"ramp_s"} or fields.get("replay") is False:
        raise Refused(f"nothing to do; send {_EXAMPLES[kind]}")


def _carry_out(plant: Plant, kind: str, names: list[str], fields: dict[str, Any]) -> str:
    gear = plant.equipment
    if kind == "scenario":
        return plant.replay()
    if kind == "line":
        gear.line(*names)
        return plant.perform(build_part(Event, {"at_s": 0, "line": names, **fields}))
    bus = gear.bus(names[0], with_supplier=kind == "supplier")
    event = build_part(Event, {"at_s": 0, "bus": names[0], **fields})
    min_kw = fields.get("min_kw", gear.min_kw[bus])
    max_kw = fields.get("max_kw", gear.max_kw[bus])
    if min_kw > max_kw:
        raise Refused(f"min_kw ({min_kw:g}) would be above max_kw ({max_kw:g}); send both")
    return plant.perform(event)
