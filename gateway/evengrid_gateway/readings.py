"""A reading of a device or a meter, and the errors that take its place."""

from collections.abc import Mapping
from typing import Self

from msgspec import Struct
from msgspec.structs import replace

from evengrid_grid.phases import ByPhase

PhaseKva = tuple[complex, complex, complex]
"""P + jQ on L1, L2 and L3."""
NO_KVA: PhaseKva = (0j, 0j, 0j)


class GridPhases(Struct, frozen=True, kw_only=True):
    """A reading on the grid's L1, L2 and L3. Only a meter's has powers and currents."""

    kva: PhaseKva = NO_KVA
    currents_a: ByPhase | None = None
    voltages_kv: Mapping[int, float]
    """The voltages that it has, each under the index of its phase."""


class TransactionReading(Struct, frozen=True, kw_only=True):
    """The stay of the car that is at a charger now."""

    began_s: float
    delivered_kwh: float
    is_car_idle: bool
    """It is offered a current, and takes none."""


class RawReading(Struct, frozen=True, kw_only=True):
    """One reading of a device or a meter, in its own sign convention. What it lacks is None or empty."""

    p_kw: float
    q_kvar: float | None = None
    phase_kw: tuple[float, ...] = ()
    phase_kvar: tuple[float, ...] = ()
    currents_a: tuple[float, ...] = ()
    """The current at each of its terminals, as `phase_kw` and `phase_kvar` are the powers there."""
    voltages_kv: tuple[float, ...] = ()
    """The voltage of each phase, scaled to the line-to-line voltage of a balanced system."""
    is_to_neutral: bool = True
    """Whether each of `voltages_kv` is one terminal's to the neutral, and no mean or difference."""
    step_a: float = 0.0
    step_kv: float = 0.0
    """The resolution of `voltages_kv`, as `step_a` is of `currents_a`."""
    frequency_hz: float | None = None
    state: str | None = None
    soc: float | None = None
    reserve_soc: float = 0.0
    """The state of charge below which a battery does not discharge."""
    demand_kw: float | None = None
    transaction: TransactionReading | None = None
    fault: str | None = None
    """Why it cannot be controlled now, though it can be read."""
    lag_s: float = 0.0
    """The time between the samples of a device that sends them at its own pace."""
    is_behind: bool = False
    """The sample is older than a change that the device is still following."""
    on_grid: GridPhases | None = None
    """The driver adds this on an unbalanced site."""

    def signed(self, *, kw: float, kvar: float) -> Self:
        """Returns the reading with all its active and all its reactive powers times these signs."""
        on_grid = self.on_grid
        if on_grid:
            first, second, third = (complex(kw * each.real, kvar * each.imag) for each in on_grid.kva)
            on_grid = replace(on_grid, kva=(first, second, third))
        return replace(
            self,
            p_kw=kw * self.p_kw,
            q_kvar=None if self.q_kvar is None else kvar * self.q_kvar,
            phase_kw=tuple(kw * each for each in self.phase_kw),
            phase_kvar=tuple(kvar * each for each in self.phase_kvar),
            on_grid=on_grid,
        )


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


class NotConnected(Unreachable):
    """A device that dials in is not there. It keeps what was last written to it, until that ends."""


class RequestRefused(DeviceError):
    """The device has declined a request, which has changed nothing."""


class ResponseTimeout(DeviceError):
    """A request was not answered in time."""
