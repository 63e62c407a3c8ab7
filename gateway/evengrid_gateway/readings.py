"""A reading of a device or a meter, and the errors that take its place."""

from msgspec import Struct


class RawReading(Struct, frozen=True, kw_only=True):
    """One reading of a device or a meter, in its own sign convention. What it lacks is None or empty."""

    p_kw: float
    q_kvar: float | None = None
    currents_a: tuple[float, ...] = ()
    """The current of each phase."""
    voltages_kv: tuple[float, ...] = ()
    """The voltage of each phase, scaled to the line-to-line voltage of a balanced system."""
    step_a: float = 0.0
    step_kv: float = 0.0
    """The resolution of `voltages_kv`, as `step_a` is of `currents_a`."""
    frequency_hz: float | None = None
    state: str | None = None
    soc: float | None = None
    reserve_soc: float = 0.0
    """The state of charge below which a battery does not discharge."""
    demand_kw: float | None = None


class DeviceError(Exception):
    """A device or a meter could not be read or written. The message says why, and is shown to operators."""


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
