"""What a real device would do unasked, and how much it could. It says neither, so both are inferred."""

from evengrid_gateway.sunspec.readings import RawReading
from evengrid_grid.devices.parts import Battery, Dispatchable, FlexibleLoad, SiteDevice
from evengrid_grid.numeric import Span, clamp

# As shares of a device's size.
DEAD_BAND = 0.005
"""A wish that followed every flicker would have the agents solve without end."""
AT_ITS_LIMIT = 0.05
# As shares of a full charge.
STOPS_WITHIN = 0.005
RECOVERS_BEYOND = 0.02


class Wishes:
    def __init__(self, part: SiteDevice) -> None:
        self.kw = 0.0
        self.kvar = 0.0
        self._part = part
        self._is_full = False
        self._is_empty = False

    def follow(
        self, sample: RawReading, kva: complex, *, held_kw: float | None, held_kvar: float | None
    ) -> None:
        """`kva` is what it delivers. It is held, or was until a moment ago, unless that is None."""
        part = self._part
        if held_kvar is None and not isinstance(part, FlexibleLoad):  # a load's follows from its power
            self.kvar = self._steadied(self.kvar, kva.imag)
        if isinstance(part, FlexibleLoad) and sample.demand_kw is not None:
            self.kw = self._steadied(
                self.kw, -min(abs(sample.demand_kw), part.size_kva or abs(sample.demand_kw))
            )
        elif isinstance(part, Dispatchable) and part.schedule_kw is not None:
            self.kw = part.schedule_kw
        elif held_kw is None:
            self.kw = self._steadied(self.kw, kva.real)
        elif not isinstance(part, Dispatchable):
            self.kw = self._behind_a_limit(kva.real, limit_kw=abs(held_kw))

    def _behind_a_limit(self, p_kw: float, *, limit_kw: float) -> float:
        part = self._part
        near_kw = AT_ITS_LIMIT * part.size_kva
        if abs(p_kw) < limit_kw - near_kw:
            return self._steadied(self.kw, p_kw)
        if not isinstance(part, FlexibleLoad):
            return max(self.kw, p_kw)
        # A load that fills its limit may want all that it can draw, unless it was seen to want less.
        return self.kw if -self.kw >= -p_kw - DEAD_BAND * part.size_kva else -part.size_kva

    def _steadied(self, old: float, new: float) -> float:
        return new + 0.0 if abs(new - old) > DEAD_BAND * self._part.size_kva or not new else old

    def range_kw(self, sample: RawReading, allowed: Span) -> Span:
        """`allowed` is in the lever's sign, and the result positive into the grid."""
        part = self._part
        if isinstance(part, FlexibleLoad):
            wish_kw = min(self.kw, 0.0)
            return Span(low=wish_kw, high=max(0.0 - allowed.low, wish_kw))
        if not isinstance(part, Dispatchable):
            return Span(low=0.0, high=max(self.kw, 0.0))
        if isinstance(part, Battery) and sample.soc is not None:
            self._is_full = sample.soc > 1 - (RECOVERS_BEYOND if self._is_full else STOPS_WITHIN)
            left = sample.soc - sample.reserve_soc
            self._is_empty = left < (RECOVERS_BEYOND if self._is_empty else STOPS_WITHIN)
        idle_kw = clamp(0.0, *allowed)
        return Span(
            low=idle_kw if self._is_full else allowed.low, high=idle_kw if self._is_empty else allowed.high
        )
