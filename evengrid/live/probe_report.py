"""The result of `evengrid probe`, as text and as JSON."""

import math
from collections.abc import Iterator
from typing import Any

import yaml

from evengrid_gateway.commands import standing_percent
from evengrid_gateway.control_points import ControlPoint
from evengrid_gateway.entries import RegisterEntry, SunSpecEntry
from evengrid_gateway.readings import RawReading
from evengrid_gateway.sunspec.makes import make_of
from evengrid_gateway.sunspec.measurements import live_phases
from evengrid_gateway.sunspec.nameplate import SunSpecNameplate
from evengrid_gateway.sunspec.probe import ModelReading, ProbeResult
from evengrid_grid.errors import printable
from evengrid_grid.phases import PHASES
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
        "sunspec": _entry_data(entry) | _found_keys(found, main),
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
    address = {"host": entry.host, "port": entry.port} if entry.host else {"serial": entry.serial}
    return address | {"unit": entry.unit} | entry.model_dump(exclude_defaults=True)


def _phase_keys(phases: list[int] | None) -> dict[str, Any]:
    if not phases:
        return {}
    return {"phases": len(phases) if phases[-1] < len(phases) else [PHASES[n] for n in phases]}


def _found_keys(found: ProbeResult, reading: ModelReading | None) -> dict[str, Any]:
    """Returns the keys that an entry needs for what was found of the inverter or of one meter."""
    keys = _phase_keys(reading.phases if reading else None)
    limit = next((each for each in found.control_points if each.action == "ceiling"), None)
    if not (limit and reading and reading is found.inverter) or limit.value.is_write_only:
        return keys
    percent = standing_percent(limit, p_kw=reading.sample.p_kw if reading.sample else 0.0)
    # Without a fallback value, a limit that the gateway has left would later pass for a standing one.
    return keys | ({"most_percent": percent or 100} if percent or not limit.fallback else {})


def _entry_text(key: str, data: dict[str, Any]) -> str:
    return (
        f"  {key}: " + yaml.safe_dump(data, default_flow_style=True, sort_keys=False, width=math.inf).strip()
    )


def template_data(entry: RegisterEntry, keys: dict[str, Any], sample: RawReading) -> dict[str, Any]:
    """`keys` are those that were given on the command line."""
    phases = _phase_keys(live_phases(sample.voltages_kv))
    reading = _reading_data(ModelReading(model=0, sample=sample))
    return {"title": entry.title, "unit": entry.unit, **reading, "soc": sample.soc, "modbus": keys | phases}


def template_text(entry: RegisterEntry, keys: dict[str, Any], sample: RawReading) -> str:
    rows = [("reading", _sample_text(sample)), ("note", entry.note)]
    rows += [("charge", f"{sample.soc:.1%}")] if sample.soc is not None else []
    lines = [
        f"{entry.title or 'A device'}, at {entry.where}",
        *(f"  {name:<9}{text}" for name, text in rows if text),
    ]
    lines += ["", "In the site's file, add to the device, or to the line that a meter is on:"]
    return "\n".join(
        map(printable, [*lines, _entry_text("modbus", template_data(entry, keys, sample)["modbus"])])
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
    return f"{_sample_text(reading.sample)} (model {reading.model})"


def _sample_text(sample: RawReading) -> str:
    data = _reading_data(ModelReading(model=0, sample=sample))
    units = {"p_kw": "kW", "q_kvar": "kvar", "voltages_v": "V", "currents_a": "A", "frequency_hz": "Hz"}
    parts = []
    for key, unit in units.items():
        values = data[key] if isinstance(data[key], list | tuple) else [data[key]]
        if values and None not in values:
            parts.append(f"{' / '.join(f'{round(value, 3):.5g}' for value in values)} {unit}")
    return ", ".join(filter(None, [*parts, sample.state]))


def _control_lines(control: ControlPoint, found: ProbeResult) -> Iterator[str]:
    safety = "a revert timer, but NO fallback value" if control.timer else "NO revert timer"
    yield f"{_ACTIONS[control.action]} by {control.source}: " + (
        "a revert timer and a fallback value" if control.has_fallback else safety
    )
    if control.value.is_write_only:
        yield "  on this make it is write-only, so only the power tells what is in force"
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
    def entry_text(reading: ModelReading, **more: object) -> str:
        return _entry_text("sunspec", _entry_data(entry) | more | _found_keys(found, reading))

    if found.inverter:
        yield from ("", "In the site's file, add to the device:", entry_text(found.inverter))
        if not found.control_points and (template := make_of(found.nameplate.manufacturer).limit_template):
            yield _entry_text("modbus", _entry_data(entry) | {"template": template})
    if found.meters:
        yield from ("", "Add to the line that a meter is on:")
        is_only_meter = len(found.meters) == 1 and not found.inverter
        for number, meter in enumerate(found.meters, start=1):
            yield entry_text(meter) if is_only_meter else entry_text(meter, meter=number)
        yield "It is taken to sit at the line's `from` end, and to count power towards `to` as positive."
        yield "If not, add `at: BUS` or `invert: true`."
