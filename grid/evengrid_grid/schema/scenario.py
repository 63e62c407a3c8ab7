"""What happens to a grid over time."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Annotated, Any, Literal, NamedTuple, Self, get_args

from pydantic import (
    AfterValidator,
    AliasChoices,
    Field,
    PrivateAttr,
    SerializerFunctionWrapHandler,
    model_serializer,
    model_validator,
)

from evengrid_grid.devices.charger import Charger
from evengrid_grid.devices.kind import DevicePart
from evengrid_grid.fields import (
    PHASE_LOADS,
    Charge,
    Id,
    NonNegative,
    Number,
    Part,
    PerUnit,
    Positive,
    Probability,
    Quantity,
    per_unit,
)
from evengrid_grid.numeric import Span
from evengrid_grid.schema.clock_time import checked_clock_time
from evengrid_grid.schema.sessions import (
    LONGEST_STAY_H,
    CarPhases,
    ChargingSession,
    Stay,
    start_with,
    stays_of,
)

ALL_QUANTITIES: tuple[Quantity, ...] = get_args(Quantity)
QUANTITIES: tuple[Quantity, ...] = ("load_kw", "min_kw", "max_kw")
"""The quantities that a scenario can change in the paper's model."""
LOAD_QUANTITIES: tuple[Quantity, ...] = ("load_kw", "load_kvar")
BUS_QUANTITIES = LOAD_QUANTITIES + PHASE_LOADS
"""The quantities that a scenario can change at a site's bus."""
NEVER_NEGATIVE: tuple[Quantity, ...] = (
    "available_kw",
    "demand_kw",
    "floor_kw",
    "max_import_kw",
    "max_export_kw",
)
SETTLING_S = 10.0


class Target(NamedTuple):
    """What an event or a profile acts on: a bus, or a site's device."""

    bus: str | None = None
    device: str | None = None

    @property
    def name(self) -> str:
        return self.bus or self.device or ""

    def __str__(self) -> str:
        return f"{'bus' if self.bus else 'device'} {self.name!r}"


class SeriesKey(NamedTuple):
    """One quantity of one bus or device, which is what a profile or a ramp drives."""

    target: Target
    quantity: Quantity


class Event(Part):
    """A change at one bus, of one of a site's devices, or of one line's breaker."""

    at_s: NonNegative
    bus: Id | None = None
    load_kw: Number | None = None
    min_kw: Number | None = None
    max_kw: Number | None = None
    ramp_s: NonNegative = 0.0
    """Reach the new values linearly over this time."""
    online: bool | None = None
    """Switches a supplier or a device off, or on again."""
    line: tuple[Id, Id] | None = None
    """The two buses of the line to switch."""
    closed: bool | None = None
    device: Id | None = None
    load_kvar: Number | None = None
    load_l1_kw: Number | None = None
    load_l2_kw: Number | None = None
    load_l3_kw: Number | None = None
    load_l1_kvar: Number | None = None
    load_l2_kvar: Number | None = None
    load_l3_kvar: Number | None = None
    available_kw: NonNegative | None = None
    demand_kw: NonNegative | None = None
    floor_kw: NonNegative | None = None
    schedule_kw: Number | None = None
    schedule_kvar: Number | None = None
    scheduled: bool | None = None
    """False ends a battery's schedule."""
    soc: Charge | None = None
    voltage_pu: PerUnit | None = None
    max_import_kw: NonNegative | None = None
    max_export_kw: NonNegative | None = None
    deferred_kwh: NonNegative | None = None
    """Sets a flexible load's backlog. 0 clears it, and makes the load forget its highest demand so far."""
    plugged: bool | None = None
    """True plugs a new car in at a charger, and false unplugs it."""
    kwh: NonNegative | None = None
    """What a charger's car wants in all; for a new car, by default the charger's default_kwh."""
    stay_h: Annotated[Positive, Field(le=LONGEST_STAY_H)] | None = None
    """The hours from now until the car leaves. A new car without them stays until it is unplugged."""
    car_phases: CarPhases | None = None
    """How many phases the car uses; by default all that its charger has."""
    car_kw: Positive | None = None
    """The most that the car takes; by default all that it is offered."""

    @property
    def session_keys(self) -> list[str]:
        """The keys of a charger's session that it changes."""
        return [key for key in ("plugged", *Charger.settings) if getattr(self, key) is not None]

    @property
    def target(self) -> Target:
        return Target(bus=self.bus, device=self.device)

    @property
    def values_kw(self) -> dict[Quantity, float]:
        """The quantities that it sets, each in the unit of its own name."""
        given = {quantity: getattr(self, quantity) for quantity in ALL_QUANTITIES}
        return {quantity: value for quantity, value in given.items() if value is not None}

    @property
    def changed_keys(self) -> list[str]:
        """The keys of its bus or device that it changes."""
        switches = [key for key in ("online", "scheduled") if getattr(self, key) is not None]
        return [*self.values_kw, *switches, *self.session_keys]

    def limits_after(self, before_kw: Span) -> Span:
        return Span(
            low=before_kw.low if self.min_kw is None else self.min_kw,
            high=before_kw.high if self.max_kw is None else self.max_kw,
        )

    @model_validator(mode="after")
    def _changes_one_thing(self) -> Self:
        changes = bool(self.changed_keys)
        if sum(map(bool, (self.bus, self.line, self.device))) != 1:
            raise ValueError("an event names either a bus or a line, or on a site a device")
        if self.line and (self.closed is None or changes):
            raise ValueError("an event on a line takes closed: true or false, and nothing else")
        if self.bus and (not changes or self.closed is not None):
            raise ValueError("an event on a bus takes load_kw, min_kw, max_kw or online")
        if self.device and (not changes or self.closed is not None):
            raise ValueError("an event on a device takes online, or a value such as available_kw")
        if self.ramp_s and not self.values_kw:
            raise ValueError("ramp_s needs load_kw, min_kw, max_kw or another value to ramp")
        if self.ramp_s and self.soc is not None:
            raise ValueError("soc cannot be ramped, since a battery's charge follows from its power")
        if self.ramp_s and self.deferred_kwh is not None:
            raise ValueError("deferred_kwh cannot be ramped, since a load's backlog follows from its power")
        if self.plugged is False and self.session_keys[1:]:
            raise ValueError(f"plugged: false ends the session, so there is no {self.session_keys[1]} to set")
        if self.scheduled:
            raise ValueError("scheduled can only be false, to end a schedule; schedule_kw sets one")
        if self.scheduled is not None and self.schedule_kw is not None:
            raise ValueError("schedule_kw sets a schedule and scheduled: false ends it; keep one")
        if self.min_kw is not None and self.max_kw is not None and self.min_kw > self.max_kw:
            raise ValueError(f"min_kw ({self.min_kw:g}) is above max_kw ({self.max_kw:g})")
        return self


