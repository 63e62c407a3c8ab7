"""The devices whose range depends on their past: on a battery's charge, or on a load's deferred energy."""

import math
from collections.abc import Mapping

from msgspec import UNSET
from msgspec.structs import replace

from evengrid_grid.devices.battery import Battery
from evengrid_grid.devices.flexible_load import FlexibleLoad
from evengrid_grid.devices.kind import PowerRange, Values
from evengrid_grid.fields import Quantity
from evengrid_grid.numeric import clamp
from evengrid_grid.sessions import ROUNDING
from evengrid_grid.state import DeviceReading
from evengrid_plant.devices.site_device import SOONEST_S, ConnectionPoint, SimulatedDevice, SimulatedGenerator

DRIFT_BEYOND = 0.005
"""A battery starts to drift once its charge is this far from the starting one."""
RECOVERED = 0.01
"""An empty battery gives nothing until it holds this share, and a full one takes nothing until it lacks it.
Else a controller would charge and drain it many times a second."""
OPENS_AFTER_S = 0.1
"""A load's range widens with the first energy that it misses, and is looked at again after this time."""
MOST_OVERLOAD = 2.0
"""A load without a rating is taken never to draw more than this many times what feeds its bus."""


class SimulatedBattery(SimulatedGenerator):
    """A battery. Without a schedule it drifts back to its starting charge, but only on the mains."""

    part: Battery

    def reset(self) -> None:
        self._drift_kw = 0.0
        self._condition = ""
        super().reset()

    @property
    def soc(self) -> float:
        return self._values["soc"]

    def value(self, quantity: Quantity) -> float:
        return (
            self._drift_kw
            if quantity == "schedule_kw" and not self.is_set(quantity)
            else super().value(quantity)
        )

    def impose_range(self, power_range: PowerRange, values: Mapping[Quantity, float]) -> None:
        self._condition = ""
        super().impose_range(power_range, values)

    def _rule_values(self) -> Values:
        return {"schedule_kw": self._drift_kw, **super()._rule_values()}

    def _power_range(self) -> PowerRange:
        found = super()._power_range()
        if self._condition == "empty":
            return PowerRange(*[min(each_kw, 0.0) for each_kw in found])
        if self._condition == "full":
            return PowerRange(*[max(each_kw, 0.0) for each_kw in found])
        return found

    def set_value(self, quantity: Quantity, value: float) -> None:
        if quantity == "soc":
            self._condition = ""
        super().set_value(quantity, value)

    def refresh(self) -> None:
        if self.soc <= 0 or self.soc >= 1:
            self._condition = "full" if self.soc else "empty"
        elif RECOVERED <= self.soc <= 1 - RECOVERED:
            self._condition = ""
        surplus = self.soc - self.part.soc
        if not self._may_drift or surplus * self._drift_kw <= 0:
            self._drift_kw = 0.0
        # A wish that arose against a controller would change its plan, end at home, and so come and go.
        is_pushed_away = not self._drift_kw and (self.asked.p_kw or 0.0) * surplus < 0
        if self._may_drift and not is_pushed_away and abs(surplus) >= DRIFT_BEYOND * (1 - 1e-9):
            power_kw = max(self._drift_power_kw(abs(surplus)), abs(self._drift_kw))
            self._drift_kw = math.copysign(power_kw, surplus)
        super().refresh()

    def _drift_power_kw(self, distance: float) -> float:
        """The drift power, halved until it can stop in a third of the way, or it would overshoot."""
        part = self.part
        power_kw: float = part.drift_kw
        stopping_s = part.response_s + min(power_kw, part.rated_kva) / (part.ramp_kw_per_s or math.inf)
        while 3 * power_kw * stopping_s * self._clock.hours_per_s > distance * part.capacity_kwh:
            power_kw /= 2
        return power_kw

    @property
    def _soc_per_hour(self) -> float:
        stored_kw: float = self.part.energy_rate_kw(self.delivered.p_kw)
        return stored_kw / self.part.capacity_kwh

    @property
    def _next_breakpoint(self) -> float:
        """The next state of charge on its way at which its offer changes."""
        home = self.part.soc
        breakpoints = [0.0, 1.0, RECOVERED, 1 - RECOVERED] if self._condition else [0.0, 1.0]
        if self._drift_kw:
            breakpoints.append(home)
        elif self._may_drift:
            breakpoints += [home - DRIFT_BEYOND, home + DRIFT_BEYOND]
        if self.delivered.p_kw > 0:
            return max((soc_ahead for soc_ahead in breakpoints if soc_ahead < self.soc), default=0.0)
        return min((soc_ahead for soc_ahead in breakpoints if soc_ahead > self.soc), default=1.0)

    @property
    def _may_drift(self) -> bool:
        return self.on_mains and not self.is_set("schedule_kw")

    @property
    def counts_energy(self) -> bool:
        return self.delivered.p_kw != 0

    @property
    def steady_for_s(self) -> float:
        soc_per_s = self._soc_per_hour * self._clock.hours_per_s
        return (self._next_breakpoint - self.soc) / soc_per_s if soc_per_s else math.inf

    def count_energy(self, hours: float) -> bool:
        soc_per_hour = self._soc_per_hour
        soc = self.soc + soc_per_hour * hours
        soc_ahead = self._next_breakpoint
        is_there = abs(soc - soc_ahead) <= abs(soc_per_hour) * SOONEST_S * self._clock.hours_per_s
        self._values["soc"] = soc_ahead if is_there else clamp(soc, 0.0, 1.0)
        # Pushed further from home, a slow battery may drift faster.
        return is_there or (soc - soc_ahead) * soc_per_hour > 0 or self._drift_kw * self.delivered.p_kw < 0


