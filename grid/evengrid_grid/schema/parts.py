"""The parts of a grid as its file describes them, but for a site's lines and devices."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Annotated, Literal, Protocol, Self

from pydantic import AfterValidator, Field, model_validator

from evengrid_grid.controllers import DEFAULT_CONTROLLER, controllers_of
from evengrid_grid.devices.offer import Offer
from evengrid_grid.fields import PHASE_LOADS, Id, Label, NonNegative, Number, Part, Positive, Quantity
from evengrid_grid.names import line_name
from evengrid_grid.schema.scenario import Scenario

if TYPE_CHECKING:
    ControllerName = str
else:
    ControllerName = Literal[tuple(controllers_of(1))]


HIGHEST_KV = 1200.0


def _in_kilovolts(voltage_kv: float) -> float:
    if voltage_kv > HIGHEST_KV:
        raise ValueError(f"{voltage_kv:g} is in volts; write kilovolts, {voltage_kv / 1000:g}")
    return voltage_kv


def _is_a_band(band_pu: tuple[float, float]) -> tuple[float, float]:
    low_pu, high_pu = band_pu
    if low_pu >= high_pu:
        raise ValueError(f"the lower end comes first, but {low_pu:g} is not below {high_pu:g}")
    if low_pu > 1.2 or not 0.8 <= high_pu <= 2:
        raise ValueError(
            f"[{low_pu:g}, {high_pu:g}] is not in per unit; 10% around the nominal voltage is [0.9, 1.1]"
        )
    return band_pu


Kilovolts = Annotated[Positive, AfterValidator(_in_kilovolts)]
VoltageBand = Annotated[tuple[NonNegative, NonNegative], AfterValidator(_is_a_band)]


class Supplier(Part):
    """A droop-controlled inverter. `p_kw` is its schedule, and its set-point until an agent moves it."""

    p_kw: Number
    min_kw: Number
    """The lowest set-point; negative for storage."""
    max_kw: Number
    droop_kw_per_hz: Positive
    """Its output falls by this much for each hertz above nominal."""
    inertia_kw_s_per_hz: NonNegative = 0.0
    """Above 0, it follows the swing equation."""
    ramp_kw_per_s: Positive | None = None
    """The fastest that its agent moves the set-point."""
    external: bool = False
    """It is the public grid: moving it within its limits is neither cost nor redispatch."""

    @model_validator(mode="after")
    def _limits_hold_the_schedule(self) -> Self:
        if self.min_kw > self.max_kw:
            raise ValueError(f"min_kw ({self.min_kw:g}) is above max_kw ({self.max_kw:g})")
        if not self.min_kw <= self.p_kw <= self.max_kw:
            raise ValueError(
                f"p_kw ({self.p_kw:g}) is outside min_kw to max_kw ({self.min_kw:g} to {self.max_kw:g})"
            )
        return self

    @property
    def offer(self) -> Offer:
        return Offer(
            min_kw=self.min_kw,
            max_kw=self.max_kw,
            wish_kw=self.p_kw,
            cost_per_kwh=0.0 if self.external else 1.0,
            droop_kw_per_hz=self.droop_kw_per_hz,
        )


class Node(Part):
    """The keys that the buses of both formats share."""

    id: Id
    """Up to 64 letters, digits, spaces and `_ - .`. It stays as typed, so 01 and NO are ids too."""
    load_kw: Number = 0.0
    """The load; positive consumes. On a site, its power factor stays as profiles or commands change it."""


class Bus(Node):
    supplier: Supplier | None = None


class SiteBus(Node):
    label: Label = ""
    """Any text, for people."""
    load_kvar: Number = 0.0
    """The load's reactive power. Positive is inductive."""
    load_l1_kw: Number | None = None
    """The load from L1 to the neutral, on top of the balanced load_kw."""
    load_l2_kw: Number | None = None
    """The load from L2 to the neutral, on top of the balanced load_kw."""
    load_l3_kw: Number | None = None
    """The load from L3 to the neutral, on top of the balanced load_kw."""
    load_l1_kvar: Number | None = None
    """The reactive load from L1 to the neutral, on top of the balanced load_kvar."""
    load_l2_kvar: Number | None = None
    """The reactive load from L2 to the neutral, on top of the balanced load_kvar."""
    load_l3_kvar: Number | None = None
    """The reactive load from L3 to the neutral, on top of the balanced load_kvar."""
    shunt_kw: Number = 0.0
    """The active power that a fixed impedance draws at the nominal voltage."""
    shunt_kvar: Number = 0.0
    """The reactive power that a fixed impedance draws at the nominal voltage; negative for a capacitor."""
    voltage_kv: Kilovolts | None = None
    """The nominal voltage, line to line, if it is not the site's."""
    voltage_band_pu: VoltageBand | None = None
    """The lowest and the highest voltage allowed, if they are not the site's."""

    @property
    def phase_loads(self) -> dict[Quantity, float]:
        """The loads by phase that it states."""
        values = self.__dict__
        return {key: values[key] for key in PHASE_LOADS if values[key] is not None}


