"""A PV inverter. Its set-point is a ceiling."""

from evengrid_grid.devices.offer import Offer
from evengrid_grid.fields import Quantity
from evengrid_grid.numeric import Span
from evengrid_plant.devices.converter import SimulatedConverter


class SimulatedPv(SimulatedConverter):
    def _offer_now(self) -> Offer:
        most_kw = min(self._values["available_kw"], self.part.rated_kva)
        return self._offer_within(Span(low=0.0, high=most_kw), wish_kw=most_kw)

    def set_value(self, quantity: Quantity, value: float) -> None:
        if quantity == "available_kw":
            self._follow_nature(quantity, value)
        else:
            super().set_value(quantity, value)
