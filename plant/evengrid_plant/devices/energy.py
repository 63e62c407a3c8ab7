"""A battery: a generator that its charge limits too."""

import math

from evengrid_grid.devices import parts
from evengrid_grid.devices.offer import Offer
from evengrid_grid.fields import Quantity
from evengrid_grid.numeric import Span, clamp
from evengrid_plant.devices.device import Injection
from evengrid_plant.devices.generator import SimulatedGenerator
from evengrid_plant.devices.site_device import SOONEST_S, SimulatedDevice

DRIFT_HOURS = 4.0
"""It drifts at the power that would fill it in this time."""
DRIFT_BEYOND = 0.005
"""It starts to drift once its charge is this far from the starting one."""
RECOVERED = 0.01
"""Once empty, it gives nothing until it holds this much, and likewise once full. Else a controller would
charge and drain it many times a second."""


class SimulatedBattery(SimulatedGenerator):
    """Without a schedule it drifts back to its starting charge, on the mains. An island has no room."""

    part: parts.Battery

    def reset(self) -> None:
        self._drift_kw = 0.0
        self._condition = ""
        super().reset()

    @property
    def soc(self) -> float:
        return self._values["soc"]

    @property
    def is_scheduled(self) -> bool:
        return "schedule_kw" in self._values

    def end_schedule(self) -> None:
        self._values.pop("schedule_kw", None)
        self.refresh()

    def _range_kw(self) -> Span:
        span = super()._range_kw()
        if self._condition == "empty":
            return Span(low=min(span.low, 0.0), high=min(span.high, 0.0))
        if self._condition == "full":
            return Span(low=max(span.low, 0.0), high=max(span.high, 0.0))
        return span

    def _wish_kw(self) -> float:
        return self._values.get("schedule_kw", self._drift_kw)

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
        """Halved until the battery can stop in a third of the way. A slow one would overshoot for ever."""
        part = self.part
        power_kw = part.capacity_kwh / DRIFT_HOURS
        stopping_s = part.response_s + min(power_kw, part.rated_kva) / (part.ramp_kw_per_s or math.inf)
        while 3 * power_kw * stopping_s * self._clock.hours_per_s > distance * part.capacity_kwh:
            power_kw /= 2
        return power_kw

    @property
    def _soc_per_hour(self) -> float:
        p_kw = self.delivered.p_kw
        stored_kw = -p_kw / self.part.efficiency if p_kw > 0 else -p_kw * self.part.efficiency
        return stored_kw / self.part.capacity_kwh

    @property
    def _next_stop(self) -> float:
        """The next charge on its way at which its offer changes."""
        home = self.part.soc
        stops = [0.0, 1.0, RECOVERED, 1 - RECOVERED] if self._condition else [0.0, 1.0]
        if self._drift_kw:
            stops.append(home)
        elif self._may_drift:
            stops += [home - DRIFT_BEYOND, home + DRIFT_BEYOND]
        if self.delivered.p_kw > 0:
            return max((stop for stop in stops if stop < self.soc), default=0.0)
        return min((stop for stop in stops if stop > self.soc), default=1.0)

    @property
    def _may_drift(self) -> bool:
        return self.on_mains and not self.is_scheduled

    @property
    def counts_energy(self) -> bool:
        return self.delivered.p_kw != 0

    @property
    def steady_for_s(self) -> float:
        soc_per_s = self._soc_per_hour * self._clock.hours_per_s
        return (self._next_stop - self.soc) / soc_per_s if soc_per_s else math.inf

    def count_energy(self, hours: float) -> bool:
        soc_per_hour = self._soc_per_hour
        soc = self.soc + soc_per_hour * hours
        stop = self._next_stop
        is_there = abs(soc - stop) <= abs(soc_per_hour) * SOONEST_S * self._clock.hours_per_s
        self._values["soc"] = stop if is_there else clamp(soc, 0.0, 1.0)
        # Pushed further from home, a slow battery may drift faster.
        return is_there or (soc - stop) * soc_per_hour > 0 or self._drift_kw * self.delivered.p_kw < 0


# JOINED: Chargers or a heat pump. It may be dimmed to its floor, and draws later what it has missed.

OPENS_AFTER_S = 0.1
"""Its range widens with the first energy that it misses, and is looked at again after this time."""


class SimulatedLoad(SimulatedDevice):
    """What it misses while it is off or its bus is dark is lost, not deferred."""

    part: parts.FlexibleLoad

    def reset(self) -> None:
        self._deferred_kwh = 0.0
        self._top_kw = self.part.rated_kw or 0.0
        """What it draws while it catches up."""
        super().reset()

    @property
    def deferred_kwh(self) -> float:
        return self._deferred_kwh

    @property
    def _demand_kw(self) -> float:
        return min(self._values["demand_kw"], self.part.rated_kw or math.inf)

    def _offer_now(self) -> Offer:
        demand_kw = self._demand_kw
        self._top_kw = max(self._top_kw, demand_kw)
        most_kw = self._top_kw if self._deferred_kwh else demand_kw
        least_kw = min(self._values["floor_kw"], demand_kw)
        return self._offer_within(Span(low=-most_kw, high=-least_kw), wish_kw=-most_kw)

    def _goal_now(self) -> Injection:
        return self._permitted(Injection(p_kw=self._asked_kw()))

    def _permitted(self, injection: Injection) -> Injection:
        p_kw = clamp(injection.p_kw, self._offer.min_kw, self._offer.max_kw)
        return Injection(p_kw=p_kw, q_kvar=p_kw * self.part.kvar_per_kw)

    def set_value(self, quantity: Quantity, value: float) -> None:
        self._follow_nature(quantity, value)

    @property
    def _missing_kw(self) -> float:
        """Negative while it catches up."""
        return self._demand_kw + self.delivered.p_kw if self.online and self.lit else 0.0

    @property
    def counts_energy(self) -> bool:
        return self._missing_kw != 0

    @property
    def steady_for_s(self) -> float:
        missing_kw = self._missing_kw
        if missing_kw > 0 and not self._deferred_kwh:
            return OPENS_AFTER_S
        return self._deferred_kwh / -missing_kw / self._clock.hours_per_s if missing_kw < 0 else math.inf

    def count_energy(self, hours: float) -> bool:
        was_behind = self._deferred_kwh > 0
        missing_kw = self._missing_kw
        left_kwh = self._deferred_kwh + missing_kw * hours
        is_done = missing_kw < 0 and left_kwh <= -missing_kw * SOONEST_S * self._clock.hours_per_s
        self._deferred_kwh = 0.0 if is_done else left_kwh
        return was_behind != (self._deferred_kwh > 0)
