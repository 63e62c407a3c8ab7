"""The parts of a grid, as its file describes them."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Literal, Protocol, Self

from pydantic import Field, model_validator

from evengrid_grid.controllers import DEFAULT_CONTROLLER, controllers_of
from evengrid_grid.devices.offer import Offer
from evengrid_grid.fields import Id, NonNegative, Number, Part, Positive
from evengrid_grid.names import line_name
from evengrid_grid.schema.scenario import Scenario

if TYPE_CHECKING:
    ControllerName = str
else:
    ControllerName = Literal[tuple(controllers_of(1))]


class Supplier(Part):
    """A droop-controlled inverter. `p_kw` is its schedule, and its set-point until an agent moves it."""

    p_kw: Number
    min_kw: Number
    max_kw: Number
    droop_kw_per_hz: Positive
    inertia_kw_s_per_hz: NonNegative = 0.0
    ramp_kw_per_s: Positive | None = None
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
    """What the buses of both formats share."""

    id: Id
    load_kw: Number = 0.0
    """Positive consumes. On a site, the power factor stays when a profile or a command changes it."""


class Bus(Node):
    supplier: Supplier | None = None


class Connection(Part):
    """What the lines of both formats share."""

    from_bus: Id = Field(alias="from")
    to_bus: Id = Field(alias="to")

    @property
    def name(self) -> str:
        return line_name(self.from_bus, self.to_bus)


class Line(Connection):
    """A lossless line that carries `coupling_kw` times the sine of the angle across it."""

    capacity_kw: Positive
    coupling_kw: Positive
    closed: bool = True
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
    k_p: Positive | None = None
    k_p_gamma: Positive | None = None
    interval_s: Positive | None = None
    limit: Positive | None = None
    central_delay_s: NonNegative = 1.5


class Relay(Part):
    """An inverse-time overload relay on every line: it trips after trip_s / (loading / pickup - 1)."""

    pickup: Positive = 1.0
    trip_s: Positive = 0.3


class Switched(Protocol):
    @property
    def from_bus(self) -> str: ...

    @property
    def to_bus(self) -> str: ...

    @property
    def closed(self) -> bool: ...


class Topology(Protocol):
    """A grid of either format that may not have passed its checks yet."""

    @property
    def buses(self) -> Sequence[Node]: ...

    @property
    def lines(self) -> Sequence[Switched]: ...

    @property
    def supplied(self) -> list[bool]:
        """By bus: it has a supplier or a device."""

    @property
    def scenario(self) -> Scenario: ...


class GridParts(Topology, Protocol):
    """Likewise, in the paper's model."""

    @property
    def buses(self) -> tuple[Bus, ...]: ...

    @property
    def lines(self) -> tuple[Line, ...]: ...

    @property
    def suppliers(self) -> dict[str, Supplier]: ...