class RisingTimes(tuple[float, ...]):
    """Times that a table's reader has sorted. Its profiles share them, and need not each check them again."""

    __slots__ = ()


class ProfileSource(Part):
    """The column of a table that a profile was read from, as it was understood."""

    file: str
    column: str
    unit: str
    """In words, such as W, or kWh per interval."""
    start: str
    end: str
    """A clock time, or in a table that has none the seconds from its start."""
    energy_kwh: float | None = None
    """In kvarh for a reactive power. A limit or a voltage has none."""
    peak_kw: float
    """The value that is furthest from 0, in the quantity's unit."""


class Profile(Part):
    """One quantity of one bus or device as a time series. A CSV file becomes these when the grid is read."""

    bus: Id | None = None
    device: Id | None = None
    quantity: Quantity = "load_kw"
    times_s: tuple[NonNegative, ...]
    values_kw: tuple[Number, ...] = Field(validation_alias=AliasChoices("values_kw", "values"))
    """The value at each time, in the quantity's unit. A file may call them `values`."""
    between: Literal["hold", "linear"] = "hold"
    source: ProfileSource | None = None
    """Filled in when a table is read, and shown by a study."""

    @property
    def target(self) -> Target:
        return Target(bus=self.bus, device=self.device)

    @property
    def key(self) -> SeriesKey:
        return SeriesKey(self.target, self.quantity)

    @model_validator(mode="after")
    def _is_a_series(self) -> Self:
        if (self.bus is None) == (self.device is None):
            raise ValueError("a profile names either a bus or, on a site, a device")
        if not self.times_s or len(self.times_s) != len(self.values_kw):
            raise ValueError(f"{len(self.times_s)} times_s need as many values_kw, at least one")
        for earlier, later in pairwise(() if isinstance(self.times_s, RisingTimes) else self.times_s):
            if later <= earlier:
                raise ValueError(f"times_s must rise, but {later:g} follows {earlier:g}")
        if self.quantity not in QUANTITIES:
            for value in (min(self.values_kw), max(self.values_kw)):
                check_series_value(self.quantity, value)
        return self

    @model_serializer(mode="wrap")
    def _with_true_unit(self, serialise: SerializerFunctionWrapHandler) -> dict[str, Any]:
        data: dict[str, Any] = serialise(self)
        if self.quantity.endswith("_kw"):
            return data
        return {"values" if key == "values_kw" else key: value for key, value in data.items()}


