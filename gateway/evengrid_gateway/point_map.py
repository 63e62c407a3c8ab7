"""Point maps: the entries by which a site's file says where each real device or meter is read and written.

The file's schema takes any mapping as an entry. Only the commands that use devices check it, by this module.
"""

import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Annotated, Any, ClassVar, Literal, NamedTuple, Self
from urllib.parse import urlsplit

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from evengrid_broker.client.endpoint import BrokerError, parse_endpoint
from evengrid_broker.protocol.topics import ROOT
from evengrid_gateway.modbus.port import Table
from evengrid_gateway.modbus.registers import NumberType, WordOrder
from evengrid_grid.devices.flexible_load import FlexibleLoad
from evengrid_grid.devices.kind import DevicePart
from evengrid_grid.errors import GridError, KeyPath
from evengrid_grid.fields import Id, NonNegative, Number, Part, Positive
from evengrid_grid.notes import listed
from evengrid_grid.schema.building import build_part
from evengrid_grid.schema.lines import SiteLine
from evengrid_grid.schema.parts import Line
from evengrid_grid.state import Role

MODBUS_PORT = 502
READINGS = ("p_kw", "q_kvar", "current_a", "voltage_v", "soc", "demand_kw")
SETTINGS = ("limit_kw", "fallback_kw", "revert_s")


def split_address(text: str) -> dict[str, Any]:
    """Returns the `host` and `port` of a text like HOST or HOST:PORT. Raises `ValueError`."""
    found = re.fullmatch(r"(?:\[([^\]]+)\]|([^:]+))(?::(\d{1,5}))?", text.strip())
    if not found or not 0 < int(found[3] or MODBUS_PORT) < 2**16:
        raise ValueError(f"must be like 192.168.1.20:502, not {text[:80]!r}")
    return {"host": _a_host(found[1] or found[2]), "port": int(found[3] or MODBUS_PORT)}


def _a_host(text: str) -> str:
    is_name = re.fullmatch(r"[\w-]{1,63}(\.[\w-]{1,63})*\.?", text, re.ASCII)
    if not (is_name or re.fullmatch(r"[0-9A-Fa-f.]*(:[0-9A-Fa-f.]*){2,7}", text)):
        raise ValueError(f"{text[:80]!r} is not a host name or an IP address; a port has its own key")
    return text.lower()


def _not_zero(scale: float) -> float:
    if not scale:
        raise ValueError("cannot be 0")
    return scale


def _a_topic(topic: str) -> str:
    if not topic.isprintable() or re.search(r"[+#]|^[$\s]|\s$|^$", topic):
        raise ValueError(f"{topic[:80]!r} is not a plain topic; it may hold no + or #, nor start with $")
    if topic.split("/")[0] == ROOT:
        raise ValueError(f"topics under {ROOT}/ are the grid's own; choose another")
    return topic


def _a_broker(url: str) -> str:
    try:
        parse_endpoint(url)
    except BrokerError as error:
        raise ValueError(str(error)) from None
    if urlsplit(url if "://" in url else f"mqtt://{url}").password:
        raise ValueError("a site's file is copied to every operator; put the password in EVENGRID_PASSWORD")
    return url


def _as_whole_number(given: object) -> object:
    """Parses an integer that the file's reader has left as text, such as a manual's address 0xF001."""
    if isinstance(given, str) and re.fullmatch(r"0[xX][0-9A-Fa-f]{1,8}|[0-9]{1,9}", given):
        return int(given, 16 if "x" in given.lower() else 10)
    return given


def _as_list(given: object) -> object:
    return given if isinstance(given, list | tuple) else [given]


Scale = Annotated[Number, AfterValidator(_not_zero)]


class Register(Part):
    address: Annotated[int, BeforeValidator(_as_whole_number), Field(ge=0, le=65534)]
    """The register's address on the wire, which counts from 0."""
    type: NumberType
    scale: Scale = 1.0
    """The value of one count, in the unit of the key that names this register."""
    table: Table = "holding"


