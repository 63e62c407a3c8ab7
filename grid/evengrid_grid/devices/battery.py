"""The kind `battery`."""

from typing import Annotated, Literal

from pydantic import AfterValidator, Field

from evengrid_grid.devices.generator import Dispatchable
from evengrid_grid.fields import Charge, NonNegative, Number, Positive
from evengrid_grid.numeric import Num, larger, smaller

DRIFT_HOURS = 4.0
"""A battery drifts at the power that would fill it in this time."""


def _a_share(efficiency: float) -> float:
    if efficiency > 1:
        raise ValueError(f"must be at most 1, not {efficiency:g}; 90% is 0.9")
    return efficiency


class Battery(Dispatchable):
    """A battery with its inverter. Without a schedule, it drifts back to its starting charge."""

    role = "battery"
    quantities = ("schedule_kw", "schedule_kvar", "min_kw", "max_kw", "soc")
    switches = ("online", "scheduled")
    default_cost = 0.3

    kind: Literal["battery"]
    min_kw: Annotated[Number, Field(le=0)]
    """The fastest charging, as a negative power."""
    max_kw: NonNegative
    """The fastest discharging, as a power."""
    capacity_kwh: Positive
    """The energy that it stores between empty and full."""
    soc: Charge = 0.5
    """Its charge at the start, from 0 to 1."""
    efficiency: Annotated[Positive, AfterValidator(_a_share)] = 0.95
    """The share of the energy that is kept in charging, and again in discharging."""

    @property
    def drift_kw(self) -> Num:
        """The power at which it returns to its starting charge, while it is on the mains and unscheduled."""
        return self.capacity_kwh / DRIFT_HOURS

    def energy_rate_kw(self, p_kw: Num, *, wish_kw: Num = 0.0) -> Num:
        """How fast its stored energy grows, with the losses of charging or discharging."""
        return -larger(p_kw * self.efficiency, p_kw / self.efficiency)

    def delivered_kwh(self, drained_kwh: Num) -> Num:
        """The energy that reaches the grid as its store falls by this much: `energy_rate_kw` inverted."""
        return smaller(drained_kwh * self.efficiency, drained_kwh / self.efficiency)
