"""The page's number fields: their words and units, and the checks of what a person has typed into one.

The plant judges every command. These checks come before it, in the words of the field, and catch what the
plant would accept but nobody is likely to mean.
"""

import math
import re
from collections.abc import Mapping, Sequence
from functools import cache
from typing import Any

from msgspec import Struct

from evengrid_grid.devices.kind import DevicePart
from evengrid_grid.fields import KVAR_OF_LOAD, LARGEST, PHASE_LOADS
from evengrid_grid.network import Network
from evengrid_grid.schema.scenario import Event

FAR_BEYOND = 2.0
"""A power of more than this many times a rating is more likely a slip than meant."""
PLAUSIBLE_HOURS = 24.0
"""An energy is held against what the rating delivers in this time."""

_LABELS = {
    "voltage_pu": "Voltage",
    "max_import_kw": "Import limit",
    "max_export_kw": "Export limit",
    "available_kw": "Available",
    "schedule_kw": "Schedule",
    "soc": "Charge",
    "min_kw": "Minimum",
    "max_kw": "Maximum",
    "demand_kw": "Demand",
    "floor_kw": "Floor",
    "deferred_kwh": "Backlog",
    "kwh": "Wants",
    "stay_h": "Leaves in",
    "car_phases": "Phases used",
    "car_kw": "Takes up to",
}
"""The label of each quantity, in the order of a panel. Any other is labelled by the words of its key."""
_SOURCES = {"pv": "Sun", "wind": "Wind", "hydro": "Water"}
_UNITS = {"kw": "kW", "kwh": "kWh", "kva": "kVA", "a": "A", "soc": "%", "phases": ""}
_WITHOUT_FIELD = ("schedule_kvar",)


class CommandField(Struct, frozen=True, kw_only=True):
    key: str
    label: str
    unit: str
    scale: float
    """What the field shows for a value of 1."""

    def text(self, value: float) -> str:
        return f"{value * self.scale:,.10g}{'' if self.unit == '%' else ' '}{self.unit}".rstrip()


class Objection(Struct, frozen=True, kw_only=True):
    """Why a command was not sent."""

    reason: str
    may_confirm: bool = False
    """The command is valid, and is sent if the operator confirms it."""


def field_of(key: str, kind: str = "") -> CommandField:
    """The field of a quantity, at a device of this kind or at a bus."""
    name, _, unit = key.rpartition("_")
    label = _LABELS.get(key) or re.sub(r"\bl(\d)", r"L\1", (name or unit).replace("_", " ").capitalize())
    return CommandField(
        key=key,
        label=_SOURCES.get(kind, label) if key == "available_kw" else label,
        unit=_UNITS.get(unit, unit),
        scale=100.0 if key == "soc" else 1.0,
    )


def device_fields(device: DevicePart) -> list[CommandField]:
    offered = [key for key in (*device.quantities, *device.settings) if key not in _WITHOUT_FIELD]
    return [field_of(key, device.kind) for key in dict.fromkeys([*_LABELS, *offered]) if key in offered]


def load_fields(network: Network) -> list[CommandField]:
    """The fields of a bus's load: those in kW, and then on a site those in kvar."""
    keys = list(KVAR_OF_LOAD) if network.is_unbalanced else list(KVAR_OF_LOAD)[:1]
    return [field_of(key) for key in (*keys, *(KVAR_OF_LOAD[key] for key in keys if network.has_voltages))]


def in_words_of_fields(reason: str) -> str:
    """The plant's reason for a refusal, with the fields' labels in place of the command's keys."""
    for key in ("min_kw", "max_kw"):
        reason = re.sub(rf"\b{key} \(([^)]*)\)", rf"the {_LABELS[key].lower()} of \1 kW", reason)
    key, _, cause = reason.partition(": ")
    if key in _LABELS:
        reason = f"\u201c{_LABELS[key]}\u201d {cause}"
    return reason.replace("; send both", "; change the other first").replace(" with plugged: true", " first")


def objection_to(
    network: Network, levels: Sequence[str], values: Mapping[str, Any], *, is_confirmed: bool
) -> Objection | None:
    """What speaks against sending a command to a bus or a device. An unknown one is left to the plant."""
    if len(levels) != 2:
        return None
    kind, name = levels
    device = next((each for each in network.devices if each.id == name and kind == "device"), None)
    bus = network.bus_index.get(device.bus if device else name)
    for key, value in values.items():
        if bus is None or type(value) not in (int, float):
            continue
        field = field_of(key, device.kind if device else "")
        if reason := _out_of_range(field, value):
            return Objection(reason=reason)
        if not is_confirmed and (reason := _far_beyond(network, field, value, bus=bus, device=device)):
            return Objection(reason=reason, may_confirm=True)
    return None


@cache
def _schemas() -> dict[str, dict[str, Any]]:
    """The JSON schema of each key of an event, which holds the range that the plant accepts."""
    properties = Event.model_json_schema()["properties"]
    return {key: schema.get("anyOf", [schema])[0] for key, schema in properties.items()}


def _out_of_range(field: CommandField, value: float) -> str | None:
    schema = _schemas().get(field.key, {})
    least = schema.get("minimum", -LARGEST)
    most = schema.get("maximum", LARGEST)
    if least <= value <= most:
        return None
    allowed = f"at least {field.text(least)}" if value < least else f"at most {field.text(most)}"
    if max(-least, most) < LARGEST:
        allowed = f"from {field.text(least)} to {field.text(most)}"
    return f"\u201c{field.label}\u201d must be {allowed}"


def _far_beyond(
    network: Network, field: CommandField, value: float, *, bus: int, device: DevicePart | None
) -> str | None:
    if field.unit not in ("kW", "kvar", "kWh"):
        return None
    unit = "kVA" if network.has_voltages else "kW"
    if device and (rated_kva := getattr(device, "rated_kva", None) or getattr(device, "rated_kw", None)):
        rating = f"the {rated_kva:,g} {unit} of {device.id}"
    else:
        rated_kva = _bus_rating_kva(network, bus) / (3 if field.key in PHASE_LOADS else 1)
        where = f"{'one phase of ' * (field.key in PHASE_LOADS)}{network.bus_ids[bus]}"
        rating = f"the {rated_kva:,.0f} {unit} that can reach {where}"
    is_energy = field.unit == "kWh"
    if abs(value) <= (PLAUSIBLE_HOURS if is_energy else FAR_BEYOND) * rated_kva:
        return None
    return f"{field.text(value)} is {'more than a day at' if is_energy else 'far beyond'} {rating}"


def _bus_rating_kva(network: Network, bus: int) -> float:
    """What a bus's lines and its own sources can bring to it. A bus with neither has no limit."""
    lines = zip(network.line_ends, network.capacities_kw, strict=True)
    devices = zip(network.device_buses, network.devices, strict=True)
    supplier = network.suppliers.get(bus)
    total_kva = sum(kva for ends, kva in lines if bus in ends) + (max(supplier.max_kw, 0) if supplier else 0)
    total_kva += sum(each.size_kva for at, each in devices if at == bus and each.role != "load")
    return total_kva or math.inf
