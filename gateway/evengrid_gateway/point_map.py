"""Point maps: through which of its entries each device or line is read and written, and whether they suit it.

The file's schema takes any mapping as an entry. Only the commands that use devices check it, by this module.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, Literal, NamedTuple

from evengrid_gateway.entries import (
    ENTRY_KINDS,
    AnyEntry,
    ModbusEntry,
    OcppEntry,
    RegisterEntry,
    SunSpecEntry,
    TopicEntry,
)
from evengrid_gateway.templates import with_template
from evengrid_grid.devices.charger import Charger
from evengrid_grid.devices.flexible_load import FlexibleLoad
from evengrid_grid.devices.kind import DevicePart
from evengrid_grid.errors import GridError, KeyPath
from evengrid_grid.schema.building import build_part
from evengrid_grid.schema.lines import SiteLine
from evengrid_grid.schema.parts import Line
from evengrid_grid.state import Role

WiredPart = DevicePart | SiteLine
UNWIRED = {kind.key: None for kind in ENTRY_KINDS if kind is not OcppEntry}
"""An update for a line, or a device that is no charger, that removes all its entries."""
INVERTER_ROLES = ("pv", "battery", "generator")
_SUITED_ROLES = {
    "limit_kw": ("load", "pv"),
    "setpoint_kw": ("battery", "generator"),
    "discharge_kw": ("battery",),
}


class PointMap(NamedTuple):
    """The entry through which a part is read, and the one, often the same, through which it is written."""

    reader: AnyEntry
    writer: AnyEntry | None

    @property
    def entries(self) -> list[AnyEntry]:
        return [self.reader, self.writer] if self.writer and self.writer is not self.reader else [self.reader]

    @property
    def modbus_entries(self) -> list[ModbusEntry]:
        return [each for each in self.entries if isinstance(each, ModbusEntry)]

    @property
    def timeout_s(self) -> float:
        return max((each.timeout_s for each in self.entries if not isinstance(each, TopicEntry)), default=0.0)

    @property
    def topic_entries(self) -> list[TopicEntry]:
        return [each for each in self.entries if isinstance(each, TopicEntry)]


def name_of(part: WiredPart) -> str:
    return part.name if isinstance(part, SiteLine) else part.id


def role_or_line(part: WiredPart) -> Role | Literal["line"]:
    return "line" if isinstance(part, SiteLine) else part.role


def owner_of(part: DevicePart | Line | SiteLine, uplinks: Mapping[str, str | None]) -> str:
    """Returns the bus whose gateway reads a part. For a line, that is its end further from the mains."""
    if isinstance(part, DevicePart):
        return part.bus
    return part.from_bus if uplinks[part.from_bus] == part.to_bus else part.to_bus


def point_map_of(part: WiredPart) -> PointMap | None:
    """Returns None for a part without entries. Raises `GridError` with the key path within the part."""
    entries = list(_entries_of(part))
    if not entries:
        return None
    if isinstance(entries[0], OcppEntry):
        return PointMap(reader=entries[0], writer=None if entries[0].control else entries[0])
    maps = [each for each in entries if isinstance(each, RegisterEntry | TopicEntry)]
    readers: list[AnyEntry] = [each for each in entries if isinstance(each, SunSpecEntry)]
    readers += [each for each in maps if each.p_kw]
    writers: list[AnyEntry] = [each for each in maps if each.settings]
    if not readers:
        raise GridError(
            "nothing reads its power; add p_kw, or a sunspec entry for a meter", (entries[0].key,)
        )
    for verb, found in (("read", readers), ("write", writers)):
        if len(found) > 1:
            raise GridError(f"both {found[0].key} and {found[1].key} {verb} it; keep one", (found[1].key,))
    reader = readers[0]
    is_inverter = role_or_line(part) in INVERTER_ROLES
    if is_inverter and isinstance(reader, SunSpecEntry) and reader.control != "none" and not reader.meter:
        writers.append(reader)
    return PointMap(reader=reader, writer=writers[0] if writers else None)


def modbus_entries_of(part: WiredPart) -> list[ModbusEntry]:
    point_map = point_map_of(part)
    return point_map.modbus_entries if point_map else []


def ocpp_entries_of(devices: Iterable[DevicePart]) -> list[OcppEntry]:
    point_maps = filter(None, map(point_map_of, devices))
    return [each.reader for each in point_maps if isinstance(each.reader, OcppEntry)]


def ocpp_ids_of(devices: Iterable[DevicePart]) -> list[str]:
    return list(dict.fromkeys(each.id for each in ocpp_entries_of(devices)))


def _entries_of(part: WiredPart) -> Iterator[AnyEntry]:
    for kind in ENTRY_KINDS:
        given = getattr(part, kind.key, None)
        if given is not None:
            try:
                entry = _register_entry(given, part) if kind is RegisterEntry else build_part(kind, given)
                _check_suits_part(entry, part)
            except GridError as error:
                raise GridError(error.cause, (kind.key, *error.path)) from None
            yield entry


def _register_entry(given: dict[str, Any], part: WiredPart) -> RegisterEntry:
    entry = build_part(RegisterEntry, with_template(given))
    size_kva = 0.0 if isinstance(part, SiteLine) else part.size_kva
    if not (entry.rated_kw or size_kva) and any(each.unit == "percent" for each in entry.p_kw):
        raise GridError("a power in percent needs the entry's rated_kw", ("p_kw",))
    return entry.in_kw(size_kva)


def _check_suits_part(entry: AnyEntry, part: WiredPart) -> None:
    if not isinstance(part, SiteLine) and entry.at:
        raise GridError("is for a line's meter; a device is at its bus", ("at",))
    if isinstance(part, SiteLine) and entry.at not in (None, part.from_bus, part.to_bus):
        raise GridError(f"must be {part.from_bus!r} or {part.to_bus!r}, not {entry.at!r}", ("at",))
    if isinstance(part, Charger) and not isinstance(entry, OcppEntry):
        raise GridError("only OCPP tells of a charger's sessions; give it `ocpp`, or make it a `load`")
    if isinstance(entry, SunSpecEntry | OcppEntry):
        return
    for key in entry.settings.keys() & _SUITED_ROLES:
        if role_or_line(part) not in _SUITED_ROLES[key]:
            raise GridError(f"{key} is for the kind {' or '.join(_SUITED_ROLES[key])}", (key,))
    if entry.limit_kw and isinstance(part, FlexibleLoad) and not part.rated_kw:
        raise GridError("needs the load's rated_kw, which is sent while it is not dimmed", ("limit_kw",))


def check_entries(
    lines: Sequence[SiteLine], devices: Sequence[DevicePart], *, fallback_after_s: float
) -> None:
    """Checks each part's entries, and that no two parts share an address. Raises `GridError`."""
    users: dict[tuple[object, ...], str] = {}
    by_socket: dict[str, ModbusEntry] = {}
    parts: list[tuple[KeyPath, WiredPart]] = [(("lines", k), line) for k, line in enumerate(lines)]
    parts += [(("devices", n), device) for n, device in enumerate(devices)]
    for path, part in parts:
        try:
            point_map = point_map_of(part)
        except GridError as error:
            raise GridError(error.cause, (*path, *error.path)) from None
        if not point_map:
            continue
        writer = point_map.writer
        if writer and not isinstance(writer, OcppEntry) and writer.write_every_s > fallback_after_s / 3:
            cause = (
                f"{writer.write_every_s:g} s is too seldom for a revert timer of {fallback_after_s:g} s; "
                f"set control.fallback_after_s to {3 * writer.write_every_s:g} or more"
            )
            raise GridError(cause, (*path, writer.key, "write_every_s"))
        for wired in point_map.modbus_entries:
            first = by_socket.setdefault(wired.socket, wired).line_settings
            if key := next((key for key, value in wired.line_settings.items() if value != first[key]), None):
                cause = f"another entry has {first[key]} for {wired.socket}, and they share one connection"
                raise GridError(cause, (*path, wired.key, key))
        if isinstance(part, DevicePart) and _is_battery_of_hybrid(part, devices):
            continue  # its address is its PV's
        for entry in point_map.entries:
            if (identity := _identity(entry, part)) and identity in users:
                own = "id or connector" if isinstance(entry, OcppEntry) else "unit, meter or limit"
                cause = f"{entry.where} is already {users[identity]}; give each its own {own}"
                raise GridError(cause, (*path, entry.key))
            users[identity] = name_of(part)


