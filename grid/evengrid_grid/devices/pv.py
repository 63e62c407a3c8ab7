"""The kind `pv`: a solar inverter."""

from typing import Literal

from evengrid_grid.devices.kind import Converter, PowerRange, Values
from evengrid_grid.fields import NonNegative
from evengrid_grid.numeric import smaller


class Pv(Converter):
    """A PV inverter. It delivers what the sun allows, and takes a set-point as an upper limit."""

    role = "pv"
    quantities = ("available_kw", "schedule_kvar")
    ambient = ("available_kw",)
    default_cost = 1.0

    kind: Literal["pv"]
    available_kw: NonNegative = 0.0
    """The power that the sun allows now."""

    def power_range(self, values: Values) -> PowerRange:
        most_kw = smaller(values["available_kw"], self.rated_kva)
        return PowerRange(min_kw=0.0, max_kw=most_kw, wish_kw=most_kw)
