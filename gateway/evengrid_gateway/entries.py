"""The `sunspec`, `modbus`, `mqtt` and `ocpp` entries, by which a site's file says where a real device is."""

import math
import re
from typing import Annotated, Any, ClassVar, Literal, Self
from urllib.parse import urlsplit

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from evengrid_broker.client.endpoint import BrokerError, parse_endpoint
from evengrid_broker.protocol.topics import ROOT
from evengrid_gateway.modbus.address import ModbusAddress
from evengrid_gateway.modbus.port import Table, WriteFunction
from evengrid_gateway.modbus.registers import NumberType, WordOrder, nearest_count, size_of
from evengrid_grid.fields import Id, Label, NonNegative, Number, Part, Positive
from evengrid_grid.notes import listed
from evengrid_grid.phases import PHASES

PHASE_POWERS = ("phase_kw", "phase_kvar")
BY_PHASE = ("current_a", "voltage_v", *PHASE_POWERS)
READINGS = ("p_kw", "q_kvar", *BY_PHASE, "soc", "demand_kw")
POWER_SETTINGS = ("limit_kw", "setpoint_kw", "discharge_kw")
"""The keys of which an entry that sets a device has exactly one."""
SETTINGS = (*POWER_SETTINGS, "charge_kw", "direction", "enable", "fallback_kw", "revert_s")
WRITES_PER_DAY = 3000
RENEWING_SHARE = 0.8
"""Renewing a charger's lease may take this share of its writes."""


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


def _as_phases(given: object) -> object:
    """Turns a number of phases into the first that many."""
    count = _as_whole_number(given)
    if isinstance(count, int) and not 1 <= count <= len(PHASES):
        raise ValueError(f"must be 1, 2, 3 or a list like [L1, L3], not {count}")
    return PHASES[:count] if isinstance(count, int) else _as_list(given)


Scale = Annotated[Number, AfterValidator(_not_zero)]
Whole = Annotated[int, BeforeValidator(_as_whole_number)]
Address = Annotated[Whole, Field(ge=0, le=65534)]
Percent = Annotated[NonNegative, Field(le=100)]
Phases = Annotated[tuple[Literal["L1", "L2", "L3"], ...], BeforeValidator(_as_phases), Field(min_length=1)]


class Register(Part):
    address: Address
    """The register's address on the wire, which counts from 0."""
    type: NumberType
    scale: Scale = 1.0
    """The value of one count: in a power's `unit`, or else in that of the key that names this register."""
    table: Table = "holding"
    write_only: bool = False
    """It is never read. A setting that refuses reads is taken so anyway."""


class PowerRegister(Register):
    unit: Literal["kW", "W", "percent", "A"] = "kW"
    least: NonNegative = 0.0
    """The lowest limit that the device takes, in `unit`."""

    def in_kw(self, kw_per_unit: dict[str, float]) -> Self:
        factor = kw_per_unit[self.unit]
        in_kw = {"unit": "kW", "scale": factor * self.scale, "least": factor * self.least}
        return self.model_copy(update=in_kw)


class _CodeRegister(Register):
    """A register that takes one of a few codes."""

    type: NumberType = "uint16"

    @model_validator(mode="after")
    def _codes_fit(self) -> Self:
        for key in type(self).model_fields.keys() - Register.model_fields.keys():
            code = getattr(self, key)
            if code is not None and nearest_count(code, self.type) != code:
                raise ValueError(f"{key} ({code}) does not fit the type {self.type}")
        return self


class ModeRegister(_CodeRegister):
    value: Whole
    """The code under which the device takes set-points."""
    released: Whole | None = None
    """The code that gives the device back to its own control. Without it, the register stays as it is."""


class DirectionRegister(_CodeRegister):
    charge: Whole
    discharge: Whole
    idle: Whole | None = None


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
    """Its readings have the other sign. Positive is from `from` to `to` on a line, drawing for a load, and
    feeding the site for all others."""
    invert_kvar: bool = False
    """Reverses the sign of reactive power alone, in addition to `invert`."""
    write_every_s: Positive = 1.0
    """The least time between two rounds of writes."""
    least_percent: Percent = 0.0
    """The lowest limit, for PV that goes to standby at 0."""
    most_percent: Percent | None = None
    """The highest limit that PV gets. By default, that is a standing limit that is found in the device."""
    phases: Phases | None = None
    """The terminals that are wired, if not all. A meter of one phase names the grid's phase here."""

    @property
    def phase_indices(self) -> list[int] | None:
        return sorted({PHASES.index(each) for each in self.phases}) if self.phases else None


class ModbusEntry(AddressEntry, ModbusAddress):
    word_order: WordOrder = "high-first"
    write_function: Annotated[WriteFunction | None, BeforeValidator(_as_whole_number)] = None
    """The function that writes a lone register. By default, it is whichever the device takes."""


