"""What a kind of device states: its file entry, its range, its P-Q capability and its energy step.

The plant, the study and the gateway all call these rules. Power is positive into the grid.

A rule must take floats and arrays alike, so it uses `larger`, `smaller` and `clamp` in place of `if`.
The plant passes floats. A study passes arrays by time step and device, to an entry whose own numbers are
arrays by device. There, a key that the file leaves out is NaN, so a rule reads it with `stated_or`.
"""

import math
from abc import abstractmethod
from collections.abc import Mapping
from typing import Annotated, ClassVar, NamedTuple, Self

from msgspec import UNSET
from msgspec.structs import replace
from pydantic import Field, JsonValue, model_validator

from evengrid_grid.devices.nameplate import Nameplate
from evengrid_grid.fields import Id, Label, NonNegative, Number, Part, Phases, Positive, Quantity
from evengrid_grid.numeric import Num, Span, beside, clamp
from evengrid_grid.state import Role

RATING_TOLERANCE = 1 + 1e-9
"""A file may state a power of this many times a rating, for the sake of rounding."""

Values = Mapping[Quantity, Num]
"""The present value of each of a device's `quantities`."""


class PowerRange(NamedTuple):
    """The active power that a device can deliver now, and what it delivers unasked."""

    min_kw: Num
    max_kw: Num
    wish_kw: Num


class Injection(NamedTuple):
    """Active and reactive power, positive into the grid. In a study, both are arrays."""

    p_kw: float
    q_kvar: float = 0.0


def stated_or(value: Num, default: float) -> Num:
    """A key's value, or the default where the file leaves it out: None in an entry, and NaN in an array."""
    if value is None or isinstance(value, float):
        return default if value is None else value
    filled = value.copy()
    filled[value != value] = default
    return filled


class DevicePart(Part):
    """The keys that every device has, and the rules that every kind states."""

    role: ClassVar[Role]
    """How controllers, the energy balance and the views treat it."""
    quantities: ClassVar[tuple[Quantity, ...]]
    """The keys that profiles, events and commands may change. A profile that names none drives the first."""
    switches: ClassVar[tuple[str, ...]] = ("online",)
    """The keys that events and commands may set to true or false."""
    settings: ClassVar[tuple[str, ...]] = ()
    """The further numbers that events and commands may set, and that no profile or ramp can drive."""
    ambient: ClassVar[tuple[Quantity, ...]] = ()
    """The quantities that are no set-points, such as the sun. An unlimited device follows them at once."""
    default_cost: ClassVar[float]

    id: Id
    bus: Id
    kind: str
    label: Label = ""
    """Any text, for people."""
    phases: Phases | None = None
    """The phases that it is wired to, such as [L2]; by default all three. Its kW and kVA are their sum."""
    cost: NonNegative | None = None
    """The weight of each kW that it is moved from its wish, not money; the lowest moves first. By default 0.3
    for a battery, 0.6 for a load, 1 for generation, and 1.2 for a charger or a load that can pause."""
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
    def cost_per_kwh(self) -> float:
        return self.default_cost if self.cost is None else self.cost

    @property
    def can_form(self) -> bool:
        """Whether it can hold an island's voltage and frequency."""
        return False

    @property
    def size_kva(self) -> float:
        """Its rating, or 0 for the mains."""
        return 0.0

    @property
    def slack_rank(self) -> float:
        """Of an island's forming devices, the highest holds its voltage: the mains, or else the largest."""
        return math.inf if self.role == "grid" else self.size_kva

    def nameplate(self) -> Nameplate:
        """What agents and solvers know of it."""
        return Nameplate(
            kind=self.kind,
            cost_per_kwh=self.cost_per_kwh,
            # msgspec omits a default only by identity, so stating these keeps them in agent.json.
            rated_kva=0.0,
            min_kvar=0.0,
            max_kvar=0.0,
            kvar_per_kw=0.0,
            can_form=self.can_form,
            response_s=self.response_s,
            ramp_kw_per_s=self.ramp_kw_per_s,
            fallback_kw=None if self.fallback_kw is None else abs(self.fallback_kw),
            acts_as=UNSET if self.kind == self.role else self.role,
            phases=self.phases or UNSET,
        )

    def stated_values(self) -> dict[Quantity, float]:
        """The values of its `quantities` at the start. One that the file leaves open is missing."""
        values = {quantity: getattr(self, quantity) for quantity in self.quantities}
        return {quantity: value for quantity, value in values.items() if value is not None}

    @abstractmethod
    def power_range(self, values: Values) -> PowerRange:
        """Its range and its wish under these values, before stored or deferred energy changes them."""

    def feasible_kvar(self, p_kw: Num, q_kvar: Num) -> Num:
        """The reactive power nearest to `q_kvar` that it can deliver together with this active power."""
        return q_kvar

    def feasible_power(self, p_kw: Num, q_kvar: Num, *, min_kw: Num, max_kw: Num) -> Injection:
        """Where it settles when asked for two powers, each of which is within its own range."""
        return Injection(p_kw=p_kw, q_kvar=self.feasible_kvar(p_kw, q_kvar))

    def energy_rate_kw(self, p_kw: Num, *, wish_kw: Num) -> Num:
        """How fast its stored or deferred energy grows while it delivers `p_kw` in place of its wish."""
        return 0.0 * p_kw


class Converter(DevicePart):
    """A device whose active and reactive power share one rating in kVA."""

    rated_kva: Positive
    max_kvar: NonNegative = 0.0
    """The most reactive power that a controller may ask for. Positive raises the voltage."""
    min_kvar: Annotated[Number, Field(le=0)] | None = None
    """The most reactive power that it may absorb, if that is not as much as max_kvar."""
    schedule_kvar: Number = 0.0
    """The reactive power that it gives unasked. Without a range, that is fixed."""

    @property
    def size_kva(self) -> float:
        return self.rated_kva

    @property
    def kvar_range(self) -> Span | None:
        """The reactive power that a controller may ask for, or None if that is fixed."""
        low_kvar = -self.max_kvar if self.min_kvar is None else self.min_kvar
        return Span(low=low_kvar, high=self.max_kvar) if low_kvar < self.max_kvar else None

    def nameplate(self) -> Nameplate:
        span = self.kvar_range or Span(low=0.0, high=0.0)
        return replace(super().nameplate(), rated_kva=self.rated_kva, min_kvar=span.low, max_kvar=span.high)

    def stated_values(self) -> dict[Quantity, float]:
        return {**super().stated_values(), "schedule_kvar": self.schedule_kvar}

    def feasible_kvar(self, p_kw: Num, q_kvar: Num) -> Num:
        room_kvar = beside(self.rated_kva, p_kw)
        return clamp(q_kvar, -room_kvar, room_kvar)

    def feasible_power(self, p_kw: Num, q_kvar: Num, *, min_kw: Num, max_kw: Num) -> Injection:
        """Where both powers do not fit the rating, the reactive power goes first, as IEEE 1547 has it."""
        least_kw = clamp(0.0 * p_kw, min_kw, max_kw)
        q_kvar = self.feasible_kvar(least_kw, q_kvar)
        room_kw = beside(self.rated_kva, q_kvar)
        return Injection(p_kw=clamp(p_kw, -room_kw, room_kw), q_kvar=q_kvar)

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
        if abs(value) > self.rated_kva * RATING_TOLERANCE:
            raise ValueError(f"{key} ({value:g}) is beyond rated_kva ({self.rated_kva:g})")
