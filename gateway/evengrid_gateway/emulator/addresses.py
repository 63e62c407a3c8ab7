"""A copy of a site whose devices and meters are the emulator's, on loopback."""

import re
from collections import defaultdict
from collections.abc import Callable
from typing import Any

from evengrid_broker.client.endpoint import LOOPBACK
from evengrid_gateway.config import stated_loads
from evengrid_gateway.entries import ModbusEntry
from evengrid_gateway.point_map import UNWIRED, WiredPart, modbus_entries_of, ocpp_ids_of, point_map_of
from evengrid_grid.devices.charger import Charger
from evengrid_grid.devices.flexible_load import FlexibleLoad
from evengrid_grid.devices.kind import DevicePart
from evengrid_grid.schema.lines import SiteLine
from evengrid_grid.schema.scenario import Target
from evengrid_grid.schema.site import Site

CHARGER = {
    "p_kw": {"address": 0, "type": "int32", "scale": 0.001},
    "limit_kw": {"address": 10, "type": "uint32", "scale": 0.001},
    "fallback_kw": {"address": 12, "type": "uint32", "scale": 0.001},
    "revert_s": {"address": 14, "type": "uint16"},
}
"""A flexible load's registers, unless its file names others."""
SERIAL_KEYS = ("serial", "baud", "parity", "stop_bits")


def is_on_loopback(site: Site) -> bool:
    """Whether the site has addresses, and those of Modbus are on loopback, so that it is served as it is."""
    hosts = {entry.host for part in (*site.lines, *site.devices) for entry in modbus_entries_of(part)}
    return bool(hosts or ocpp_ids_of(site.devices)) and hosts <= {LOOPBACK, "localhost"}


def on_loopback(site: Site, next_port: Callable[[], int]) -> Site:
    """Moves each host to a loopback port of its own. A site without addresses gets one for every part."""
    has_no_address = not any(map(point_map_of, (*site.lines, *site.devices)))
    ports: dict[str, int] = defaultdict(next_port)

    def changes(part: WiredPart) -> dict[str, Any]:
        point_map = point_map_of(part)
        if isinstance(part, Charger):
            return {"ocpp": _ocpp_id(part, site)} if has_no_address else {}
        if point_map and not point_map.topic_entries:
            return {
                entry.key: _moved(getattr(part, entry.key), entry, ports)
                for entry in point_map.modbus_entries
            }
        is_wanted = (
            part.closed if isinstance(part, SiteLine) else part.role != "grid" or _needs_meter(site, part)
        )
        if not (point_map or (has_no_address and is_wanted)):
            return {}
        if not isinstance(part, FlexibleLoad):
            return UNWIRED | {"sunspec": f"{LOOPBACK}:{next_port()}"}
        registers = {"host": LOOPBACK, "port": next_port(), **CHARGER}
        return UNWIRED | {"modbus": registers, "rated_kw": part.rated_kw or _highest_demand_kw(site, part)}

    devices = tuple(part.model_copy(update=changes(part)) for part in site.devices)
    lines = tuple(part.model_copy(update=changes(part)) for part in site.lines)
    return site.model_copy(update={"devices": devices, "lines": lines})


def _ocpp_id(charger: Charger, site: Site) -> str:
    is_plain = re.fullmatch(r"[A-Za-z0-9][\w.-]{0,47}", charger.id, re.ASCII)
    return charger.id if is_plain else f"_charger-{site.devices.index(charger)}"


def _needs_meter(site: Site, mains: DevicePart) -> bool:
    """The mains' power follows from its lines, unless its bus has a load."""
    bus = next(each for each in site.buses if each.id == mains.bus)
    has_limit = bool(mains.stated_values().keys() & {"max_import_kw", "max_export_kw"})
    return has_limit and any(map(any, stated_loads(site, bus).values()))


def _moved(given: dict[str, Any] | str, entry: ModbusEntry, ports: dict[str, int]) -> dict[str, Any]:
    """Returns an entry's keys with a loopback address. A serial port becomes RTU over TCP."""
    keys = {} if isinstance(given, str) else given
    keys = {key: value for key, value in keys.items() if key not in SERIAL_KEYS}
    return (
        keys | {"host": LOOPBACK, "port": ports[entry.socket]} | ({"framing": "rtu"} if entry.serial else {})
    )


def _highest_demand_kw(site: Site, load: FlexibleLoad) -> float:
    target = Target(device=load.id)
    scenario = site.scenario
    demands_kw = [each.demand_kw or 0.0 for each in scenario.events if each.target == target]
    demands_kw += [
        max(each.values_kw)
        for each in scenario.profiles
        if (each.target, each.quantity) == (target, "demand_kw")
    ]
    return max(load.demand_kw, load.floor_kw, *demands_kw) or 1.0