class SunSpecEntry(ModbusEntry):
    key = "sunspec"

    meter: Annotated[int, Field(ge=1)] | None = None
    """Which of the unit's meters to read, counted from 1. Without it, an inverter's own model is read."""
    base: Address | None = None
    """The address of the map's marker, if that is none of the usual three."""
    hybrid: bool | None = None
    """Whether a battery's inverter also has PV. By default it has if it lists trackers, in model 160."""
    control: Annotated[Literal[123, 124, 704, "none"] | None, BeforeValidator(_as_whole_number)] = None
    """The model by which it is set, or none to only read it. By default, the best that it has."""
    revert: bool = True
    """False sets its revert timers to 0, so that it keeps its last setting."""
    toggle_enable: bool = False
    """For a device that takes a new value only once its enable has been off."""


class _ValueMap(Part):
    """The rules of an entry that names a register or a topic for each value."""

    @property
    def readings(self) -> dict[str, Any]:
        """The registers or topics to read, under those of `READINGS` that the entry has."""
        return {name: getattr(self, name) for name in READINGS if getattr(self, name)}

    @property
    def settings(self) -> dict[str, Any]:
        """The register or topic to write, under those of `SETTINGS` that the entry has."""
        return {name: getattr(self, name) for name in SETTINGS if getattr(self, name, None)}

    @model_validator(mode="after")
    def _is_complete(self) -> Self:
        readings = list(self.readings)
        settings = list(self.settings)
        if not (readings or settings):
            raise ValueError("it names nothing; give p_kw to read, or limit_kw to write")
        if readings and "p_kw" not in readings:
            raise ValueError(f"{listed(readings)} can only be read together with p_kw")
        powers = [name for name in POWER_SETTINGS if name in settings]
        if len(powers) > 1:
            raise ValueError(f"{listed(powers)} would each set its power; keep one")
        if settings and not powers:
            raise ValueError(f"{listed(settings)} can only be written together with a limit or a set-point")
        return self


Registers = Annotated[tuple[Register, ...], BeforeValidator(_as_list), Field(max_length=3)]
PowerRegisters = Annotated[tuple[PowerRegister, ...], BeforeValidator(_as_list), Field(max_length=3)]
Topics = Annotated[tuple[Topic, ...], BeforeValidator(_as_list), Field(max_length=3)]


class RegisterEntry(ModbusEntry, _ValueMap):
    key = "modbus"

    title: Label = ""
    """The make and model, for people, as `sources` and `note` are."""
    sources: tuple[str, ...] = ()
    note: str = ""
    p_kw: PowerRegisters = ()
    """The registers whose sum is the active power. Those of `q_kvar` are summed too."""
    q_kvar: Registers = ()
    phase_kw: Registers = ()
    """The registers of each phase's active power, read on an unbalanced site. By default, three of `p_kw`."""
    phase_kvar: Registers = ()
    """The registers of each phase's reactive power, likewise."""
    current_a: Registers = ()
    voltage_v: Registers = ()
    """The registers of each phase's voltage to neutral."""
    soc: Registers = ()
    """A battery's charge, from 0 to 1."""
    demand_kw: PowerRegisters = ()
    """The power that a load wants."""
    join_reads: bool = False
    """Whether neighbouring registers are read in one request."""
    limit_kw: PowerRegister | None = None
    """The limit of a load or of PV."""
    setpoint_kw: PowerRegister | None = None
    """A battery's or a generator's power, which is positive into the grid."""
    charge_kw: PowerRegister | None = None
    discharge_kw: PowerRegister | None = None
    """With `charge_kw`, a battery's power without a sign. With `direction`, both may be one register."""
    direction: DirectionRegister | None = None
    modes: Annotated[tuple[ModeRegister, ...], BeforeValidator(_as_list), Field(max_length=8)] = ()
    """The registers that are written before the power, as `enable` is after it."""
    enable: ModeRegister | None = None
    fallback_kw: PowerRegister | None = None
    """The value to which the device's own revert timer goes."""
    revert_s: Register | None = None
    """The time of that timer."""
    watchdog_s: Positive | None = None
    """The fixed time after which the device drops a value that is not written again."""
    rated_kw: Positive | None = None
    """What the unit `percent` refers to. By default it is the rating in the site's file."""
    volts: Positive = 230.0
    """The voltage at which the unit `A` counts, on each of `phases`."""

    @property
    def settings(self) -> dict[str, Any]:
        return super().settings | {f"modes[{n}]": each for n, each in enumerate(self.modes)}

    @model_validator(mode="after")
    def _can_be_written(self) -> Self:
        for name, register in self.settings.items():
            if register.table == "input":
                raise ValueError(f"{name} is written, so it must be a holding register")
            if self.write_function == 6 and size_of(register.type) > 1:
                raise ValueError(f"function 6 writes one register, but {name} is a {register.type}")
        if bool(self.charge_kw) != bool(self.discharge_kw) or (self.direction and not self.charge_kw):
            raise ValueError("charge_kw and discharge_kw go together, and direction needs both")
        if self.charge_kw and self.discharge_kw:
            if self.charge_kw.address == self.discharge_kw.address and not self.direction:
                raise ValueError("charge_kw and discharge_kw are one register, so it needs a direction")
            if min(self.charge_kw.scale, self.discharge_kw.scale) < 0:
                raise ValueError("charge_kw and discharge_kw have no sign, so their scale must be positive")
        if self.watchdog_s and self.watchdog_s < 3 * self.write_every_s:
            raise ValueError(
                f"watchdog_s must be at least three times write_every_s ({self.write_every_s:g})"
            )
        return self

    def in_kw(self, size_kva: float) -> Self:
        """Returns the entry with each power's scale in kW, for a part of this size."""
        rated_kw = self.rated_kw or size_kva
        kw_per_ampere = len(self.phase_indices or PHASES) * self.volts / 1000
        kw_per_unit = {"kW": 1.0, "W": 0.001, "percent": rated_kw / 100, "A": kw_per_ampere}
        powers: dict[str, object] = {
            name: each.in_kw(kw_per_unit) for name, each in self if isinstance(each, PowerRegister)
        }
        for name in ("p_kw", "demand_kw"):
            powers[name] = tuple(each.in_kw(kw_per_unit) for each in getattr(self, name))
        return self.model_copy(update=powers)


