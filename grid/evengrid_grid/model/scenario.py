"""What happens to a grid over time."""

from itertools import pairwise
from typing import Literal, Self

from pydantic import model_validator

from evengrid_grid.model.fields import Id, NonNegative, Number, Part, Positive, Probability

Quantity = Literal["load_kw", "min_kw", "max_kw"]
QUANTITIES: tuple[Quantity, ...] = ("load_kw", "min_kw", "max_kw")
SETTLING_S = 10.0


class Event(Part):
    """A change at one bus (load, limits, supplier on or off) or of one line's breaker."""

    at_s: NonNegative
    bus: Id | None = None
    load_kw: Number | None = None
    min_kw: Number | None = None
    max_kw: Number | None = None
    ramp_s: NonNegative = 0.0
    online: bool | None = None
    line: tuple[Id, Id] | None = None
    closed: bool | None = None

    @property
    def values_kw(self) -> dict[Quantity, float]:
        given = {quantity: getattr(self, quantity) for quantity in QUANTITIES}
        return {quantity: value for quantity, value in given.items() if value is not None}

    @model_validator(mode="after")
    def _changes_one_thing(self) -> Self:
        changes_bus = bool(self.values_kw) or self.online is not None
        if (self.bus is None) == (self.line is None):
            raise ValueError("an event names either a bus or a line")
        if self.line and (self.closed is None or changes_bus):
            raise ValueError("an event on a line takes closed: true or false, and nothing else")
        if self.bus and (not changes_bus or self.closed is not None):
            raise ValueError("an event on a bus takes load_kw, min_kw, max_kw or online")
        if self.ramp_s and not self.values_kw:
            raise ValueError("ramp_s needs load_kw, min_kw or max_kw to ramp")
        if self.min_kw is not None and self.max_kw is not None and self.min_kw > self.max_kw:
            raise ValueError(f"min_kw ({self.min_kw:g}) is above max_kw ({self.max_kw:g})")
        return self


class Profile(Part):
    """One quantity of one bus as a time series. A CSV file becomes these when the grid is read."""

    bus: Id
    quantity: Quantity = "load_kw"
    times_s: tuple[NonNegative, ...]
    values_kw: tuple[Number, ...]
    between: Literal["hold", "linear"] = "hold"

    @model_validator(mode="after")
    def _is_a_series(self) -> Self:
        if not self.times_s or len(self.times_s) != len(self.values_kw):
            raise ValueError(f"{len(self.times_s)} times_s need as many values_kw, at least one")
        for earlier, later in pairwise(self.times_s):
            if later <= earlier:
                raise ValueError(f"times_s must rise, but {later:g} follows {earlier:g}")
        return self


class Network(Part):
    """What the simulator does to each message between neighbours, and to each meter reading."""

    delay_ms: NonNegative = 1.0
    jitter_ms: NonNegative = 0.0
    loss: Probability = 0.0
    duplication: Probability = 0.0
    reordering: Probability = 0.0
    meter_noise_kw: NonNegative = 0.0


class Scenario(Part):
    duration_s: Positive | None = None
    events: tuple[Event, ...] = ()
    profiles: tuple[Profile, ...] = ()
    network: Network = Network()

    @property
    def end_s(self) -> float:
        """The stated duration, or time to settle after the last change."""
        ends_s = [event.at_s + event.ramp_s for event in self.events]
        ends_s += [profile.times_s[-1] for profile in self.profiles]
        return self.duration_s or max(ends_s, default=0.0) + SETTLING_S
