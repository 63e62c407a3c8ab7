"""The kind `load`: a dimmable load. Its keys count a draw as positive, and its rules as negative."""

import math
from abc import abstractmethod
from typing import Annotated, ClassVar, Literal, Self

from msgspec.structs import replace
from pydantic import Field, model_validator

from evengrid_grid.devices.kind import RATING_TOLERANCE, DevicePart, PowerRange, Values, stated_or
from evengrid_grid.devices.nameplate import LOAD_COST, PAUSING_COST, Nameplate
from evengrid_grid.fields import NonNegative, Positive
from evengrid_grid.numeric import Num, smaller, square_root


class Consumer(DevicePart):
    """A device that only draws, and that takes a set-point as the most that it may."""

    role = "load"
    default_cost = LOAD_COST

    @property
    def pauses(self) -> bool:
        """Whether it is either off or at no less than `least_kw`, and so takes its turn in the queue."""
        return True

    @property
    @abstractmethod
    def least_kw(self) -> float:
        """If it `pauses`, the least that it draws while it is on."""

    @property
    def cost_per_kwh(self) -> float:
        return PAUSING_COST if self.pauses and self.cost is None else super().cost_per_kwh

    def nameplate(self) -> Nameplate:
        return replace(super().nameplate(), pauses=self.pauses)


class FlexibleLoad(Consumer):
    """A heat pump or another load that can be dimmed. By default it draws later what it is dimmed by."""

    quantities = ("demand_kw", "floor_kw", "deferred_kwh")
    ambient = ("demand_kw", "floor_kw")
    deferred_kwh: ClassVar[float] = 0.0
    """Its backlog at the start. Only events and commands set another."""

    kind: Literal["load"]
    demand_kw: NonNegative = 0.0
    """The power that it wants to draw now."""
    floor_kw: NonNegative = 0.0
    """The power below which it is never dimmed."""
    rated_kw: Positive | None = None
    """The most that it draws while it catches up. If left out, its highest demand so far."""
    power_factor: Annotated[float, Field(ge=-1, le=1)] = 1.0
    """Its cos φ: positive if it is inductive, and negative if it is capacitive."""
    can_pause: bool = False
    """If true, it may also be switched off: it is off, or at no less than floor_kw."""
    catch_up: bool = True
    """If false, what it is dimmed by is lost. By default it draws that later."""

    @property
    def pauses(self) -> bool:
        return self.can_pause

    @property
    def least_kw(self) -> float:
        return self.floor_kw

    @property
    def size_kva(self) -> float:
        return self.rated_kw or self.demand_kw

    @property
    def kvar_per_kw(self) -> Num:
        return square_root(1 - self.power_factor**2) / self.power_factor

    def nameplate(self) -> Nameplate:
        return replace(
            super().nameplate(),
            kvar_per_kw=self.kvar_per_kw,
            rated_kw=self.rated_kw,
            catches_up=self.catch_up,
        )

    def power_range(self, values: Values) -> PowerRange:
        demand_kw = smaller(values["demand_kw"], stated_or(self.rated_kw, math.inf))
        floor_kw = smaller(values["floor_kw"], demand_kw) * (1 - self.can_pause)
        return PowerRange(min_kw=0.0 - demand_kw, max_kw=0.0 - floor_kw, wish_kw=0.0 - demand_kw)

    def feasible_kvar(self, p_kw: Num, q_kvar: Num) -> Num:
        """The reactive power of its fixed power factor, whatever is asked for."""
        return p_kw * self.kvar_per_kw

    def energy_rate_kw(self, p_kw: Num, *, wish_kw: Num) -> Num:
        """How fast its deferred energy grows. It is negative while the load catches up."""
        return (p_kw - wish_kw) * self.catch_up

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if abs(self.power_factor) < 0.01:
            raise ValueError(f"power_factor must be like 0.95, not {self.power_factor:g}")
        if self.rated_kw and self.demand_kw > self.rated_kw * RATING_TOLERANCE:
            raise ValueError(f"demand_kw ({self.demand_kw:g}) is above rated_kw ({self.rated_kw:g})")
        return self
