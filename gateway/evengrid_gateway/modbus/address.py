"""The address of a Modbus unit: a host or a serial port, and how to talk to it."""

import re
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from evengrid_grid.fields import NonNegative, Part, Positive

MODBUS_PORT = 502
Parity = Literal["none", "even", "odd"]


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


def _a_serial_port(name: str) -> str:
    if "://" in name or not name.isprintable() or not name.strip():
        raise ValueError(f"must be a serial port such as /dev/ttyUSB0 or COM3, not {name[:80]!r}")
    return name


class ModbusAddress(Part):
    host: Annotated[str, Field(max_length=253), AfterValidator(_a_host)] | None = None
    port: Annotated[int, Field(ge=1, le=65535)] = MODBUS_PORT
    framing: Literal["tcp", "rtu"] = "tcp"
    """The frames that `host` takes. A transparent converter to RS-485 takes those of RTU."""
    serial: Annotated[str, Field(max_length=200), AfterValidator(_a_serial_port)] | None = None
    """A port such as /dev/ttyUSB0 or COM3 for Modbus RTU, in place of `host`."""
    baud: Annotated[int, Field(ge=300, le=1_000_000)] = 9600
    parity: Parity = "none"
    stop_bits: Annotated[int, Field(ge=1, le=2)] = 1
    unit: Annotated[int, Field(ge=0, le=255)] = 1
    timeout_s: Annotated[Positive, Field(le=30)] = 2.0
    """For each request."""
    connect_wait_s: Annotated[NonNegative, Field(le=30)] = 0.0
    """A pause after connecting, for a device that needs it."""

    @model_validator(mode="before")
    @classmethod
    def _from_text(cls, given: object) -> object:
        return split_address(given) if isinstance(given, str) else given

    @model_validator(mode="after")
    def _has_one_address(self) -> Self:
        if bool(self.host) == bool(self.serial):
            raise ValueError("give either host, or serial for an RS-485 adapter")
        if self.serial and not 0 < self.unit < 248:
            raise ValueError(f"on a serial port, unit must be 1 to 247, not {self.unit}")
        return self

    @property
    def socket(self) -> str:
        """The HOST:PORT or the serial port, which has one connection for all its units."""
        if not self.host:
            return self.serial or ""
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    @property
    def line_settings(self) -> dict[str, Any]:
        """The keys on which all the entries of one socket must agree."""
        return self.model_dump(include={"framing"} if self.host else {"baud", "parity", "stop_bits"})

    @property
    def where(self) -> str:
        return f"{self.socket} unit {self.unit}"