class Topic(Part):
    topic: Annotated[str, Field(max_length=200), AfterValidator(_a_topic)]
    key: str = ""
    """The path to the number in a JSON payload, with dots between levels. Empty for a bare number."""
    scale: Scale = 1.0
    whole: bool = False
    """Whether the device takes only whole numbers."""

    @model_validator(mode="before")
    @classmethod
    def _from_text(cls, given: object) -> object:
        return {"topic": given} if isinstance(given, str) else given


class AddressEntry(Part):
    key: ClassVar[str]

    at: Id | None = None
    """The bus at whose end of the line a meter sits. By default it is the from-bus."""
    invert: bool = False
    invert_kvar: bool = False
    """Reverses the sign of reactive power alone, in addition to `invert`."""
    write_every_s: Positive = 1.0


class ModbusEntry(AddressEntry):
    host: Annotated[str, Field(max_length=253), AfterValidator(_a_host)]
    port: Annotated[int, Field(ge=1, le=65535)] = MODBUS_PORT
    unit: Annotated[int, Field(ge=0, le=255)] = 1
    timeout_s: Annotated[Positive, Field(le=30)] = 2.0
    connect_wait_s: Annotated[NonNegative, Field(le=30)] = 0.0
    word_order: WordOrder = "high-first"

    @model_validator(mode="before")
    @classmethod
    def _from_text(cls, given: object) -> object:
        return split_address(given) if isinstance(given, str) else given

    @property
    def socket(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    @property
    def where(self) -> str:
        return f"{self.socket} unit {self.unit}"


class SunSpecEntry(ModbusEntry):
    key = "sunspec"

    meter: Annotated[int, Field(ge=1)] | None = None
    """Which of the unit's meters to read, counted from 1. Without it, an inverter's own model is read."""
    phases: Annotated[int, Field(ge=1, le=3)] | None = None
    control: Annotated[Literal[123, 124, 704, "none"] | None, BeforeValidator(_as_whole_number)] = None
    revert: bool = True
    toggle_enable: bool = False
    least_percent: Annotated[NonNegative, Field(le=100)] = 0.0


class _ValueMap(Part):
    """The rules of an entry that names a register or a topic for each value."""

    @property
    def readings(self) -> dict[str, Any]:
        """The registers or topics to read, under those of `READINGS` that the entry has."""
        return {name: getattr(self, name) for name in READINGS if getattr(self, name)}

    @property
    def settings(self) -> dict[str, Any]:
        """The register or topic to write, under those of `SETTINGS` that the entry has."""
        return {name: getattr(self, name) for name in SETTINGS if getattr(self, name)}

    @model_validator(mode="after")
    def _is_complete(self) -> Self:
        readings = list(self.readings)
        settings = list(self.settings)
        if not (readings or settings):
            raise ValueError("it names nothing; give p_kw to read, or limit_kw to write")
        if readings and "p_kw" not in readings:
            raise ValueError(f"{listed(readings)} can only be read together with p_kw")
        if settings and "limit_kw" not in settings:
            raise ValueError(f"{listed(settings)} can only be written together with limit_kw")
        return self


Registers = Annotated[tuple[Register, ...], BeforeValidator(_as_list), Field(max_length=3)]
Topics = Annotated[tuple[Topic, ...], BeforeValidator(_as_list), Field(max_length=3)]


class RegisterEntry(ModbusEntry, _ValueMap):
    key = "modbus"

    p_kw: Registers = ()
    """The registers whose sum is the active power. Those of `q_kvar` are summed too."""
    q_kvar: Registers = ()
    current_a: Registers = ()
    voltage_v: Registers = ()
    """The registers of each phase's voltage to neutral."""
    soc: Registers = ()
    demand_kw: Registers = ()
    limit_kw: Register | None = None
    fallback_kw: Register | None = None
    revert_s: Register | None = None

    @model_validator(mode="after")
    def _can_be_written(self) -> Self:
        for name, register in self.settings.items():
            if register.table == "input":
                raise ValueError(f"{name} is written, so it must be a holding register")
        return self


class TopicEntry(AddressEntry, _ValueMap):
    key = "mqtt"

    broker: Annotated[str, AfterValidator(_a_broker)] | None = None
    """The URL of the broker that has the topics. By default it is the grid's own broker."""
    stale_s: Positive = 5.0
    p_kw: Topics = ()
    q_kvar: Topics = ()
    current_a: Topics = ()
    voltage_v: Topics = ()
    soc: Topics = ()
    demand_kw: Topics = ()
    limit_kw: Topic | None = None
    fallback_kw: Topic | None = None
    revert_s: Topic | None = None

    @property
    def where(self) -> str:
        return f"topic {[*self.heard_topics, *self.sent_topics][0]}"

    @property
    def heard_topics(self) -> list[str]:
        return list(dict.fromkeys(each.topic for topics in self.readings.values() for each in topics))

    @property
    def sent_topics(self) -> list[str]:
        return list(dict.fromkeys(each.topic for each in self.settings.values()))


AnyEntry = SunSpecEntry | RegisterEntry | TopicEntry
ENTRY_KINDS: tuple[type[AnyEntry], ...] = (SunSpecEntry, RegisterEntry, TopicEntry)


WiredPart = DevicePart | SiteLine
UNWIRED = {kind.key: None for kind in ENTRY_KINDS}
"""An update for a device or a line that removes all its entries."""
INVERTER_ROLES = ("pv", "battery", "generator")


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
        return max((each.timeout_s for each in self.modbus_entries), default=0.0)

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
    readers = [each for each in entries if isinstance(each, SunSpecEntry) or each.p_kw]
    writers: list[AnyEntry] = [
        each for each in entries if not isinstance(each, SunSpecEntry) and each.limit_kw
    ]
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


def _entries_of(part: WiredPart) -> Iterator[AnyEntry]:
    for kind in ENTRY_KINDS:
        given = getattr(part, kind.key)
        if given is not None:
            try:
                entry = build_part(kind, given)
                _check_suits_part(entry, part)
            except GridError as error:
                raise GridError(error.cause, (kind.key, *error.path)) from None
            yield entry


def _check_suits_part(entry: AnyEntry, part: WiredPart) -> None:
    if not isinstance(part, SiteLine) and entry.at:
        raise GridError("is for a line's meter; a device is at its bus", ("at",))
    if isinstance(part, SiteLine) and entry.at not in (None, part.from_bus, part.to_bus):
        raise GridError(f"must be {part.from_bus!r} or {part.to_bus!r}, not {entry.at!r}", ("at",))
    if isinstance(entry, RegisterEntry | TopicEntry) and entry.limit_kw:
        if role_or_line(part) not in ("load", "pv"):
            raise GridError("is for a flexible load or PV", ("limit_kw",))
        if isinstance(part, FlexibleLoad) and not part.rated_kw:
            raise GridError("needs the load's rated_kw, which is sent while it is not dimmed", ("limit_kw",))


def check_entries(
    lines: Sequence[SiteLine], devices: Sequence[DevicePart], *, fallback_after_s: float
) -> None:
    """Checks each part's entries, and that no two parts share an address. Raises `GridError`."""
    users: dict[tuple[object, ...], str] = {}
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
        if writer and writer.write_every_s > fallback_after_s / 3:
            cause = (
                f"{writer.write_every_s:g} s is too seldom for a revert timer of {fallback_after_s:g} s; "
                f"set control.fallback_after_s to {3 * writer.write_every_s:g} or more"
            )
            raise GridError(cause, (*path, writer.key, "write_every_s"))
        for entry in point_map.entries:
            if (identity := _identity(entry, part)) and identity in users:
                cause = f"{entry.where} is already {users[identity]}; give each its own unit, meter or limit"
                raise GridError(cause, (*path, entry.key))
            users[identity] = name_of(part)


def _identity(entry: AnyEntry, part: WiredPart) -> tuple[object, ...]:
    """Returns a key that no two parts may share, or (). The mains and its only line may share a meter."""
    if isinstance(entry, SunSpecEntry):
        role = role_or_line(part)
        is_meter = entry.meter or role in ("line", "load")
        model = ("line meter" if role == "line" else "meter", entry.meter or 1) if is_meter else "inverter"
        return () if role == "grid" else (entry.where, model)
    if isinstance(entry, RegisterEntry):
        return (entry.where, entry.limit_kw.address) if entry.limit_kw else ()
    return (entry.broker, entry.limit_kw.topic, entry.limit_kw.key) if entry.limit_kw else ()
