"""A device that runs to a schedule between two limits, and may hold an island."""

from msgspec.structs import replace

from evengrid_grid.devices import parts
from evengrid_grid.devices.offer import Offer
from evengrid_grid.fields import Quantity
from evengrid_grid.numeric import Span, clamp
from evengrid_plant.devices.converter import SimulatedConverter
from evengrid_plant.engines.engine import GridFormingSource


class SimulatedGenerator(SimulatedConverter):
    part: parts.Battery | parts.Generator
    _last_limit: Quantity = "max_kw"
    """The one that was set last. If the two cross, it takes the other along."""
    _condition = ""
    """What narrows its range, in a word."""

    def _range_kw(self) -> Span:
        rated_kva = self.part.rated_kva
        min_kw = self._values["min_kw"]
        max_kw = self._values["max_kw"]
        if min_kw > max_kw:
            min_kw = max_kw = self._values[self._last_limit]
        return Span(low=clamp(min_kw, -rated_kva, rated_kva), high=clamp(max_kw, -rated_kva, rated_kva))

    def _wish_kw(self) -> float:
        return self._values.get("schedule_kw", 0.0)

    def _offer_now(self) -> Offer:
        offer = self._offer_within(self._range_kw(), wish_kw=self._wish_kw())
        return replace(offer, droop_kw_per_hz=self.part.droop_kw_per_hz) if self.forming else offer

    def value(self, quantity: Quantity) -> float:
        return self._wish_kw() if quantity == "schedule_kw" else super().value(quantity)

    def set_value(self, quantity: Quantity, value: float) -> None:
        if quantity in ("min_kw", "max_kw"):
            self._last_limit = quantity
        super().set_value(quantity, value)

    @property
    def former(self) -> GridFormingSource | None:
        part = self.part
        if not (self.forming and self.online):
            return None
        return GridFormingSource(
            name=part.id,
            bus=self.bus,
            voltage_pu=part.voltage_pu,
            setpoint_kw=self._present.p_kw,
            setpoint_kvar=self._present.q_kvar,
            range_kw=Span(low=self._offer.min_kw, high=self._offer.max_kw),
            range_kvar=self._range_kvar or Span(low=0.0, high=0.0),
            rated_kva=part.rated_kva,
            droop_kw_per_hz=self._offer.droop_kw_per_hz,
            inertia_kw_s_per_hz=part.inertia_kw_s_per_hz,
            condition=self._condition,
        )
