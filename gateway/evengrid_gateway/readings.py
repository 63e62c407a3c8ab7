"""A reading of a device or a meter, and the errors that take its place."""

from msgspec import Struct


class RawReading(Struct, frozen=True, kw_only=True):
    """One reading of a device or a meter, with its own signs. What it does not give is None or empty."""

    p_kw: float
    q_kvar: float | None = None
    currents_a: tuple[float, ...] = ()
    """By phase."""
    voltages_kv: tuple[float, ...] = ()
    """By phase, each as the line-to-line voltage of a balanced system."""
    step_a: float = 0.0
    step_kv: float = 0.0
    """The resolution of a current, and of a voltage."""
    frequency_hz: float | None = None
    state: str | None = None
    soc: float | None = None
    reserve_soc: float = 0.0
    """A battery gives nothing below this."""
    demand_kw: float | None = None


class DeviceError(Exception):
    """There is no reading. The text says why."""


class Asleep(DeviceError):
    def __init__(self) -> None:
        super().__init__("asleep")


class ZeroFrame(DeviceError):
    def __init__(self) -> None:
        super().__init__("a frame of zeros")


class Unreachable(DeviceError):
    """No connection could be made."""


class ResponseTimeout(DeviceError):
    """A request was not answered in time."""
