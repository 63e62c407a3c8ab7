"""Which of the plant's commands real devices take from an outside program, and for how long."""

from typing import Any, cast

from evengrid_broker.protocol.telemetry import LONGEST_OVERRIDE_S, Override, OverrideKey
from evengrid_gateway.point_map import point_map_of
from evengrid_grid.devices.battery import Battery
from evengrid_grid.devices.charger import Charger
from evengrid_grid.devices.kind import DevicePart
from evengrid_grid.errors import suggestion
from evengrid_grid.network import Network
from evengrid_grid.schema.building import build_part
from evengrid_grid.schema.scenario import Event
from evengrid_plant.equipment import Refused

DEFAULT_FOR_S = 900.0
_KEYS = {"grid": ("max_import_kw", "max_export_kw"), "battery": ("schedule_kw", "scheduled")}
_SESSION_KEYS = ("kwh", "stay_h")
_ONLY = (
    "these are real devices, which take only the mains' max_import_kw and max_export_kw, "
    "a battery's schedule_kw or scheduled, and the kwh and stay_h of a car that is plugged in"
)


def overrides_from(network: Network, kind: str, names: list[str], fields: dict[str, Any]) -> list[Override]:
    """Returns what a well-formed command asks for. Raises `EvengridError` if it cannot be carried out."""
    if kind != "device":
        raise Refused(_ONLY)
    parts = {part.id: part for part in network.devices}
    part = parts.get(names[0])
    if not part:
        raise Refused(f"there is no device {names[0][:60]!r}{suggestion(names[0], parts)}")
    values = dict(fields)
    if values.pop("ramp_s", 0):
        raise Refused("real devices take no ramp_s")
    if isinstance(part, Charger):
        return _session_overrides(part, values)
    for_s = values.pop("for_s", DEFAULT_FOR_S)
    if not 0 < for_s <= LONGEST_OVERRIDE_S:
        raise Refused(f"for_s must be above 0 and at most {LONGEST_OVERRIDE_S}, a day, not {for_s:g}")
    if not values or values.keys() - set(_KEYS.get(part.role, ())):
        raise Refused(_ONLY)
    event = build_part(Event, {"at_s": 0, "device": part.id, **values})
    if isinstance(part, Battery):
        _check_schedule(part, event.schedule_kw)
        values = {"schedule_kw": event.schedule_kw}
    return [
        Override(device=part.id, key=cast(OverrideKey, key), value=value, left_s=for_s)
        for key, value in values.items()
    ]


def _session_overrides(charger: Charger, values: dict[str, Any]) -> list[Override]:
    """They hold until the car leaves. That of `stay_h` runs out at its departure, which it so passes on."""
    if not values or values.keys() - set(_SESSION_KEYS):
        raise Refused(_ONLY)
    event = build_part(Event, {"at_s": 0, "device": charger.id, **values})
    if 3600 * (event.stay_h or 0.0) > LONGEST_OVERRIDE_S:
        raise Refused(f"a real car's stay_h is at most {LONGEST_OVERRIDE_S / 3600:g}, not {event.stay_h:g}")
    if fault := charger.energy_fault(event.kwh or 0.0, stay_h=event.stay_h or charger.default_stay_h):
        raise Refused(fault)
    return [
        Override(
            device=charger.id,
            key=cast(OverrideKey, key),
            value=value,
            left_s=3600 * value if key == "stay_h" else LONGEST_OVERRIDE_S,
        )
        for key, value in values.items()
    ]


def _check_schedule(battery: Battery, schedule_kw: float | None) -> None:
    if not _is_writable(battery):
        raise Refused(f"{battery.id} is not written: the site's file gives no way to set it")
    if schedule_kw is not None and not battery.min_kw <= schedule_kw <= battery.max_kw:
        limits = f"{battery.min_kw:g} to {battery.max_kw:g}"
        raise Refused(f"schedule_kw ({schedule_kw:g}) is outside min_kw to max_kw ({limits})")


def _is_writable(part: DevicePart) -> bool:
    point_map = point_map_of(part)
    return bool(point_map and point_map.writer)
