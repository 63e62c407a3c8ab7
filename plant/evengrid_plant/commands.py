"""Operators' commands: every one is answered, and a bad one changes nothing."""

import json
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, cast

from evengrid_broker.protocol.telemetry import Reply
from evengrid_broker.protocol.topics import levels_of
from evengrid_broker.protocol.wire import Incoming
from evengrid_grid.devices.registry import KINDS
from evengrid_grid.errors import EvengridError, GridError, printable, suggestion
from evengrid_grid.numeric import Span
from evengrid_grid.schema.building import build_part
from evengrid_grid.schema.phase_checks import check_phases
from evengrid_grid.schema.scenario import BUS_QUANTITIES, Event, Scenario
from evengrid_grid.schema.site import Site
from evengrid_plant.core import Plant
from evengrid_plant.equipment import Refused

MAX_COMMAND_BYTES = 4096
CarryOut = Callable[[str, list[str], dict[str, Any]], str]
"""Takes a command's kind, the names in its topic and its fields. Says what it did, or raises `Refused`."""
_USAGE = "cmd/load/<bus>, cmd/supplier/<bus>, cmd/line/<a>/<b> and cmd/scenario"
_SITE_USAGE = _USAGE.replace("supplier/<bus>", "device/<id>")
_PAPER_KEYS: dict[str, dict[str, type]] = {
    "load": {"load_kw": float, "ramp_s": float},
    "supplier": {"online": bool, "min_kw": float, "max_kw": float, "ramp_s": float},
    "line": {"closed": bool},
    "scenario": {"replay": bool},
}
_EXAMPLES = {
    "load": '19 or {"load_kw": 19}',
    "supplier": '{"online": false} or {"max_kw": 10}',
    "device": '{"online": false}, {"available_kw": 20}, {"demand_kw": 11} or {"schedule_kw": -5}',
    "line": '{"closed": false}',
    "scenario": '{"replay": true}',
}


def site_keys() -> dict[str, dict[str, type]]:
    """The keys of each command on a site, and their types. Those of devices follow from the registry."""
    numbers = [key for kind in KINDS.values() for key in (*kind.quantities, *kind.settings)]
    quantities: dict[str, type] = dict.fromkeys(numbers, float)
    switches = {key: bool for kind in KINDS.values() for key in kind.switches}
    return {
        "load": _PAPER_KEYS["load"] | dict.fromkeys(BUS_QUANTITIES, float),
        "device": {**quantities, **switches, "ramp_s": float},
        "line": _PAPER_KEYS["line"],
        "scenario": _PAPER_KEYS["scenario"],
    }


def obey(plant: Plant, incoming: Incoming) -> Reply:
    """Carry out a command. The reply says what was done, or why nothing was."""
    keys = site_keys() if plant.network.has_voltages else _PAPER_KEYS
    return answer(incoming, partial(_carry_out, plant), keys=keys, t_s=plant.t_s)


def answer(incoming: Incoming, carry_out: CarryOut, *, keys: dict[str, dict[str, type]], t_s: float) -> Reply:
    """Check a command's form against `keys`, hand it to `carry_out`, and word the reply."""
    label = None
    with suppress(ValueError, TypeError, LookupError, RecursionError):
        label = printable(str(json.loads(incoming.payload[:MAX_COMMAND_BYTES], parse_int=float)["id"])[:64])
    try:
        kind, *names = levels_of(incoming.topic)[1:] or [""]
        if kind not in keys or len(names) != {"line": 2, "scenario": 0}.get(kind, 1):
            raise Refused(f"unknown command; the commands are {_SITE_USAGE if 'device' in keys else _USAGE}")
        if incoming.retained:
            raise Refused("a retained command is a leftover from before this plant connected")
        fields = _read(kind, incoming.payload)
        fields.pop("id", None)
        _check(kind, fields, keys[kind])
        reason = carry_out(kind, names, fields)
        done = fields
    except EvengridError as refusal:
        reason = str(refusal)
        done = None
    return Reply(
        accepted=done is not None,
        topic=incoming.topic[:300],
        reason=reason,
        t_s=round(t_s, 6),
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


def _check(kind: str, fields: dict[str, Any], known: dict[str, type]) -> None:
    for key, value in fields.items():
        if key not in known:
            raise Refused(f"unknown key {key[:60]!r}{suggestion(key, known) or f'; send {_EXAMPLES[kind]}'}")
        if not isinstance(value, known[key]):
            raise Refused(f"{key} must be {'a number' if known[key] is float else 'true or false'}")
    if not fields.keys() - {"ramp_s"} or fields.get("replay") is False:
        raise Refused(f"nothing to do; send {_EXAMPLES[kind]}")


def _check_phases(site: Site, event: Event) -> None:
    """Refuse a load or a car that the site's file could not have either, for want of a phase or neutral."""
    try:
        check_phases(site.model_copy(update={"scenario": Scenario(events=(event,))}))
    except GridError as error:
        raise Refused(error.cause) from None


def _carry_out(plant: Plant, kind: str, names: list[str], fields: dict[str, Any]) -> str:
    equipment = plant.equipment
    if kind == "scenario":
        return plant.replay()
    if kind == "line":
        equipment.line(*names)
        return plant.perform(build_part(Event, {"at_s": 0, "line": names, **fields}))
    if kind != "device":
        equipment.bus(names[0], with_supplier=kind == "supplier")
    event = build_part(Event, {"at_s": 0, "device" if kind == "device" else "bus": names[0], **fields})
    equipment.check(event)
    if (event.bus or event.car_phases) and plant.network.is_unbalanced:
        _check_phases(cast(Site, plant.grid), event)
    if event.min_kw is not None or event.max_kw is not None:
        before_kw = Span(
            low=equipment.value(event.target, "min_kw"), high=equipment.value(event.target, "max_kw")
        )
        after_kw = event.limits_after(before_kw)
        if after_kw.low > after_kw.high:
            raise Refused(f"min_kw ({after_kw.low:g}) would be above max_kw ({after_kw.high:g}); send both")
    return plant.perform(event)
