"""What a site's devices share: how they follow a set-point, within limits that nothing overrides."""

import math
from abc import abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

from evengrid_grid.devices import parts
from evengrid_grid.devices.offer import Offer
from evengrid_grid.fields import Quantity
from evengrid_grid.numeric import Span, clamp
from evengrid_grid.state import FREE, DeviceReading, DeviceSetPoint
from evengrid_plant.devices.device import Device, Injection
from evengrid_plant.engines.engine import GridFormingSource

NOTHING = Injection(p_kw=0.0, q_kvar=0.0)
ARRIVED = 1e-6
"""As a share of its size: this near to its set-point, a device is there."""
SOONEST_S = 1e-6
"""What a device has coming within this time has come, so that rounding cannot stall the clock."""


@dataclass
class SiteClock:
    """Energy counts the site's own day, which a scenario may speed up."""

    speed_up: float = 1.0

    @property
    def hours_per_s(self) -> float:
        return self.speed_up / 3600


class Surroundings(NamedTuple):
    bus: int
    clock: SiteClock
    lines_kva: float
    """What all the lines of its bus may carry together."""


class SimulatedDevice(Device):
    """A kind states its `_offer_now`. Whatever changes that, or the set-point, ends in `refresh`."""

    def __init__(self, part: parts.SiteDevice, surroundings: Surroundings) -> None:
        super().__init__(wish_kw=0.0)
        self.part = part
        self.bus = surroundings.bus
        self.forming = part.can_form
        self.asked = FREE
        self.on_mains = True
        self.lit = False
        """Its bus is live."""
        self.holds_island = False
        self.delivered = NOTHING
        """What really flows, as of the last power flow."""
        self._clock = surroundings.clock
        self._present = NOTHING
        """Where its own control has got to, on the way to `_goal`."""
        self.reset()

    def reset(self) -> None:
        """Be as the file has it. What a controller has asked still stands."""
        self.online = True
        stated = {quantity: getattr(self.part, quantity) for quantity in self.part.quantities}
        self._values: dict[Quantity, float] = {key: each for key, each in stated.items() if each is not None}
        self.settle()

    @abstractmethod
    def _offer_now(self) -> Offer: ...

    @abstractmethod
    def _goal_now(self) -> Injection:
        """From the offer and from what is asked."""

    def _permitted(self, injection: Injection) -> Injection:
        """The nearest that its limits allow."""
        return Injection(clamp(injection.p_kw, self._offer.min_kw, self._offer.max_kw), injection.q_kvar)

    def count_energy(self, hours: float) -> bool:
        """Let `delivered` flow for this long. Returns whether that calls for a `refresh`."""
        return False

    @property
    def steady_for_s(self) -> float:
        """Until energy alone changes its offer."""
        return math.inf

    @property
    def counts_energy(self) -> bool:
        """`count_energy` has something to do."""
        return False

    @property
    def former(self) -> GridFormingSource | None:
        return None

    @property
    def offer(self) -> Offer:
        return self._offer

    @property
    def setpoint_kw(self) -> float:
        return self._goal.p_kw

    @property
    def injection(self) -> Injection:
        return self._present

    @property
    def at_rest(self) -> bool:
        return self._present == self._goal or not self.online

    def refresh(self) -> None:
        self._offer = self._offer_now()
        self._goal = self._goal_now()
        is_instant = not (self.part.response_s or self.part.ramp_kw_per_s)
        if not self.online:  # it will start from rest
            self._present = NOTHING
        else:
            self._present = self._goal if is_instant else self._permitted(self._present)

    def settle(self) -> None:
        """Be at the set-point at once."""
        self.refresh()
        if self.online:
            self._present = self._goal

    def advance(self, span_s: float) -> None:
        """A first-order lag that covers 90% in `response_s`, and no faster than the ramp."""
        part = self.part
        present = self._present
        goal = self._goal
        covered = 1 - 0.1 ** (span_s / part.response_s) if part.response_s else 1.0
        most_kw = (part.ramp_kw_per_s or math.inf) * span_s if span_s else 0.0
        p_kw = present.p_kw + clamp(covered * (goal.p_kw - present.p_kw), -most_kw, most_kw)
        q_kvar = present.q_kvar + covered * (goal.q_kvar - present.q_kvar)
        size_kva = max(part.size_kva, abs(self._offer.min_kw), ARRIVED)
        has_arrived = math.hypot(goal.p_kw - p_kw, goal.q_kvar - q_kvar) <= ARRIVED * size_kva
        self._present = goal if has_arrived else self._permitted(Injection(p_kw=p_kw, q_kvar=q_kvar))

    def ask(self, setpoint: DeviceSetPoint) -> None:
        self.asked = setpoint
        self.refresh()

    def request(self, setpoint_kw: float, droop_kw_per_hz: float | None = None) -> None:
        self.ask(DeviceSetPoint(p_kw=setpoint_kw))

    def return_to_schedule(self) -> None:
        self.asked = FREE
        self.settle()

    def value(self, quantity: Quantity) -> float:
        return self._values[quantity]

    def set_value(self, quantity: Quantity, value: float) -> None:
        self._values[quantity] = value
        self.refresh()

    def _follow_nature(self, quantity: Quantity, value: float) -> None:
        """The sun and the demand are no set-points, so a device that is not held back follows at once."""
        was_free = self.at_rest and self._asked_kw() == self._offer.wish_kw
        self._values[quantity] = value
        if was_free:
            self.settle()
        else:
            self.refresh()

    def _asked_kw(self) -> float:
        offer = self._offer
        asked_kw = self.asked.p_kw
        return offer.wish_kw if asked_kw is None else clamp(asked_kw, offer.min_kw, offer.max_kw)

    def _offer_within(self, range_kw: Span, wish_kw: float) -> Offer:
        return Offer(
            min_kw=range_kw.low + 0.0,
            max_kw=range_kw.high + 0.0,
            wish_kw=clamp(wish_kw, range_kw.low, range_kw.high) + 0.0,
            cost_per_kwh=self.part.cost_per_kwh,
        )

    @property
    def soc(self) -> float | None:
        return None

    @property
    def deferred_kwh(self) -> float | None:
        return None

    def reading(self) -> DeviceReading:
        offer = self._offer
        return DeviceReading(
            kind=self.part.kind,
            online=self.online,
            forming=self.holds_island,
            p_kw=self.delivered.p_kw + 0.0,
            q_kvar=self.delivered.q_kvar + 0.0,
            setpoint_kw=self.setpoint_kw + 0.0,
            setpoint_kvar=self._goal.q_kvar + 0.0,
            wish_kw=offer.wish_kw,
            wish_kvar=self._values.get("schedule_kvar", 0.0),
            min_kw=offer.min_kw,
            max_kw=offer.max_kw,
            asked=self.asked,
            soc=self.soc,
            deferred_kwh=self.deferred_kwh,
        )