def _is_battery_of_hybrid(part: DevicePart, devices: Sequence[DevicePart]) -> bool:
    pv = hybrid_partner(part, devices) if part.role == "battery" else None
    return bool(pv and hybrid_partner(pv, devices) is part)


def hybrid_partner(part: DevicePart, devices: Sequence[DevicePart]) -> DevicePart | None:
    """Returns the battery at this PV's bus that has the same SunSpec inverter, or the PV of this battery."""

    def inverter_of(device: DevicePart) -> str | None:
        try:
            point_map = point_map_of(device)
        except GridError:
            return None  # `check_entries` reports it, under that device's own key path
        entry = point_map.reader if point_map else None
        return entry.where if isinstance(entry, SunSpecEntry) and not entry.meter else None

    others = [
        each for each in devices if each.bus == part.bus and {each.role, part.role} == {"pv", "battery"}
    ]
    where = inverter_of(part) if others else None
    return next((each for each in others if where and inverter_of(each) == where), None)


def _identity(entry: AnyEntry, part: WiredPart) -> tuple[object, ...]:
    """Returns a key that no two parts may share, or (). The mains and its only line may share a meter."""
    if isinstance(entry, SunSpecEntry):
        role = role_or_line(part)
        is_meter = entry.meter or role in ("line", "load")
        model = ("line meter" if role == "line" else "meter", entry.meter or 1) if is_meter else "inverter"
        return () if role == "grid" else (entry.where, model)
    if isinstance(entry, OcppEntry):
        return (entry.where,)
    if isinstance(entry, RegisterEntry):
        power = entry.limit_kw or entry.setpoint_kw or entry.discharge_kw
        return (entry.where, power.address) if power else ()
    return (entry.broker, entry.limit_kw.topic, entry.limit_kw.key) if entry.limit_kw else ()
