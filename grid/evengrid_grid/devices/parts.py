"""A site's devices, as its file describes them. Power is positive into the grid, except a load's demand."""

import math
from typing import Annotated, ClassVar, Literal, Self

from pydantic import AfterValidator, Field, JsonValue, model_validator

from evengrid_grid.fields import Charge, Id, Label, NonNegative, Number, Part, PerUnit, Positive, Quantity
from evengrid_grid.numeric import Span
from evengrid_grid.state import Role, role_of

_ROUNDING = 1 + 1e-9


def _a_share(efficiency: float) -> float:
    if efficiency > 1:
        raise ValueError(f"must be at most 1, not {efficiency:g}; 90% is 0.9")
    return efficiency


class DevicePart(Part):
    """What every kind has."""

    quantities: ClassVar[tuple[Quantity, ...]]
    """What events and commands may change. A profile that names no key drives the first."""
    default_cost: ClassVar[float]

    id: Id
    bus: Id
    kind: str
    label: Label = ""
    """Any text, for people."""
    cost: NonNegative | None = None
    """Of each kWh that a controller moves it from its wish, relative to the other devices."""
    response_s: NonNegative = 0.0
    """The time in which it makes 90% of a step."""
    ramp_kw_per_s: Positive | None = None
    """The fastest that its power moves."""
    fallback_kw: Number | None = None
    """The most that it delivers or draws without communication, of either sign. Worked out if left out."""
    sunspec: dict[str, JsonValue] | str | None = None
    """The Modbus address of the real device, as `evengrid probe` prints it."""
    modbus: dict[str, JsonValue] | None = None
    """The registers of a real device that is not SunSpec."""
    mqtt: dict[str, JsonValue] | None = None
    """The topics of a real device that speaks MQTT."""

    @property
    def role(self) -> Role:
        """How controllers and the energy balance treat it. A kind that is no role overrides this."""
        return role_of(self.kind)

    @property
    def cost_per_kwh(self) -> float:
        return self.default_cost if self.cost is None else self.cost

    @property
    def can_form(self) -> bool:
        """It can hold an island's voltage and frequency."""
        return False

    @property
    def size_kva(self) -> float:
        """By its nameplate; 0 for the mains."""
        return 0.0


class Mains(DevicePart):
    """The connection to the public grid. It balances its island, and moving it costs nothing."""

    quantities = ("voltage_pu", "max_import_kw", "max_export_kw")
    default_cost = 0.0

    kind: Literal["grid"]
    voltage_pu: PerUnit = 1.0
    """What it holds its bus at."""
    max_import_kw: NonNegative | None = None
    """A limit for the controllers to keep. The mains delivers beyond it, and that is reported."""
    max_export_kw: NonNegative | None = None
    """Likewise."""

    @property
    def can_form(self) -> bool:
        return True


class Converter(DevicePart):
    """A device with a rating in kVA, which may give reactive power."""

    rated_kva: Positive
    max_kvar: NonNegative = 0.0
    """The most reactive power that a controller may ask for. Positive raises the voltage."""
    min_kvar: Annotated[Number, Field(le=0)] | None = None
    """The most that it may absorb, if that is not as much as max_kvar."""
    schedule_kvar: Number = 0.0
    """What it gives unasked. Without a range, that is fixed."""

    @property
    def size_kva(self) -> float:
        return self.rated_kva

    @property
    def kvar_range(self) -> Span | None:
        """None if no controller may change its reactive power."""
        low_kvar = -self.max_kvar if self.min_kvar is None else self.min_kvar
        return Span(low=low_kvar, high=self.max_kvar) if low_kvar < self.max_kvar else None

    @model_validator(mode="after")
    def _reactive_power_fits(self) -> Self:
        for key in ("max_kvar", "min_kvar", "schedule_kvar"):
            self._check_within_rating(key)
        span = self.kvar_range
        if span and not span.low <= self.schedule_kvar <= span.high:
            raise ValueError(
                f"schedule_kvar ({self.schedule_kvar:g}) is outside its range ({span.low:g} to {span.high:g})"
            )
        return self

    def _check_within_rating(self, key: str) -> None:
        value = getattr(self, key) or 0.0
        if abs(value) > self.rated_kva * _ROUNDING:
            raise ValueError(f"{key} ({value:g}) is beyond rated_kva ({self.rated_kva:g})")


