"""Chargers or a heat pump. It may be dimmed to its floor, and draws later what it has missed."""

import math

from evengrid_grid.devices import parts
from evengrid_grid.devices.offer import Offer
from evengrid_grid.fields import Quantity
from evengrid_grid.numeric import Span, clamp
from evengrid_plant.devices.device import Injection
from evengrid_plant.devices.site_device import SOONEST_S, SimulatedDevice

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
