"""A device whose active and reactive power share one rating in kVA."""

from evengrid_grid.devices import parts
from evengrid_grid.numeric import Span, beside, clamp
from evengrid_plant.devices.device import Injection
from evengrid_plant.devices.site_device import SimulatedDevice


class SimulatedConverter(SimulatedDevice):
    """Where both do not fit, reactive power goes first, as IEEE 1547 has it."""

    part: parts.Pv | parts.Battery | parts.Generator

    @property
    def _range_kvar(self) -> Span | None:
        """An island needs reactive power, so there a forming device without a range has its rating."""
        part = self.part
        if self.forming and not self.on_mains:
            return part.kvar_range or Span(low=-part.rated_kva, high=part.rated_kva)
        return part.kvar_range

    def _goal_now(self) -> Injection:
        offer = self._offer
        q_kvar = self._values["schedule_kvar"]
        if span := self._range_kvar:
            q_kvar = clamp(q_kvar if self.asked.q_kvar is None else self.asked.q_kvar, span.low, span.high)
        q_kvar = self._beside(q_kvar, other=clamp(0.0, offer.min_kw, offer.max_kw))
        return Injection(p_kw=self._beside(self._asked_kw(), other=q_kvar), q_kvar=q_kvar)

    def _permitted(self, injection: Injection) -> Injection:
        # On the way, a ramp may keep the active power from making room in time.
        p_kw = clamp(injection.p_kw, self._offer.min_kw, self._offer.max_kw)
        if injection == self._goal:
            return injection
        return Injection(p_kw=p_kw, q_kvar=self._beside(injection.q_kvar, other=p_kw))

    def _beside(self, power: float, *, other: float) -> float:
        """As much of one kind of power as the rating leaves room for, beside the other kind."""
        room = beside(self.part.rated_kva, other)
        return clamp(power, -room, room)