class Pv(Converter):
    """Its set-point is a ceiling."""

    quantities = ("available_kw", "schedule_kvar")
    default_cost = 1.0

    kind: Literal["pv"]
    available_kw: NonNegative = 0.0
    """What the sun allows now."""


class Dispatchable(Converter):
    """A device that runs to a schedule, and may hold an island."""

    min_kw: Number
    max_kw: Number
    schedule_kw: Number | None = None
    """What it does unasked."""
    forming: bool = False
    """It can hold an island."""
    droop_kw_per_hz: Positive | None = None
    """In an island, a forming device delivers this much less for each hertz above nominal."""
    inertia_kw_s_per_hz: NonNegative = 0.0
    """In an island, a forming device delivers this much more while the frequency falls by 1 Hz a second."""
    voltage_pu: PerUnit = 1.0
    """What it holds its bus at, as the largest forming device of an island."""

    @property
    def can_form(self) -> bool:
        return self.forming

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if self.min_kw > self.max_kw:
            raise ValueError(f"min_kw ({self.min_kw:g}) is above max_kw ({self.max_kw:g})")
        if self.min_kw > self.rated_kva * _ROUNDING:
            self._check_within_rating("min_kw")
        if self.max_kw < -self.rated_kva * _ROUNDING:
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


class Battery(Dispatchable):
    """Without a schedule, it drifts back to its starting charge."""

    quantities = ("schedule_kw", "schedule_kvar", "min_kw", "max_kw", "soc")
    default_cost = 0.3

    kind: Literal["battery"]
    min_kw: Annotated[Number, Field(le=0)]
    """The fastest charging, as a negative power."""
    max_kw: NonNegative
    """The fastest discharging."""
    capacity_kwh: Positive
    """What it stores between empty and full."""
    soc: Charge = 0.5
    """Its charge at the start, from 0 to 1."""
    efficiency: Annotated[Positive, AfterValidator(_a_share)] = 0.95
    """Each way: of charging, and again of discharging."""


class Generator(Dispatchable):
    quantities = ("schedule_kw", "schedule_kvar", "min_kw", "max_kw")
    default_cost = 1.0

    kind: Literal["generator"]
    min_kw: Number = 0.0


class FlexibleLoad(DevicePart):
    """Chargers or a heat pump. What it is dimmed by, it draws later."""

    quantities = ("demand_kw", "floor_kw")
    default_cost = 0.6

    kind: Literal["load"]
    demand_kw: NonNegative = 0.0
    """What it wants to draw now."""
    floor_kw: NonNegative = 0.0
    """It is never dimmed below this."""
    rated_kw: Positive | None = None
    """The most that it draws while it catches up. If left out, its highest demand so far."""
    power_factor: Annotated[float, Field(ge=-1, le=1)] = 1.0
    """Inductive; negative for capacitive."""

    @property
    def size_kva(self) -> float:
        return self.rated_kw or self.demand_kw

    @property
    def kvar_per_kw(self) -> float:
        return math.sqrt(1 - self.power_factor**2) / self.power_factor

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if abs(self.power_factor) < 0.01:
            raise ValueError(f"power_factor must be like 0.95, not {self.power_factor:g}")
        if self.rated_kw and self.demand_kw > self.rated_kw * _ROUNDING:
            raise ValueError(f"demand_kw ({self.demand_kw:g}) is above rated_kw ({self.rated_kw:g})")
        return self


SiteDevice = Annotated[Mains | Pv | Battery | Generator | FlexibleLoad, Field(discriminator="kind")]
KINDS: dict[str, type[DevicePart]] = {
    "grid": Mains,
    "pv": Pv,
    "battery": Battery,
    "generator": Generator,
    "load": FlexibleLoad,
}
