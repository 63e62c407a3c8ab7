"""The kind `charger`: one outlet for a car. What it wants follows from the car's session."""

import math
from typing import Annotated, Literal, Self

from msgspec.structs import replace
from pydantic import Field, JsonValue, PrivateAttr, model_validator

from evengrid_grid.devices.flexible_load import Consumer
from evengrid_grid.devices.kind import PowerRange, Values
from evengrid_grid.devices.nameplate import Nameplate
from evengrid_grid.fields import NonNegative, Positive
from evengrid_grid.phases import PHASES, PhaseName
from evengrid_grid.sessions import ChargerRating, Charging, SessionProgress
from evengrid_grid.state import DeviceReading, DeviceSetPoint

PLAINLY_WH = 1000.0
"""No road vehicle takes this many kWh, unless its charger could really deliver them."""


class Charger(Consumer):
    """One outlet for a car: off, or the same current on each phase that the car uses."""

    quantities = ()
    switches = ("online", "plugged")
    settings = ("kwh", "stay_h", "car_phases", "car_kw")

    kind: Literal["charger"]
    max_a: Positive
    """The most current on each phase."""
    min_a: NonNegative = 6.0
    """The least current at which a car charges. Below that the charger pauses."""
    max_pauses: Annotated[int, Field(ge=0, le=10**6)] = 4
    """How often a session may be paused for more urgent ones."""
    default_stay_h: Positive = 8.0
    """How long a car is taken to stay if its departure is not known."""
    default_kwh: Positive = 30.0
    """What a car is taken to want if that is not known."""
    ocpp: dict[str, JsonValue] | str | None = None
    """The id with which the real charger dials in by OCPP."""

    _voltage_kv: float = PrivateAttr(0.4)

    def at_voltage(self, voltage_kv: float) -> Self:
        """A copy that knows its bus's nominal voltage, by which its amperes become kilowatts."""
        placed = self.model_copy()
        placed._voltage_kv = voltage_kv
        return placed

    @property
    def terminals(self) -> tuple[PhaseName, ...]:
        """The grid's phase at each of its terminals. A car on fewer phases uses the first ones."""
        return self.phases or PHASES

    @property
    def rating(self) -> ChargerRating:
        return ChargerRating(
            min_a=self.min_a,
            max_a=self.max_a,
            kw_per_a=self._voltage_kv / math.sqrt(3),
            terminals=len(self.terminals),
            max_pauses=self.max_pauses,
        )

    @property
    def rated_kw(self) -> float:
        return self.rating.power_kw(self.max_a, phases=len(self.terminals))

    @property
    def least_kw(self) -> float:
        return self.rating.power_kw(self.min_a, phases=len(self.terminals))

    @property
    def size_kva(self) -> float:
        return self.rated_kw

    def nameplate(self) -> Nameplate:
        return replace(super().nameplate(), rated_kw=self.rated_kw)

    def power_range(self, values: Values) -> PowerRange:
        """Its range without a car."""
        return PowerRange(min_kw=0.0, max_kw=0.0, wish_kw=0.0)

    def car_phases(self, phases: int | None) -> tuple[PhaseName, ...]:
        """The grid's phases that a car with this many of its own draws on."""
        return self.terminals[:phases]

    def phase_options(self) -> list[tuple[PhaseName, ...]]:
        """The phases of each kind of car that may come, all at the same current."""
        return [self.car_phases(count + 1) for count in range(len(self.terminals))]

    def car_kw(self, *, phases: int | None, max_kw: float | None) -> float:
        """The most that a car with these limits of its own takes here."""
        return min(self.rating.power_kw(self.max_a, phases=len(self.car_phases(phases))), max_kw or math.inf)

    def assumed_session(self, *, departure: str = "") -> SessionProgress:
        """The session of a car of which nothing is known."""
        return SessionProgress(
            wanted_kwh=self.default_kwh,
            most_kw=self.rated_kw,
            leaves_in_s=3600 * self.default_stay_h,
            departure=departure,
            is_assumed=True,
        )

    def offered_a(self, asked: DeviceSetPoint, *, car_phases: int | None) -> float:
        """The current that it offers under a set-point. A limit in kW goes by the present car's phases."""
        rating = self.rating
        if asked.current_a is not None:
            return rating.offered_a(asked.current_a)
        limit_kw = math.inf if asked.p_kw is None else -asked.p_kw
        return rating.offered_a(rating.current_a(limit_kw, phases=len(self.car_phases(car_phases))))

    def reading(
        self,
        session: SessionProgress | None,
        *,
        car_phases: int | None,
        asked: DeviceSetPoint,
        p_kw: float,
        online: bool = True,
    ) -> DeviceReading:
        """Its reading with this session, while `p_kw` flows into the grid."""
        rating = self.rating
        phases = self.car_phases(car_phases)
        wanted_kw = session.wanted_kw if session else 0.0
        offered_a = self.offered_a(asked, car_phases=car_phases)
        return DeviceReading(
            kind=self.kind,
            acts_as=self.role,
            online=online,
            forming=False,
            p_kw=p_kw + 0.0,
            q_kvar=0.0,
            setpoint_kw=0.0 - min(rating.power_kw(offered_a, phases=len(phases)), wanted_kw),
            setpoint_kvar=0.0,
            wish_kw=0.0 - wanted_kw,
            min_kw=0.0 - wanted_kw,
            max_kw=0.0,
            asked=asked,
            phases=phases,
            least_kw=min(rating.power_kw(self.min_a, phases=len(phases)), wanted_kw),
            charging=Charging(rating=rating, offered_a=offered_a, session=session),
        )

    def energy_fault(self, kwh: float, *, stay_h: float) -> str | None:
        """Why no car wants this energy in this time, if it is plainly in Wh."""
        if kwh < PLAINLY_WH or kwh <= 2 * stay_h * self.rated_kw:
            return None
        return f"{kwh:g} kWh in {stay_h:.3g} h at {self.id} is plainly in Wh; write {kwh / 1000:g}"

    @model_validator(mode="after")
    def _has_a_range(self) -> Self:
        if self.min_a > self.max_a:
            raise ValueError(f"min_a ({self.min_a:g}) is above max_a ({self.max_a:g})")
        return self
