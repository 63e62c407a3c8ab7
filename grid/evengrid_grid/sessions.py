"""A charger and its car as a reading shows them, whether they are simulated or real.

These structs cross the wire. Agents import this module, so it loads neither numpy nor pydantic.
"""

import math
from typing import Annotated

from msgspec import Meta, Struct
from msgspec.structs import replace

from evengrid_grid.numeric import NonNegative, Positive

FULL_WITHIN_KWH = 0.01
"""A car that lacks no more than this is not short."""
STEPS_PER_A = 10
"""OCPP takes a current with one decimal."""
ROUNDING = 1e-9

Pauses = Annotated[int, Meta(ge=0, le=2**31)]


class SessionProgress(Struct, frozen=True, gc=False, kw_only=True):
    """One car's stay. Energy and time count by the site's own clock."""

    wanted_kwh: NonNegative
    delivered_kwh: NonNegative = 0.0
    most_kw: NonNegative
    """The most that this car takes from this charger."""
    leaves_in_s: NonNegative
    departure: Annotated[str, Meta(max_length=64)] = ""
    """The time of day at which it leaves, such as 06:00, if the site has a clock."""
    is_assumed: bool = False
    """True if nobody has stated the departure, so that the charger's default holds."""
    pauses: Pauses = 0
    plugged: bool = True
    """False once the car has left. The record then stays until the next one comes."""

    @property
    def remaining_kwh(self) -> float:
        return max(self.wanted_kwh - self.delivered_kwh, 0.0)

    @property
    def wanted_kw(self) -> float:
        """What the car would draw now if it were not limited."""
        return self.most_kw if self.plugged and self.remaining_kwh else 0.0

    @property
    def short_kwh(self) -> float:
        """What it lacks at its departure even if it charges at full power from now on."""
        return max(self.remaining_kwh - self.plugged * self.most_kw * self.leaves_in_s / 3600, 0.0)

    def after(self, hours: float, *, drawn_kw: float) -> "SessionProgress":
        return replace(
            self,
            delivered_kwh=self.delivered_kwh + drawn_kw * hours,
            leaves_in_s=max(self.leaves_in_s - 3600 * hours, 0.0),
        )

    def shortfall_text(self, charger: str, short_kwh: float) -> str:
        when = f"at {self.departure}" if self.departure else f"in {self.leaves_in_s / 3600:.1f} h"
        return f"{charger} will be {short_kwh:.{0 if short_kwh >= 2 else 1}f} kWh short {when}"


class ChargerRating(Struct, frozen=True, gc=False, kw_only=True):
    """What a charger can offer: nothing, or the same current on each phase, from `min_a` to `max_a`."""

    min_a: NonNegative
    max_a: Positive
    kw_per_a: Positive
    """The power of one ampere on one phase, at the nominal voltage."""
    terminals: Annotated[int, Meta(ge=1, le=3)]
    max_pauses: Pauses

    def offered_a(self, limit_a: float) -> float:
        """The highest current that it can offer within a limit."""
        if limit_a >= self.max_a * (1 - ROUNDING):
            return self.max_a
        if limit_a < self.min_a * (1 - ROUNDING):
            return 0.0
        return max(math.floor(limit_a * STEPS_PER_A + ROUNDING * 1e3) / STEPS_PER_A, self.min_a)

    def fixed_limit_a(self, limit_kw: float) -> float:
        """The current that it offers under a fixed limit, which is for a car on all its phases."""
        return self.offered_a(self.current_a(limit_kw, phases=self.terminals))

    def power_kw(self, current_a: float, *, phases: int) -> float:
        return current_a * phases * self.kw_per_a

    def current_a(self, power_kw: float, *, phases: int) -> float:
        return power_kw / (phases * self.kw_per_a)


class Charging(Struct, frozen=True, gc=False, kw_only=True):
    """What a charger adds to a device's reading."""

    rating: ChargerRating
    offered_a: NonNegative
    """The current that a car may take on each phase."""
    session: SessionProgress | None = None
    """The present car or else the last one. None if there has been none."""

    @property
    def present(self) -> SessionProgress | None:
        return self.session if self.session and self.session.plugged else None
