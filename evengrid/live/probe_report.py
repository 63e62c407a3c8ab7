"""The result of `evengrid probe`, as text and as JSON."""

import json
from collections.abc import Iterator
from typing import Any

from evengrid_gateway.control_points import ControlPoint
from evengrid_gateway.point_map import SunSpecEntry
from evengrid_gateway.sunspec.adapter import ModelReading, ProbeResult
from evengrid_gateway.sunspec.nameplate import SunSpecNameplate
from evengrid_grid.errors import printable
from evengrid_grid.schema.circuit import ROOT_3

_ACTIONS = {
    "ceiling": "a limit on active power",
    "power": "an active-power set-point",
    "reactive": "reactive power",
}


def probe_data(entry: SunSpecEntry, found: ProbeResult) -> dict[str, Any]:
    nameplate = found.nameplate
    main = found.inverter or next(iter(found.meters), None)
    return {
        "manufacturer": nameplate.manufacturer,
        "model": nameplate.model,
        "version": nameplate.version,
        "serial": nameplate.serial,
        "unit": entry.unit,
        "models": [location.model for location in found.locations],
        **_reading_data(main or ModelReading(model=0, missing="it has no inverter or meter model")),
        "soc": found.soc,
        "rated_kw": nameplate.rated_kw,
        "rated_kva": nameplate.rated_kva,
        "max_kvar": nameplate.max_kvar,
        "charge_kw": nameplate.charge_kw,
        "discharge_kw": nameplate.discharge_kw,
        "capacity_kwh": nameplate.capacity_kwh,
        "meters": [{"model": each.model, **_reading_data(each)} for each in found.meters],
        "controls": [
            {
                "action": control.action,
                "model": int(control.source.removeprefix("model ")),
                "revert_timer": control.timer is not None,
                "fallback_value": control.has_fallback,
                "set_to": control.applied_value,
            }
            for control in found.control_points
        ],
        "sunspec": _entry_data(entry),
    }


def _reading_data(reading: ModelReading) -> dict[str, Any]:
    sample = reading.sample
    return {
        "p_kw": round(sample.p_kw, 9) if sample else None,
        "q_kvar": sample.q_kvar if sample else None,
        "currents_a": sample.currents_a if sample else [],
        "voltages_v": [round(1000 * each / ROOT_3, 6) for each in sample.voltages_kv] if sample else [],
        "frequency_hz": sample.frequency_hz if sample else None,
        "state": sample.state if sample else None,
        "missing": reading.missing,
    }


def _entry_data(entry: SunSpecEntry) -> dict[str, Any]:
    return {"host": entry.host, "port": entry.port, "unit": entry.unit} | entry.model_dump(
        exclude_defaults=True
    )


def probe_text(entry: SunSpecEntry, found: ProbeResult) -> str:
    nameplate = found.nameplate
    names = [nameplate.make or "A device without a name"]
    names += [
        f"{word} {text}"
        for word, text in (("version", nameplate.version), ("serial", nameplate.serial))
        if text
    ]
    rows = [("models", ", ".join(str(location.model) for location in found.locations) or "none")]
    if found.inverter:
        rows += [("ratings", _ratings(nameplate)), ("reading", _reading_text(found.inverter))]
    if found.soc is not None:
        rows.append(("charge", f"{found.soc:.1%}"))
    rows += [(f"meter {number}", _reading_text(each)) for number, each in enumerate(found.meters, start=1)]
    if found.inverter:
        controls = [text for control in found.control_points for text in _control_lines(control, found)] or [
            "none that evengrid can use"
        ]
        rows += [("" if n else "controls", text) for n, text in enumerate(controls)]
    lines = [f"{', '.join(names)}, at {entry.where}", *(f"  {name:<9}{text}" for name, text in rows)]
    return "\n".join(map(printable, [*lines, *_entry_lines(entry, found)]))


def _ratings(nameplate: SunSpecNameplate) -> str:
    ratings = [
        (nameplate.rated_kw, "kW"),
        (nameplate.max_kw if nameplate.max_kw != nameplate.rated_kw else None, "kW as it is set up"),
        (nameplate.rated_kva, "kVA"),
        (nameplate.max_kvar, "kvar"),
        (nameplate.charge_kw, "kW charging"),
        (nameplate.discharge_kw, "kW discharging"),
        (nameplate.capacity_kwh, "kWh"),
    ]
    return ", ".join(f"{value:g} {unit}" for value, unit in ratings if value) or "not given"


def _reading_text(reading: ModelReading) -> str:
    if not reading.sample:
        return f"none: {reading.missing} (model {reading.model})"
    data = _reading_data(reading)
    units = {"p_kw": "kW", "q_kvar": "kvar", "voltages_v": "V", "currents_a": "A", "frequency_hz": "Hz"}
    parts = []
    for key, unit in units.items():
        values = data[key] if isinstance(data[key], list | tuple) else [data[key]]
        if values and None not in values:
            parts.append(f"{' / '.join(f'{round(value, 3):.5g}' for value in values)} {unit}")
    return ", ".join(filter(None, [*parts, reading.sample.state])) + f" (model {reading.model})"


def _control_lines(control: ControlPoint, found: ProbeResult) -> Iterator[str]:
    safety = "a revert timer, but NO fallback value" if control.timer else "NO revert timer"
    yield f"{_ACTIONS[control.action]} by {control.source}: " + (
        "a revert timer and a fallback value" if control.has_fallback else safety
    )
    if (applied_value := control.applied_value) is not None:
        sample = found.inverter.sample if found.inverter else None
        is_ignored = (
            control.action == "ceiling"
            and sample
            and sample.p_kw > applied_value + 0.05 * control.capability.high
        )
        unit = "kvar" if control.action == "reactive" else "kW"
        yield f"  now set to {applied_value:.4g} {unit}" + (
            ", which it does not follow" if is_ignored else ""
        )


def _entry_lines(entry: SunSpecEntry, found: ProbeResult) -> Iterator[str]:
    def entry_text(**more: object) -> str:
        data = _entry_data(entry) | more
        data["host"] = json.dumps(entry.host) if ":" in entry.host or "." not in entry.host else entry.host
        return "  sunspec: {" + ", ".join(f"{key}: {value}" for key, value in data.items()) + "}"

    if found.inverter:
        yield from ("", "In the site's file, add to the device:", entry_text())
    if found.meters:
        yield from ("", "Add to the line that a meter is on:")
        is_only_meter = len(found.meters) == 1 and not found.inverter
        yield from (
            entry_text() if is_only_meter else entry_text(meter=n + 1) for n in range(len(found.meters))
        )
        yield "It is taken to sit at the line's `from` end, and to count power towards `to` as positive."
        yield "If not, add `at: BUS` or `invert: true`."
