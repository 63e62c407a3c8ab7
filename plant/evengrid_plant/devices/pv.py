"""A PV inverter. Its set-point is a ceiling."""

from evengrid_grid.model.scenario import Quantity
from evengrid_grid.offer import Offer
from evengrid_grid.sweeps.balance import Span
from evengrid_plant.devices.converter import Converter


class Pv(Converter):
    def _offer_now(self) -> Offer:
        most_kw = min(self._values["available_kw"], self.part.rated_kva)
        return self._offer_within(Span(low=0.0, high=most_kw), wish_kw=most_kw)

    def set_value(self, quantity: Quantity, value: float) -> None:
        if quantity == "available_kw":
            self._follow_nature(quantity, value)
        else:
            super().set_value(quantity, value)
