"""The Device seam: a device's range, wish and cost, and how it follows a set-point."""

from abc import ABC, abstractmethod
from typing import ClassVar, NamedTuple

from msgspec.structs import replace

from evengrid_broker.protocol.messages import DROOP_RANGE
from evengrid_grid.devices.offer import Offer
from evengrid_grid.fields import Quantity
from evengrid_grid.numeric import clamp
from evengrid_grid.schema.parts import Supplier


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


# JOINED: The paper's inverter. Its limits bound its set-point, and its droop may take its output beyond them.


class DroopSupplier(Device):
    quantities = ("min_kw", "max_kw")
    forming = True

    def __init__(self, rating: Supplier) -> None:
        super().__init__(wish_kw=rating.p_kw)
        self.inertia_kw_s_per_hz = rating.inertia_kw_s_per_hz
        self._rating = rating
        self._offer = rating.offer
        self._stated_kw: dict[Quantity, float] = {"min_kw": rating.min_kw, "max_kw": rating.max_kw}

    @property
    def offer(self) -> Offer:
        return self._offer

    def request(self, setpoint_kw: float, droop_kw_per_hz: float | None = None) -> None:
        self.requested_kw = setpoint_kw
        if droop_kw_per_hz is not None:
            rated = self._rating.droop_kw_per_hz
            droop_kw_per_hz = clamp(droop_kw_per_hz, DROOP_RANGE.low * rated, DROOP_RANGE.high * rated)
            self._offer = replace(self._offer, droop_kw_per_hz=droop_kw_per_hz)

    def return_to_schedule(self) -> None:
        self.request(self._rating.p_kw, self._rating.droop_kw_per_hz)

    def value(self, quantity: Quantity) -> float:
        return self._offer.min_kw if quantity == "min_kw" else self._offer.max_kw

    def set_value(self, quantity: Quantity, value: float) -> None:
        """A limit that crosses the other one takes it along, for only as long as it does."""
        self._stated_kw[quantity] = value
        min_kw = self._stated_kw["min_kw"]
        max_kw = self._stated_kw["max_kw"]
        if min_kw > max_kw:
            min_kw = max_kw = value
        wish_kw = clamp(self._rating.p_kw, min_kw, max_kw)
        self._offer = replace(self._offer, min_kw=min_kw, max_kw=max_kw, wish_kw=wish_kw)
