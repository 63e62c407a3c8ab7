"""Through which of its entries each device and line is read and written, and what a file may not say."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from evengrid_gateway.entries import (
    ENTRY_KINDS,
    AnyEntry,
    ModbusEntry,
    RegisterEntry,
    SunSpecEntry,
    TopicEntry,
)
from evengrid_grid.devices.parts import FlexibleLoad, SiteDevice
from evengrid_grid.errors import GridError, KeyPath
from evengrid_grid.schema.building import build_part
from evengrid_grid.schema.lines import SiteLine

WiredPart = SiteDevice | SiteLine
UNWIRED = {kind.key: None for kind in ENTRY_KINDS}


class Hookup(NamedTuple):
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
        return max((each.timeout_s for each in self.modbus_entries), default=0.0)

    @property
    def topic_entries(self) -> list[TopicEntry]:
        return [each for each in self.entries if isinstance(each, TopicEntry)]


def name_of(part: WiredPart) -> str:
    return part.name if isinstance(part, SiteLine) else part.id


def owner_of(part: WiredPart, uplinks: Mapping[str, str | None]) -> str:
    """The bus whose gateway reads it. A line's meter is needed most by the bus that hangs on it."""
    if not isinstance(part, SiteLine):
        return part.bus
    return part.from_bus if uplinks[part.from_bus] == part.to_bus else part.to_bus


def hookup_of(part: WiredPart) -> Hookup | None:
    """None if it has no entry. Raises `GridError` with the path within the part."""
    entries = list(_entries_of(part))
    if not entries:
        return None
    readers = [each for each in entries if isinstance(each, SunSpecEntry) or each.p_kw]
    writers: list[AnyEntry] = [
        each for each in entries if not isinstance(each, SunSpecEntry) and each.limit_kw
    ]
    if not readers:
        raise GridError(
            "nothing reads its power; add p_kw, or a sunspec entry for a meter", (entries[0].key,)
        )
    for doing, found in (("read", readers), ("write", writers)):
        if len(found) > 1:
            raise GridError(f"both {found[0].key} and {found[1].key} {doing} it; keep one", (found[1].key,))
    reader = readers[0]
    is_inverter = not isinstance(part, SiteLine) and part.kind in ("pv", "battery", "generator")
    if is_inverter and isinstance(reader, SunSpecEntry) and reader.control != "none" and not reader.meter:
        writers.append(reader)
    return Hookup(reader=reader, writer=writers[0] if writers else None)


def _entries_of(part: WiredPart) -> Iterator[AnyEntry]:
    for kind in ENTRY_KINDS:
        given = getattr(part, kind.key)
        if given is not None:
            try:
                entry = build_part(kind, given)
                _check_fit(entry, part)
            except GridError as error:
                raise GridError(error.cause, (kind.key, *error.path)) from None
            yield entry


def _check_fit(entry: AnyEntry, part: WiredPart) -> None:
    if not isinstance(part, SiteLine) and entry.at:
        raise GridError("is for a line's meter; a device is at its bus", ("at",))
    if isinstance(part, SiteLine) and entry.at not in (None, part.from_bus, part.to_bus):
        raise GridError(f"must be {part.from_bus!r} or {part.to_bus!r}, not {entry.at!r}", ("at",))
    if isinstance(entry, RegisterEntry | TopicEntry) and entry.limit_kw:
        if isinstance(part, SiteLine) or part.kind not in ("load", "pv"):
            raise GridError("is for a flexible load or PV", ("limit_kw",))
        if isinstance(part, FlexibleLoad) and not part.rated_kw:
            raise GridError("needs the load's rated_kw, which is sent while it is not dimmed", ("limit_kw",))


def check_entries(
    lines: Sequence[SiteLine], devices: Sequence[SiteDevice], *, fallback_after_s: float
) -> None:
    """Raises `GridError` with the path within the file."""
    users: dict[tuple[object, ...], str] = {}
    parts: list[tuple[KeyPath, WiredPart]] = [(("lines", k), line) for k, line in enumerate(lines)]
    parts += [(("devices", n), device) for n, device in enumerate(devices)]
    for path, part in parts:
        try:
            hookup = hookup_of(part)
        except GridError as error:
            raise GridError(error.cause, (*path, *error.path)) from None
        if not hookup:
            continue
        writer = hookup.writer
        if writer and writer.write_every_s > fallback_after_s / 3:
            cause = (
                f"{writer.write_every_s:g} s is too seldom for a revert timer of {fallback_after_s:g} s; "
                f"set control.fallback_after_s to {3 * writer.write_every_s:g} or more"
            )
            raise GridError(cause, (*path, writer.key, "write_every_s"))
        for entry in hookup.entries:
            if (identity := _identity(entry, part)) and identity in users:
                cause = f"{entry.where} is already {users[identity]}; give each its own unit, meter or limit"
                raise GridError(cause, (*path, entry.key))
            users[identity] = name_of(part)


def _identity(entry: AnyEntry, part: WiredPart) -> tuple[object, ...]:
    """What two parts cannot share. The mains and its only line may well have one meter."""
    if isinstance(entry, SunSpecEntry):
        kind = "line" if isinstance(part, SiteLine) else part.kind
        is_meter = entry.meter or kind in ("line", "load")
        role = ("line meter" if kind == "line" else "meter", entry.meter or 1) if is_meter else "inverter"
        return () if kind == "grid" else (entry.where, role)
    if isinstance(entry, RegisterEntry):
        return (entry.where, entry.limit_kw.address) if entry.limit_kw else ()
    return (entry.broker, entry.limit_kw.topic, entry.limit_kw.key) if entry.limit_kw else ()
