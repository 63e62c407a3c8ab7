"""What the page is sent once: all that never changes about a network, and the scenario's clock."""

from datetime import UTC
from typing import Any
from zoneinfo import ZoneInfo

from evengrid.dashboard.command_fields import device_fields, load_fields
from evengrid.runs.clock import Clock
from evengrid.views.diagram import diagram_of
from evengrid_grid.controllers import CONTROLLERS
from evengrid_grid.devices.charger import Charger
from evengrid_grid.devices.kind import DevicePart
from evengrid_grid.devices.mains import unlimited_kw
from evengrid_grid.devices.pv import generation_name
from evengrid_grid.limits import ALARMING_FREQUENCY
from evengrid_grid.measures import MEASURES
from evengrid_grid.network import Network
from evengrid_grid.schema.clock_time import is_dated
from evengrid_grid.schema.lines import SiteLine
from evengrid_grid.schema.parts import SiteBus

_UNCONTROLLED = "Nothing controls this site: the agents only watch, and every device does as it wishes."
_OF_THE_PAPER = (
    "This law was made for a model without voltage. It takes the devices of a bus as one supplier, and "
    "moves only their active power."
)


def network_description(network: Network) -> dict[str, Any]:
    diagram = diagram_of(network)
    generation = generation_name(network.devices, is_first_word=True)
    return {
        "format": network.grid.format,
        "name": network.name,
        "has_voltages": network.has_voltages,
        "is_unbalanced": network.is_unbalanced,
        "load_fields": load_fields(network),
        "law": network.control.law,
        "laws": {name: _law_description(network, name) for name in CONTROLLERS},
        "limit": network.control.limit,
        "frequency_hz": network.frequency_hz,
        "alarming_offset_hz": ALARMING_FREQUENCY * network.frequency_hz,
        "has_scenario": not network.scenario.is_empty,
        **network.unknowns.as_json(),
        "generation": generation_name(network.devices),
        "measures": [
            {key: getattr(measure, key) for key in ("key", "unit", "description", "digits", "limit")}
            | {"label": measure.label.replace("PV", generation)}
            for measure in MEASURES
        ],
        "suppliers": list(network.suppliers),
        "buses": [_bus(network, bus) | {"place": place} for bus, place in enumerate(diagram.buses)],
        "lines": [_line(network, line) for line in range(len(network.lines))],
        "devices": [
            _device(network, device) | {"place": place}
            for device, place in zip(network.devices, diagram.devices, strict=True)
        ],
    }


def clock_description(clock: Clock) -> dict[str, Any] | None:
    """The scenario's clock, or None if the page shows seconds.

    `origin_s` is its start, from 1970: in UTC if its zone `has_rules` such as summer time, else as it reads.
    """
    if not clock.is_shown:
        return None
    origin = clock.origin
    dated = bool(origin and is_dated(origin))
    if origin and not dated:
        origin = origin.replace(year=1970)
    has_rules = bool(origin and isinstance(origin.tzinfo, ZoneInfo))
    if origin and not has_rules:
        origin = origin.replace(tzinfo=UTC)
    return {
        "origin_s": origin.timestamp() if origin else None,
        "zone": clock.zone,
        "has_rules": has_rules,
        "dated": dated,
        "speed_up": clock.speed_up,
        "starts_s": clock.starts_s,
    }


def unlimited_from_kw(network: Network, device: DevicePart) -> float | None:
    """The size from which a mains connection's limit is the plant's stand-in for none. None for others."""
    if device.role != "grid":
        return None
    lines = zip(network.lines, network.capacities_kw, strict=True)
    lines_kva = sum(kva for line, kva in lines if device.bus in (line.from_bus, line.to_bus))
    return 0.999 * unlimited_kw(lines_kva)


def _law_description(network: Network, name: str) -> str:
    controller = CONTROLLERS[name]
    if not network.has_voltages or 1 not in controller.formats:
        return controller.description
    return _UNCONTROLLED if name == "none" else f"{controller.description} {_OF_THE_PAPER}"


def _bus(network: Network, index: int) -> dict[str, Any]:
    bus = network.buses[index]
    supplier = network.suppliers.get(index)
    described = {"id": bus.id, "load_kw": bus.load_kw, "schedule_kw": supplier.p_kw if supplier else None}
    if not isinstance(bus, SiteBus):
        return described
    return described | {
        "label": bus.label,
        "voltage_kv": network.voltages_kv[index],
        "low_pu": network.bands_pu[index].low,
        "high_pu": network.bands_pu[index].high,
    }


def _line(network: Network, index: int) -> dict[str, Any]:
    line = network.lines[index]
    described = {
        "name": line.name,
        "ends": network.line_ends[index],
        "tie": not line.closed,
        "unrated": line.unrated,
        "capacity_kw": network.capacities_kw[index],
    }
    if not isinstance(line, SiteLine):
        return described
    return described | {
        "label": line.label,
        "transformer": line.is_transformer,
        "capacity_kva": network.circuits[index].capacity_kva,
        "rated_a": network.circuits[index].from_rated_a,
        "neutral_rated_a": network.circuits[index].neutral_rated_a,
        "max_unbalance_kva": network.circuits[index].max_unbalance_kva,
        "build": _construction(line),
    }


def _construction(line: SiteLine) -> str:
    """The cable's or transformer's data, as a drawing would give them."""
    parts = [
        f"{line.parallel} in parallel" if line.parallel > 1 else "",
        line.cable or "",
        f"{line.mm2:g} mm² {line.metal}" if line.mm2 else "",
        f"{line.length_m:g} m" if line.length_m else "",
        f"R {line.r_ohm:.3g} Ω, X {line.x_ohm:.3g} Ω" if line.r_ohm is not None else "",
        f"{line.fuse_a:g} A fuse" if line.fuse_a else "",
        f"vk {line.vk_percent:.3g}%" if line.vk_percent else "",
        f"tap {line.ratio:g}" if line.ratio else "",
        f"tap changer at {line.tap_changer.target_pu:g} pu" if line.tap_changer else "",
    ]
    return ", ".join(filter(None, parts))


def _car_defaults(charger: Charger) -> dict[str, float]:
    """What holds for a new car where nothing is stated, by the keys of the command."""
    return {
        "kwh": charger.default_kwh,
        "stay_h": charger.default_stay_h,
        "car_phases": len(charger.terminals),
        "car_kw": round(charger.rated_kw, 1),
    }


def _device(network: Network, device: DevicePart) -> dict[str, Any]:
    return {
        "id": device.id,
        "label": device.label,
        "kind": device.kind,
        "role": device.role,
        "fields": device_fields(device),
        "bus": network.bus_index[device.bus],
        "size_kva": device.size_kva,
        "can_form": device.can_form,
        "capacity_kwh": getattr(device, "capacity_kwh", None),
        "unlimited_kw": unlimited_from_kw(network, device),
        "car_defaults": _car_defaults(device) if isinstance(device, Charger) else None,
    }
