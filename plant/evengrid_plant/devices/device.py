"""The Device seam: a device's range, wish and cost, and how it follows a set-point."""

from abc import ABC, abstractmethod
from typing import ClassVar, NamedTuple

from evengrid_grid.devices.offer import Offer
from evengrid_grid.fields import Quantity
from evengrid_grid.numeric import clamp


class Injection(NamedTuple):
    """Positive into the grid. The engine adds a forming device's answer to the frequency."""

    p_kw: float
    q_kvar: float = 0.0


class Device(ABC):
    """By default a device follows the grid, and takes a set-point at once."""

    quantities: ClassVar[tuple[Quantity, ...]] = ()
    """What events, profiles and commands may change."""
    forming: bool = False
    """It can hold an island."""
    inertia_kw_s_per_hz: float = 0.0

    def __init__(self, wish_kw: float) -> None:
        self.online = True
        self.requested_kw = wish_kw
        """The last request. It is kept whole, so the device returns to it when its range widens."""

    @property
    @abstractmethod
    def offer(self) -> Offer:
        """Its present range, its wish and its cost."""

    @property
    def setpoint_kw(self) -> float:
        """What it follows: the request, kept within the present range."""
        offer = self.offer
        return clamp(self.requested_kw, offer.min_kw, offer.max_kw)

    @property
    def injection(self) -> Injection:
        return Injection(p_kw=self.setpoint_kw)

    @property
    def at_rest(self) -> bool:
        """Time alone would change nothing."""
        return True

    def advance(self, span_s: float) -> None:
        """Called only while it is not at rest."""
        raise NotImplementedError

    def request(self, setpoint_kw: float, droop_kw_per_hz: float | None = None) -> None:
        """A device without a droop ignores a request for one."""
        self.requested_kw = setpoint_kw

    def return_to_schedule(self) -> None:
        """Forget what controllers have asked."""
        self.requested_kw = self.offer.wish_kw

    def value(self, quantity: Quantity) -> float:
        """Of one of its `quantities`, as for `set_value`."""
        raise NotImplementedError

    def set_value(self, quantity: Quantity, value: float) -> None:
        raise NotImplementedError
