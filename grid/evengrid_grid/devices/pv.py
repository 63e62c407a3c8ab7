"""The kind `pv`, a solar inverter, and the other kinds whose power is given and can only be curtailed."""

from collections.abc import Iterable
from typing import Literal

from evengrid_grid.devices.kind import Converter, DevicePart, PowerRange, Values
from evengrid_grid.fields import NonNegative
from evengrid_grid.numeric import smaller


class Curtailable(Converter):
    """It delivers what is available, and takes a set-point as an upper limit."""

    role = "pv"
    quantities = ("available_kw", "schedule_kvar")
    ambient = ("available_kw",)
    default_cost = 1.0

    available_kw: NonNegative = 0.0
    """The power that the sun, the wind, the water or the fuel allows now."""

    def power_range(self, values: Values) -> PowerRange:
        most_kw = smaller(values["available_kw"], self.rated_kva)
        return PowerRange(min_kw=0.0, max_kw=most_kw, wish_kw=most_kw)


class Pv(Curtailable):
    """A PV inverter. It delivers what the sun allows, and takes a set-point as an upper limit."""

    kind: Literal["pv"]


class Wind(Curtailable):
    """A wind turbine or a wind farm, with the keys and the behaviour of `pv`."""

    kind: Literal["wind"]


class Hydro(Curtailable):
    """A run-of-river plant, with the keys and the behaviour of `pv`."""

    kind: Literal["hydro"]


class Biomass(Curtailable):
    """A biomass plant that follows a profile, with the keys and the behaviour of `pv`."""

    kind: Literal["biomass"]


def generation_name(devices: Iterable[DevicePart], *, is_first_word: bool = False) -> str:
    """What to call the curtailable generation among these devices, such as "PV" or "PV and wind"."""
    kinds = sorted({"PV" if each.kind == "pv" else each.kind for each in devices if each.role == "pv"})
    *others, last = kinds or ["PV"]
    name = f"{', '.join(others)} and {last}" if others else last
    return name[0].upper() + name[1:] if is_first_word else name