class Connection(Part):
    """The keys that the lines of both formats share."""

    from_bus: Id = Field(alias="from")
    to_bus: Id = Field(alias="to")

    @property
    def name(self) -> str:
        return line_name(self.from_bus, self.to_bus)


class Line(Connection):
    """A lossless line that carries `coupling_kw` times the sine of the angle across it."""

    capacity_kw: Positive
    """The rating, for a flow in either direction."""
    coupling_kw: Positive
    """For a cable, V² / X."""
    closed: bool = True
    """False declares a normally open tie."""
    unrated: bool = False
    """Its capacity only stands in for one that is not known, and so its loading means nothing."""

    @property
    def name(self) -> str:
        return super().name

    def loading(self, flow_kw: float) -> float:
        """The share of the capacity that a flow in either direction takes."""
        return abs(flow_kw) / self.capacity_kw


class Control(Part):
    """The control law and its settings. What is left out is derived from the grid."""

    law: ControllerName = DEFAULT_CONTROLLER
    k_phi: Positive | None = None
    """The gain of the paper's estimator, in 1/s."""
    k_p: Positive | None = None
    """The consensus law's gain, in kW/s."""
    k_p_gamma: Positive | None = None
    """Its gain towards the saturated suppliers, in kW/s."""
    interval_s: Positive | None = None
    """The shortest time between two readings. It grows with the grid, and is 1 with real devices."""
    limit: Positive | None = None
    """Under exact and central, suppliers keep to their schedule below this loading, such as 0.9."""
    central_delay_s: NonNegative = 1.5
    """How late the central controller acts."""


class Relay(Part):
    """An inverse-time overload relay on every line: it trips after trip_s / (loading / pickup - 1)."""

    pickup: Positive = 1.0
    trip_s: Positive = 0.3


class Switched(Protocol):
    """A line of either format, with the state of its breaker."""

    @property
    def from_bus(self) -> str: ...

    @property
    def to_bus(self) -> str: ...

    @property
    def closed(self) -> bool: ...


class GridGraph(Protocol):
    """A grid of either format that may not have passed its checks yet."""

    @property
    def buses(self) -> Sequence[Node]: ...

    @property
    def lines(self) -> Sequence[Switched]: ...

    @property
    def supplied(self) -> list[bool]:
        """Whether each bus has a supplier or a device."""

    @property
    def scenario(self) -> Scenario: ...


class GridParts(GridGraph, Protocol):
    """A grid in the paper's model that may not have passed its checks yet."""

    @property
    def buses(self) -> tuple[Bus, ...]: ...

    @property
    def lines(self) -> tuple[Line, ...]: ...

    @property
    def suppliers(self) -> dict[str, Supplier]: ...
