"""A battery: a generator that its charge limits too."""

import math

from evengrid_grid.devices import parts
from evengrid_grid.fields import Quantity
from evengrid_grid.numeric import Span, clamp
from evengrid_plant.devices.generator import SimulatedGenerator
from evengrid_plant.devices.site_device import SOONEST_S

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
