"""The kind `generator`, and what it shares with a battery."""

from typing import Literal, Self

from pydantic import model_validator

from evengrid_grid.devices.kind import RATING_TOLERANCE, Converter, PowerRange, Values
from evengrid_grid.fields import NonNegative, Number, PerUnit, Positive, Quantity
from evengrid_grid.numeric import clamp


class Dispatchable(Converter):
    """A device that runs to a schedule between two limits, and may hold an island."""

    min_kw: Number
    max_kw: Number
    schedule_kw: Number | None = None
    """The power that it delivers unasked."""
    forming: bool = False
    """Whether it can hold an island's voltage and frequency."""
    droop_kw_per_hz: Positive | None = None
    """In an island, a forming device delivers this much less for each hertz above nominal."""
    inertia_kw_s_per_hz: NonNegative = 0.0
    """In an island, a forming device delivers this much more while the frequency falls by 1 Hz a second."""
    voltage_pu: PerUnit = 1.0
    """The voltage that it holds its bus at, if it is the largest forming device of an island."""

    @property
    def can_form(self) -> bool:
        return self.forming

    def power_range(self, values: Values) -> PowerRange:
        """Its limits within its rating, and its schedule within those. If they cross, the maximum holds."""
        max_kw = clamp(values["max_kw"], -self.rated_kva, self.rated_kva)
        min_kw = clamp(values["min_kw"], -self.rated_kva, max_kw)
        return PowerRange(min_kw=min_kw, max_kw=max_kw, wish_kw=clamp(values["schedule_kw"], min_kw, max_kw))

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if self.min_kw > self.max_kw:
            raise ValueError(f"min_kw ({self.min_kw:g}) is above max_kw ({self.max_kw:g})")
        if self.min_kw > self.rated_kva * RATING_TOLERANCE:
            self._check_within_rating("min_kw")
        if self.max_kw < -self.rated_kva * RATING_TOLERANCE:
            self._check_within_rating("max_kw")
        if self.schedule_kw is not None and not self.min_kw <= self.schedule_kw <= self.max_kw:
            raise ValueError(
                f"schedule_kw ({self.schedule_kw:g}) is outside min_kw to max_kw "
                f"({self.min_kw:g} to {self.max_kw:g})"
            )
        if self.forming and not self.droop_kw_per_hz:
            usual = self.rated_kva / 2
            raise ValueError(
                f"a forming device needs droop_kw_per_hz; 4% of 50 Hz at full power is {usual:g}"
            )
        return self


class Generator(Dispatchable):
    """A generator that runs to its schedule. Without one, it delivers as little as its limits allow."""

    role = "generator"
    quantities = ("schedule_kw", "schedule_kvar", "min_kw", "max_kw")
    default_cost = 1.0

    kind: Literal["generator"]
    min_kw: Number = 0.0

    def stated_values(self) -> dict[Quantity, float]:
        return {"schedule_kw": 0.0, **super().stated_values()}
