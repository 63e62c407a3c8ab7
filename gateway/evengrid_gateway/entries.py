"""How a site's file says where a real device or meter is. Only commands that use devices judge this."""

import re
from typing import Annotated, Any, ClassVar, Literal, Self
from urllib.parse import urlsplit

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from evengrid_broker.client.endpoint import BrokerError, parse_endpoint
from evengrid_broker.protocol.topics import ROOT
from evengrid_gateway.modbus.port import Table
from evengrid_gateway.modbus.registers import NumberType, WordOrder
from evengrid_grid.fields import Id, NonNegative, Number, Part, Positive
from evengrid_grid.notes import listed

MODBUS_PORT = 502
READINGS = ("p_kw", "q_kvar", "current_a", "voltage_v", "soc", "demand_kw")
ORDERS = ("limit_kw", "fallback_kw", "revert_s")


def split_address(text: str) -> dict[str, Any]:
    """HOST or HOST:PORT, as the keys of an entry. Raises `ValueError`."""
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
    """A file's numbers come as they were typed, and manuals give addresses such as 0xF001."""
    if isinstance(given, str) and re.fullmatch(r"0[xX][0-9A-Fa-f]{1,8}|[0-9]{1,9}", given):
        return int(given, 16 if "x" in given.lower() else 10)
    return given


def _as_list(given: object) -> object:
    return given if isinstance(given, list | tuple) else [given]


Scale = Annotated[Number, AfterValidator(_not_zero)]


class Register(Part):
    address: Annotated[int, BeforeValidator(_as_whole_number), Field(ge=0, le=65534)]
    """As on the wire, from 0."""
    type: NumberType
    scale: Scale = 1.0
    """What one count is worth, in the unit of the key."""
    table: Table = "holding"


class Topic(Part):
    topic: Annotated[str, Field(max_length=200), AfterValidator(_a_topic)]
    key: str = ""
    """Of the number in a JSON payload, with dots between levels."""
    scale: Scale = 1.0
    whole: bool = False
    """Only whole numbers are sent."""

    @model_validator(mode="before")
    @classmethod
    def _from_text(cls, given: object) -> object:
        return {"topic": given} if isinstance(given, str) else given


class AddressEntry(Part):
    key: ClassVar[str]

    at: Id | None = None
    """The end of its line at which a meter sits; the from end if left out."""
    invert: bool = False
    invert_kvar: bool = False
    """Beyond `invert`."""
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
    """Which of the meters in its map to read. A device reads its inverter model if it has one."""
    phases: Annotated[int, Field(ge=1, le=3)] | None = None
    control: Annotated[Literal[123, 124, 704, "none"] | None, BeforeValidator(_as_whole_number)] = None
    revert: bool = True
    toggle_enable: bool = False
    least_percent: Annotated[NonNegative, Field(le=100)] = 0.0


class _Named(Part):
    """An entry that names each value itself."""

    def named(self, names: tuple[str, ...]) -> list[str]:
        return [name for name in names if getattr(self, name)]

    @model_validator(mode="after")
    def _is_whole(self) -> Self:
        readings = self.named(READINGS)
        orders = self.named(ORDERS)
        if not (readings or orders):
            raise ValueError("it names nothing; give p_kw to read, or limit_kw to write")
        if readings and "p_kw" not in readings:
            raise ValueError(f"{listed(readings)} can only be read together with p_kw")
        if orders and "limit_kw" not in orders:
            raise ValueError(f"{listed(orders)} can only be written together with limit_kw")
        return self


Registers = Annotated[tuple[Register, ...], BeforeValidator(_as_list), Field(max_length=3)]
Topics = Annotated[tuple[Topic, ...], BeforeValidator(_as_list), Field(max_length=3)]


class RegisterEntry(ModbusEntry, _Named):
    key = "modbus"

    p_kw: Registers = ()
    """Several are added, as are those of `q_kvar`."""
    q_kvar: Registers = ()
    current_a: Registers = ()
    voltage_v: Registers = ()
    """To neutral."""
    soc: Registers = ()
    demand_kw: Registers = ()
    limit_kw: Register | None = None
    fallback_kw: Register | None = None
    revert_s: Register | None = None

    @model_validator(mode="after")
    def _can_be_written(self) -> Self:
        for name in self.named(ORDERS):
            if getattr(self, name).table == "input":
                raise ValueError(f"{name} is written, so it must be a holding register")
        return self


class TopicEntry(AddressEntry, _Named):
    key = "mqtt"

    broker: Annotated[str, AfterValidator(_a_broker)] | None = None
    """The grid's own if left out."""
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
        return list(dict.fromkeys(each.topic for name in READINGS for each in getattr(self, name)))

    @property
    def sent_topics(self) -> list[str]:
        return list(dict.fromkeys(getattr(self, name).topic for name in self.named(ORDERS)))


AnyEntry = SunSpecEntry | RegisterEntry | TopicEntry
ENTRY_KINDS: tuple[type[AnyEntry], ...] = (SunSpecEntry, RegisterEntry, TopicEntry)
