"""The Device seam, which is all that the physics knows of what supplies a bus, and the paper's inverter."""

from abc import ABC, abstractmethod
from typing import ClassVar

from msgspec.structs import replace

from evengrid_grid.devices.kind import Injection
from evengrid_grid.devices.offer import Offer
from evengrid_grid.fields import Quantity
from evengrid_grid.numeric import clamp
from evengrid_grid.schema.parts import Supplier


class Device(ABC):
    """What supplies one bus. By default it follows the grid, and takes a set-point at once."""

    quantities: ClassVar[tuple[Quantity, ...]] = ()
    """The values that events, profiles and commands may change by naming its bus."""
    forming: bool = False
    """Whether it can hold an island's voltage and frequency."""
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
        """The power that it is heading for: the request, kept within the present range."""
        offer = self.offer
        return clamp(self.requested_kw, offer.min_kw, offer.max_kw)

    @property
    def injection(self) -> Injection:
        """Its power at nominal frequency. The engine adds a forming device's answer to the frequency."""
        return Injection(p_kw=self.setpoint_kw)

    @property
    def at_rest(self) -> bool:
        """Whether its injection stays as it is until something is done to it."""
        return True

    def advance(self, span_s: float) -> None:
        """Move its injection on towards the set-point. It is called only while the device is not at rest."""
        raise NotImplementedError

    def request(self, setpoint_kw: float, droop_kw_per_hz: float | None = None) -> None:
        """Take a controller's set-point. A device without a droop ignores a request for one."""
        self.requested_kw = setpoint_kw

    def return_to_schedule(self) -> None:
        """Forget what controllers have asked."""
        self.requested_kw = self.offer.wish_kw

    def value(self, quantity: Quantity) -> float:
        """The present value of one of its `quantities`."""
        raise NotImplementedError

    def set_value(self, quantity: Quantity, value: float) -> None:
        raise NotImplementedError


class DroopSupplier(Device):
    """The paper's inverter: its set-point is P_i of equation 6.1a, and its droop is 2 pi D_i.

    Its limits bound its set-point, and its droop may take its output beyond them.
    """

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
            self._offer = replace(self._offer, droop_kw_per_hz=droop_kw_per_hz)

    def return_to_schedule(self) -> None:
        self.request(self._rating.p_kw, self._rating.droop_kw_per_hz)

    def value(self, quantity: Quantity) -> float:
        return self._offer.min_kw if quantity == "min_kw" else self._offer.max_kw

    def set_value(self, quantity: Quantity, value: float) -> None:
        """Move a limit. One that crosses the other takes it along, for only as long as it does."""
        self._stated_kw[quantity] = value
        min_kw = self._stated_kw["min_kw"]
        max_kw = self._stated_kw["max_kw"]
        if min_kw > max_kw:
            min_kw = max_kw = value
        wish_kw = clamp(self._rating.p_kw, min_kw, max_kw)
        self._offer = replace(self._offer, min_kw=min_kw, max_kw=max_kw, wish_kw=wish_kw)