class SimulatedLoad(SimulatedDevice):
    """A flexible load. It draws later what it is dimmed by, unless it goes offline first.

    It does not make up what it would have drawn while off or dark.
    """

    part: FlexibleLoad

    def __init__(self, part: FlexibleLoad, connection: ConnectionPoint) -> None:
        feed_kva = connection.lines_kva + connection.sources_kva
        self._most_kw = part.rated_kw or max(MOST_OVERLOAD * feed_kva, part.size_kva)
        """The most that it could ever draw. This bounds what a mistyped demand leaves behind."""
        super().__init__(part, connection)

    def reset(self) -> None:
        self._catch_up_kw = self.part.size_kva
        """The power that it draws while it catches up: its rating, or else its highest demand so far."""
        self._missed_kwh = 0.0
        super().reset()

    def refresh(self) -> None:
        if not self.online or not self.part.catch_up:
            self._missed_kwh += self.deferred_kwh
            self._values["deferred_kwh"] = 0.0
        super().refresh()

    @property
    def _least_kw(self) -> float:
        return min(self._values["floor_kw"], 0.0 - self.offer.min_kw)

    def _asked_kw(self) -> float:
        asked_kw = super()._asked_kw()
        may_be_off = self.part.can_pause and not self.offer.max_kw
        return 0.0 if may_be_off and -asked_kw < self._least_kw * (1 - ROUNDING) else asked_kw

    def reading(self) -> DeviceReading:
        reading = super().reading()
        if not (reading.deferred_kwh or self.part.can_pause or self._missed_kwh):
            return reading
        return replace(
            reading,
            demand_kw=self._values["demand_kw"] if reading.deferred_kwh else UNSET,
            least_kw=self._least_kw if self.part.can_pause else UNSET,
            missed_kwh=self._missed_kwh or UNSET,
        )

    @property
    def deferred_kwh(self) -> float:
        return self._values["deferred_kwh"]

    def set_value(self, quantity: Quantity, value: float) -> None:
        if quantity == "deferred_kwh":
            self._missed_kwh += max(self.deferred_kwh - value, 0.0)
        if quantity == "deferred_kwh" and not value:
            self._catch_up_kw = self.part.size_kva
        super().set_value(quantity, value)

    def _power_range(self) -> PowerRange:
        found = super()._power_range()
        self._demanded_kw = found.wish_kw
        self._catch_up_kw = max(self._catch_up_kw, min(-found.wish_kw, self._most_kw))
        if not self.deferred_kwh:
            return found
        wish_kw = min(-self._catch_up_kw, found.wish_kw)
        return PowerRange(min_kw=wish_kw, max_kw=found.max_kw, wish_kw=wish_kw)

    @property
    def _missing_kw(self) -> float:
        """How fast its deferred energy grows. It is negative while the load catches up."""
        missing_kw: float = self.part.energy_rate_kw(self.delivered.p_kw, wish_kw=self._demanded_kw)
        return min(missing_kw, self._most_kw) if self.online and self.energised else 0.0

    @property
    def counts_energy(self) -> bool:
        return self._missing_kw != 0 or self._lost_kw > 0

    @property
    def _lost_kw(self) -> float:
        """What a load that does not catch up is dimmed by."""
        is_losing = self.online and self.energised and not self.part.catch_up
        return min(self.delivered.p_kw - self._demanded_kw, self._most_kw) if is_losing else 0.0

    @property
    def steady_for_s(self) -> float:
        missing_kw = self._missing_kw
        if missing_kw > 0 and not self.deferred_kwh:
            return OPENS_AFTER_S
        return self.deferred_kwh / -missing_kw / self._clock.hours_per_s if missing_kw < 0 else math.inf

    def count_energy(self, hours: float) -> bool:
        self._missed_kwh += max(self._lost_kw, 0.0) * hours
        was_behind = self.deferred_kwh > 0
        missing_kw = self._missing_kw
        left_kwh = self.deferred_kwh + missing_kw * hours
        is_done = missing_kw < 0 and left_kwh <= -missing_kw * SOONEST_S * self._clock.hours_per_s
        self._values["deferred_kwh"] = 0.0 if is_done else left_kwh
        return was_behind != (self.deferred_kwh > 0)