def check_series_value(quantity: Quantity, value: float) -> None:
    """Raises `ValueError` unless a profile may set the quantity to this."""
    if quantity == "soc":
        raise ValueError("no profile can drive soc, which follows from the power; drive schedule_kw")
    if quantity == "deferred_kwh":
        raise ValueError("no profile can drive deferred_kwh, which follows from the power; drive demand_kw")
    if quantity in NEVER_NEGATIVE and value < 0:
        raise ValueError(f"{quantity} must be 0 or more, not {value:g}")
    if quantity == "voltage_pu":
        per_unit(value)


class Communication(Part):
    """What the simulator does to each message between neighbours, and to each meter reading."""

    delay_ms: NonNegative = 1.0
    """For each hop, also of readings and set-points."""
    jitter_ms: NonNegative = 0.0
    """The delay varies by up to this either way, but order is kept."""
    loss: Probability = 0.0
    """The share of messages that are lost."""
    duplication: Probability = 0.0
    """The share that arrive twice."""
    reordering: Probability = 0.0
    """The share that are held back by up to 50 ms, so that later ones overtake."""
    meter_noise_kw: NonNegative = 0.0
    """The standard deviation of each power reading. This key also applies live."""
    meter_noise: Probability = 0.0
    """The standard deviation of each power, current and voltage, as a share of its value."""
    meter_skew_s: NonNegative = 0.0
    """Each bus's readings come late by a time of its own, of up to this."""
    impedance_error: Probability = 0.0
    """On a site: each resistance and reactance that the agents are told is off by up to this share."""


Network = Communication
"""The name of `Communication` in the Python API and the JSON Schema, after the key `scenario.network`."""


class Scenario(Part):
    duration_s: Positive | None = None
    """How long a simulation runs. By default, until ten seconds after the last change."""
    events: tuple[Event, ...] = ()
    profiles: tuple[Profile, ...] = ()
    sessions: tuple[ChargingSession, ...] = ()
    """The cars that come to the chargers, or files that list them."""
    network: Communication = Communication()
    speed_up: Positive = 1.0
    """The seconds of the day that pass in one of the scenario. Clock times, charge and energy count those."""
    start: Annotated[str, AfterValidator(checked_clock_time)] | None = None
    """The clock time at which it begins: 06:00, or 2024-06-21 06:00. By default, its CSV profile's first,
    or without profiles the first car's arrival."""

    _stays: tuple[Stay, ...] = PrivateAttr(())

    @property
    def stays(self) -> tuple[Stay, ...]:
        """A site's sessions on the scenario's clock, in the order of their arrival."""
        return self._stays

    def at_chargers(self, devices: Sequence[DevicePart]) -> Self:
        """A copy with its `stays` at these devices, and a `start` for them. Raises `GridError`."""
        start = self.start
        if self.sessions:
            start = start_with(self.sessions, start, from_midnight=bool(self.profiles))
        timed = self.model_copy(update={"start": start} if start else {})
        timed._stays = tuple(stays_of(self.sessions, start, devices))
        return timed

    def without_sessions(self) -> Self:
        return self.model_copy(update={"sessions": ()}).at_chargers(())

    @property
    def is_empty(self) -> bool:
        return not (self.events or self.profiles or self.sessions)

    @property
    def names_a_phase(self) -> bool:
        if any(each.phases for each in self.sessions) or any(each.car_phases for each in self.events):
            return True
        changed = {key for event in self.events if event.bus for key in event.values_kw}
        return not changed.union(profile.quantity for profile in self.profiles).isdisjoint(PHASE_LOADS)

    @property
    def end_s(self) -> float:
        """The stated duration, or time to settle after the last change."""
        ends_s = [event.at_s + event.ramp_s for event in self.events]
        ends_s += [profile.times_s[-1] for profile in self.profiles]
        ends_s += [stay.leaves_s / self.speed_up for stay in self.stays]
        return self.duration_s or max([0.0, *ends_s]) + SETTLING_S

    @property
    def clock_end_s(self) -> float:
        """The end by the scenario's clock. A final profile row holds as long as the one before it."""
        rows_s = sorted({time_s for profile in self.profiles for time_s in profile.times_s[-2:]})
        held_s = 2 * rows_s[-1] - rows_s[-2] if len(rows_s) > 1 and not self.duration_s else 0.0
        if self.stays and not self.duration_s:
            held_s = max(held_s, *rows_s[-1:], *(stay.leaves_s / self.speed_up for stay in self.stays), 0.0)
        is_last = held_s and all(event.at_s + event.ramp_s < held_s for event in self.events)
        return round((held_s if is_last else self.end_s) * self.speed_up, 6)