class TopicEntry(AddressEntry, _ValueMap):
    key = "mqtt"

    broker: Annotated[str, AfterValidator(_a_broker)] | None = None
    """The URL of the broker that has the topics. By default it is the grid's own broker."""
    stale_s: Positive = 5.0
    """The age from which a value is no reading."""
    p_kw: Topics = ()
    q_kvar: Topics = ()
    phase_kw: Topics = ()
    """The topics of each phase's active power, for an unbalanced site. By default, three of `p_kw`."""
    phase_kvar: Topics = ()
    """The topics of each phase's reactive power, likewise."""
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


def _an_ocpp_id(text: str) -> str:
    if not re.fullmatch(r"[\w*=+|@.-]{1,48}", text, re.ASCII) or not text.strip("."):
        raise ValueError(f"must be up to 48 letters, digits and *-_=+|@., not {text[:60]!r}")
    return text


class OcppEntry(Part):
    """A charger that dials in by OCPP 1.6J. A plain text is its `id`."""

    key: ClassVar[str] = "ocpp"
    # What an `AddressEntry` leaves open, OCPP fixes.
    at: ClassVar[None] = None
    invert: ClassVar[bool] = False
    invert_kvar: ClassVar[bool] = False
    phases: ClassVar[None] = None
    phase_indices: ClassVar[None] = None

    id: Annotated[str, AfterValidator(_an_ocpp_id)]
    """The charge point's id, with which its address ends. Its password is in another file."""
    connector: Annotated[Whole, Field(ge=1, le=99)] = 1
    """Which of the charge point's sockets this is."""
    control: Literal["none"] | None = None
    """With `none` it is only read. By default it is limited."""
    lease_s: Annotated[Whole, Field(ge=0, le=86400)] = 120
    """How long a limit outlasts the gateway. It is renewed every third of that. With 0 it never ends."""
    writes_per_day: Annotated[Whole, Field(ge=25, le=10**6)] | None = None
    """The most writes in any 24 hours, by default 3000. An Easee gets 25, and no lease."""
    write_every_s: Positive = 1.0
    """The least time between two rounds of writes."""
    meter_every_s: Annotated[Whole, Field(ge=2, le=120)] = 10
    """The time between the samples that it is to send unasked."""
    rotated: bool = False
    """Whether it names each current by the grid's phase, and not by its own terminal."""
    autostart: bool = False
    """Whether the gateway starts each session, so that no card is needed."""
    timeout_s: Annotated[Positive, Field(le=60)] = 10.0
    """The longest wait for each of its answers."""

    @model_validator(mode="before")
    @classmethod
    def _from_text(cls, given: object) -> object:
        if isinstance(given, dict) and "password" in given:
            raise ValueError("a site's file is copied to every operator; put the password in SITE-ocpp.yaml")
        return {"id": given} if isinstance(given, str) else given

    @model_validator(mode="after")
    def _can_be_renewed(self) -> Self:
        most = self.writes_per_day or WRITES_PER_DAY
        least_s = math.ceil(max(3 * self.write_every_s, 3 * 86400 / (RENEWING_SHARE * most)))
        if 0 < self.lease_s < least_s:
            raise ValueError(
                f"a lease of {self.lease_s} s is renewed too often for {most} writes a day, one every "
                f"{self.write_every_s:g} s at most; give lease_s: {least_s} or 0, or more writes_per_day"
            )
        return self

    @property
    def where(self) -> str:
        return f"OCPP id {self.id}" + (f" connector {self.connector}" if self.connector > 1 else "")


AnyEntry = SunSpecEntry | RegisterEntry | TopicEntry | OcppEntry
ENTRY_KINDS: tuple[type[AnyEntry], ...] = (SunSpecEntry, RegisterEntry, TopicEntry, OcppEntry)
