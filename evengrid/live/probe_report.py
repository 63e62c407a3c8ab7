"""What `evengrid probe` has found, for people and for programs."""

import json
import math
from collections.abc import Iterator
from typing import Any

from evengrid_gateway.control_points import ControlPoint
from evengrid_gateway.point_map import SunSpecEntry
from evengrid_gateway.sunspec.adapter import ModelReading, ProbeResult
from evengrid_gateway.sunspec.nameplate import SunSpecNameplate
from evengrid_grid.errors import printable

_ACTIONS = {
    "ceiling": "a limit on active power",
    "power": "an active-power set-point",
    "reactive": "reactive power",
}


def probe_data(entry: SunSpecEntry, found: ProbeResult) -> dict[str, Any]:
    plate = found.nameplate
    main = found.inverter or next(iter(found.meters), None)
    return {
        "manufacturer": plate.manufacturer,
        "model": plate.model,
        "version": plate.version,
        "serial": plate.serial,
        "unit": entry.unit,
        "models": [location.model for location in found.locations],
        **_readout_data(main or ModelReading(model=0, missing="it has no inverter or meter model")),
        "soc": found.soc,
        "rated_kw": plate.rated_kw,
        "rated_kva": plate.rated_kva,
        "max_kvar": plate.max_kvar,
        "charge_kw": plate.charge_kw,
        "discharge_kw": plate.discharge_kw,
        "capacity_kwh": plate.capacity_kwh,
        "meters": [{"model": each.model, **_readout_data(each)} for each in found.meters],
        "controls": [
            {
                "action": control_point.action,
                "model": int(control_point.source.removeprefix("model ")),
                "revert_timer": control_point.timer is not None,
                "fallback_value": control_point.has_fallback,
                "set_to": control_point.applied_value,
            }
            for control_point in found.control_points
        ],
        "sunspec": _entry_data(entry),
    }


def _readout_data(readout: ModelReading) -> dict[str, Any]:
    sample = readout.sample
    return {
        "p_kw": round(sample.p_kw, 9) if sample else None,
        "q_kvar": sample.q_kvar if sample else None,
        "currents_a": sample.currents_a if sample else [],
        "voltages_v": [round(1000 * each / math.sqrt(3), 6) for each in sample.voltages_kv] if sample else [],
        "frequency_hz": sample.frequency_hz if sample else None,
        "state": sample.state if sample else None,
        "missing": readout.missing,
    }


def _entry_data(entry: SunSpecEntry) -> dict[str, Any]:
    return {"host": entry.host, "port": entry.port, "unit": entry.unit} | entry.model_dump(
        exclude_defaults=True
    )


def probe_text(entry: SunSpecEntry, found: ProbeResult) -> str:
    plate = found.nameplate
    names = [plate.make or "A device without a name"]
    names += [
        f"{word} {text}" for word, text in (("version", plate.version), ("serial", plate.serial)) if text
    ]
    rows = [("models", ", ".join(str(location.model) for location in found.locations) or "none")]
    if found.inverter:
        rows += [("ratings", _ratings(plate)), ("reading", _reading(found.inverter))]
    if found.soc is not None:
        rows.append(("charge", f"{found.soc:.1%}"))
    rows += [(f"meter {number}", _reading(each)) for number, each in enumerate(found.meters, start=1)]
    if found.inverter:
        controls = [
            text for control_point in found.control_points for text in _control(control_point, found)
        ] or ["none that evengrid can use"]
        rows += [("" if n else "controls", text) for n, text in enumerate(controls)]
    lines = [f"{', '.join(names)}, at {entry.where}", *(f"  {name:<9}{text}" for name, text in rows)]
    return "\n".join(map(printable, [*lines, *_entries(entry, found)]))


def _ratings(plate: SunSpecNameplate) -> str:
    ratings = [
        (plate.rated_kw, "kW"),
        (plate.max_kw if plate.max_kw != plate.rated_kw else None, "kW as it is set up"),
        (plate.rated_kva, "kVA"),
        (plate.max_kvar, "kvar"),
        (plate.charge_kw, "kW charging"),
        (plate.discharge_kw, "kW discharging"),
        (plate.capacity_kwh, "kWh"),
    ]
    return ", ".join(f"{value:g} {unit}" for value, unit in ratings if value) or "not given"


def _reading(readout: ModelReading) -> str:
    if not readout.sample:
        return f"none: {readout.missing} (model {readout.model})"
    data = _readout_data(readout)
    units = {"p_kw": "kW", "q_kvar": "kvar", "voltages_v": "V", "currents_a": "A", "frequency_hz": "Hz"}
    parts = []
    for key, unit in units.items():
        values = data[key] if isinstance(data[key], list | tuple) else [data[key]]
        if values and None not in values:
            parts.append(f"{' / '.join(f'{round(value, 3):.5g}' for value in values)} {unit}")
    return ", ".join(filter(None, [*parts, readout.sample.state])) + f" (model {readout.model})"


def _control(control_point: ControlPoint, found: ProbeResult) -> Iterator[str]:
    safety = "a revert timer, but NO fallback value" if control_point.timer else "NO revert timer"
    yield f"{_ACTIONS[control_point.action]} by {control_point.source}: " + (
        "a revert timer and a fallback value" if control_point.has_fallback else safety
    )
    if (applied_value := control_point.applied_value) is not None:
        sample = found.inverter.sample if found.inverter else None
        is_ignored = (
            control_point.action == "ceiling"
            and sample
            and sample.p_kw > applied_value + 0.05 * control_point.capability.high
        )
        unit = "kvar" if control_point.action == "reactive" else "kW"
        yield f"  now set to {applied_value:.4g} {unit}" + (
            ", which it does not follow" if is_ignored else ""
        )


def _entries(entry: SunSpecEntry, found: ProbeResult) -> Iterator[str]:
    def pasted(**more: object) -> str:
        data = _entry_data(entry) | more
        data["host"] = json.dumps(entry.host) if ":" in entry.host or "." not in entry.host else entry.host
        return "  sunspec: {" + ", ".join(f"{key}: {value}" for key, value in data.items()) + "}"

    if found.inverter:
        yield from ("", "In the site's file, add to the device:", pasted())
    if found.meters:
        yield from ("", "Add to the line that a meter is on:")
        is_plain = len(found.meters) == 1 and not found.inverter
        yield from (pasted() if is_plain else pasted(meter=n + 1) for n in range(len(found.meters)))
        yield "It is taken to sit at the line's `from` end, and to count power towards `to` as positive."
        yield "If not, add `at: BUS` or `invert: true`."
