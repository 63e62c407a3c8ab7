"""What a real device would do without control, which it does not say."""

from evengrid_gateway.readings import RawReading
from evengrid_grid.devices.generator import Dispatchable
from evengrid_grid.devices.kind import DevicePart
from evengrid_grid.numeric import Span, clamp
from evengrid_grid.state import DeviceSetPoint

# As shares of a device's size.
DEAD_BAND = 0.005
"""A baseline moves only by more than this. If it followed the noise, the agents would never stop solving."""
TRACKING_TOLERANCE = 0.05
"""A device within this of its limit or set-point is taken to be at it."""
# As shares of a full charge.
SOC_STOPS_WITHIN = 0.005
SOC_RESUMES_BEYOND = 0.02


class BaselineEstimator:
    """Infers the power that a device would have without control (its wish), and the range that it has now."""

    def __init__(self, part: DevicePart) -> None:
        self.p_kw = 0.0
        self.q_kvar = 0.0
        self._part = part
        self._is_full = False
        self._is_empty = False

    def reschedule(self, part: Dispatchable) -> None:
        """Takes the device with another schedule. Without one, it counts as idle until it is left alone."""
        self._part = part
        self.p_kw = part.schedule_kw or 0.0

    def update(self, sample: RawReading, kva: complex, in_force: DeviceSetPoint) -> None:
        """`kva` is what the device delivers, and `in_force` the set-point that may still affect that."""
        part = self._part
        if in_force.q_kvar is None and part.role != "load":  # a load's follows from its active power
            self.q_kvar = self._dead_banded(self.q_kvar, kva.imag)
        if part.role == "load" and sample.demand_kw is not None:
            wanted = part.power_range(part.stated_values() | {"demand_kw": abs(sample.demand_kw)})
            self.p_kw = self._dead_banded(self.p_kw, wanted.wish_kw)
        elif isinstance(part, Dispatchable) and part.schedule_kw is not None:
            self.p_kw = part.schedule_kw
        elif in_force.p_kw is None:
            self.p_kw = self._dead_banded(self.p_kw, kva.real)
        elif not isinstance(part, Dispatchable):
            self.p_kw = self._while_limited(kva.real, limit_kw=abs(in_force.p_kw))

    def _while_limited(self, p_kw: float, *, limit_kw: float) -> float:
        size_kva = self._part.size_kva
        if abs(p_kw) < limit_kw - TRACKING_TOLERANCE * size_kva:
            return self._dead_banded(self.p_kw, p_kw)
        if self._part.role != "load":
            return max(self.p_kw, p_kw)
        # A load that fills its limit may want its full rating, unless it was seen to want less.
        return self.p_kw if -self.p_kw >= -p_kw - DEAD_BAND * size_kva else -size_kva

    def _dead_banded(self, old: float, new: float) -> float:
        return new + 0.0 if abs(new - old) > DEAD_BAND * self._part.size_kva or not new else old

    def range_kw(self, sample: RawReading, allowed: Span) -> Span:
        """Narrows a control point's range by the baseline or the charge. The result is into the grid."""
        part = self._part
        if part.role == "load":
            wish_kw = min(self.p_kw, 0.0)
            return Span(low=wish_kw, high=max(0.0 - allowed.low, wish_kw))
        if not isinstance(part, Dispatchable):
            return Span(low=0.0, high=max(self.p_kw, 0.0))
        if part.role == "battery" and sample.soc is not None:
            self._is_full = sample.soc > 1 - (SOC_RESUMES_BEYOND if self._is_full else SOC_STOPS_WITHIN)
            usable = sample.soc - sample.reserve_soc
            self._is_empty = usable < (SOC_RESUMES_BEYOND if self._is_empty else SOC_STOPS_WITHIN)
        idle_kw = clamp(0.0, *allowed)
        return Span(
            low=idle_kw if self._is_full else allowed.low, high=idle_kw if self._is_empty else allowed.high
        )
