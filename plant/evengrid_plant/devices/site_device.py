"""How a site's devices follow a set-point over time, within the range and capability of their kind."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

from msgspec.structs import replace

from evengrid_grid.conductors import Phasors
from evengrid_grid.devices.generator import Dispatchable
from evengrid_grid.devices.kind import DevicePart, Injection, PowerRange, Values
from evengrid_grid.devices.mains import unlimited_kw
from evengrid_grid.devices.offer import Offer
from evengrid_grid.fields import Quantity
from evengrid_grid.numeric import Span, clamp
from evengrid_grid.phases import by_phase, phase_shares
from evengrid_grid.state import FREE, DeviceReading, DeviceSetPoint
from evengrid_plant.engines.engine import GridFormingSource

NO_POWER = Injection(p_kw=0.0, q_kvar=0.0)
ARRIVED = 1e-6
"""A device is at its set-point once it is within this share of its size."""
SOONEST_S = 1e-6
"""A change that is due within this time happens now, so that rounding cannot stall the clock."""


@dataclass
class SiteClock:
    """The speed of the site's own day, by which energy is counted."""

    speed_up: float = 1.0

    @property
    def hours_per_s(self) -> float:
        return self.speed_up / 3600


class ConnectionPoint(NamedTuple):
    """Where a device is connected."""

    bus: int
    clock: SiteClock
    lines_kva: float
    """What all the lines of its bus may carry together."""
    sources_kva: float
    """What the sources at its bus may deliver together, which is without limit if the mains is there."""


class SimulatedDevice:
    """A device that follows the grid and keeps no energy, such as PV. The other roles derive from it.

    Whatever changes its range or its set-point ends in `refresh`.
    """

    def __init__(self, part: DevicePart, connection: ConnectionPoint) -> None:
        self.part = part
        self.nameplate = nameplate = part.nameplate()
        self.bus = connection.bus
        self.forming = part.can_form
        self.phases = part.phases
        """The phases that its power is on now, or None for all three."""
        self.asked = FREE
        self.on_mains = True
        self.energised = False
        self.holds_island = False
        self.delivered = NO_POWER
        """The power that really flows, as of the last power flow."""
        self.delivered_phase_kva: Phasors | None = None
        """The same by phase, while it holds the voltage of an unbalanced site."""
        self.injection = NO_POWER
        """The power that its own control has reached, on the way to `_goal`."""
        self._clock = connection.clock
        has_kvar_range = nameplate.min_kvar < nameplate.max_kvar
        self._stated_range_kvar = Span(nameplate.min_kvar, nameplate.max_kvar) if has_kvar_range else None
        self.reset()

    @property
    def setpoint_kw(self) -> float:
        return self._goal.p_kw

    @property
    def at_rest(self) -> bool:
        return self.injection == self._goal or not self.online

    @property
    def source(self) -> GridFormingSource | None:
        """What the engine needs to let it hold an island. None if it is off or only follows the grid."""
        return None

    @property
    def soc(self) -> float | None:
        return None

    @property
    def deferred_kwh(self) -> float | None:
        return None

    @property
    def counts_energy(self) -> bool:
        """Whether its stored or deferred energy is changing now."""
        return False

    @property
    def steady_for_s(self) -> float:
        """The time until its stored or deferred energy changes its offer."""
        return math.inf

    def count_energy(self, hours: float) -> bool:
        """Let `delivered` flow for this long. Returns whether that calls for a `refresh`."""
        return False

    def reset(self) -> None:
        """Go back to the file's values. What a controller has asked still stands."""
        self.online = True
        self._values = self._first_values()
        self._imposed_range: PowerRange | None = None
        self.settle()

    def refresh(self) -> None:
        """Work out the offer and the goal anew."""
        self.offer = self._offer_now()
        self._goal = self._goal_now()
        is_instant = not (self.part.response_s or self.part.ramp_kw_per_s)
        if not self.online:  # it will start from rest
            self.injection = NO_POWER
        else:
            self.injection = self._goal if is_instant else self._feasible(self.injection)

    def settle(self) -> None:
        """Jump to the set-point, as in a steady state."""
        self.refresh()
        if self.online:
            self.injection = self._goal

    def advance(self, span_s: float) -> None:
        """Follow the goal with a first-order lag of 90% in `response_s`, and no faster than the ramp."""
        part = self.part
        present = self.injection
        goal = self._goal
        covered = 1 - 0.1 ** (span_s / part.response_s) if part.response_s else 1.0
        most_kw = (part.ramp_kw_per_s or math.inf) * span_s if span_s else 0.0
        p_kw = present.p_kw + clamp(covered * (goal.p_kw - present.p_kw), -most_kw, most_kw)
        q_kvar = present.q_kvar + covered * (goal.q_kvar - present.q_kvar)
        size_kva = max(part.size_kva, abs(self.offer.min_kw), ARRIVED)
        has_arrived = math.hypot(goal.p_kw - p_kw, goal.q_kvar - q_kvar) <= ARRIVED * size_kva
        self.injection = goal if has_arrived else self._feasible(Injection(p_kw=p_kw, q_kvar=q_kvar))

    def ask(self, setpoint: DeviceSetPoint) -> None:
        self.asked = setpoint
        self.refresh()

    def value(self, quantity: Quantity) -> float:
        return self._values[quantity]

    def is_set(self, quantity: Quantity) -> bool:
        """Whether a quantity has a value. A battery without a schedule has none for it."""
        return quantity in self._values

    def set_value(self, quantity: Quantity, value: float) -> None:
        """Change a quantity. An ambient one takes effect at once, unless a set-point holds the device."""
        is_free = self.at_rest and self._asked_kw() == self.offer.wish_kw
        self._values[quantity] = value
        if is_free and quantity in self.part.ambient:
            self.settle()
        else:
            self.refresh()

    def clear_value(self, quantity: Quantity) -> None:
        self._values.pop(quantity, None)
        self.refresh()

    def impose_range(self, power_range: PowerRange, values: Mapping[Quantity, float]) -> None:
        """Take this range in place of its kind's rule until `reset`, and those values that it has."""
        self._imposed_range = power_range
        self._values |= {quantity: value for quantity, value in values.items() if self.is_set(quantity)}
        self.refresh()

    def reading(self) -> DeviceReading:
        offer = self.offer
        # CPython passes up to 15 keywords without building a dict, and this runs at every step.
        reading = DeviceReading(
            kind=self.part.kind,
            online=self.online,
            forming=self.holds_island,
            p_kw=self.delivered.p_kw + 0.0,
            q_kvar=self.delivered.q_kvar + 0.0,
            setpoint_kw=self.setpoint_kw + 0.0,
            setpoint_kvar=self._goal.q_kvar + 0.0,
            wish_kw=offer.wish_kw,
            wish_kvar=self._values.get("schedule_kvar", 0.0),
            min_kw=offer.min_kw,
            max_kw=offer.max_kw,
            asked=self.asked,
            soc=self.soc,
            deferred_kwh=self.deferred_kwh,
            acts_as=self.nameplate.acts_as,
        )
        if (kva := self.delivered_phase_kva) is not None:
            reading = replace(
                reading, phase_kw=by_phase(kva.real.tolist()), phase_kvar=by_phase(kva.imag.tolist())
            )
        return replace(reading, phases=self.phases) if self.phases else reading

    def _first_values(self) -> dict[Quantity, float]:
        return self.part.stated_values()

    def _power_range(self) -> PowerRange:
        return self._imposed_range or self.part.power_range(self._rule_values())

    def _rule_values(self) -> Values:
        """The values that its kind's range follows from."""
        return self._values

    @property
    def _range_kvar(self) -> Span | None:
        return self._stated_range_kvar

    def _offer_now(self) -> Offer:
        found = self._power_range()
        return Offer(
            min_kw=found.min_kw + 0.0,
            max_kw=found.max_kw + 0.0,
            wish_kw=found.wish_kw + 0.0,
            cost_per_kwh=self.nameplate.cost_per_kwh,
            droop_kw_per_hz=self._droop_kw_per_hz,
        )

    @property
    def _droop_kw_per_hz(self) -> float:
        return 0.0

    def _goal_now(self) -> Injection:
        offer = self.offer
        q_kvar = self._values.get("schedule_kvar", 0.0)
        if span := self._range_kvar:
            q_kvar = clamp(q_kvar if self.asked.q_kvar is None else self.asked.q_kvar, span.low, span.high)
        return self.part.feasible_power(self._asked_kw(), q_kvar, min_kw=offer.min_kw, max_kw=offer.max_kw)

    def _feasible(self, injection: Injection) -> Injection:
        """The nearest feasible power on the way to the goal. A ramp may keep P from making room for Q."""
        if injection == self._goal:
            return injection
        p_kw = clamp(injection.p_kw, self.offer.min_kw, self.offer.max_kw)
        return Injection(p_kw=p_kw, q_kvar=self.part.feasible_kvar(p_kw, injection.q_kvar))

    def _asked_kw(self) -> float:
        offer = self.offer
        asked_kw = self.asked.p_kw
        return offer.wish_kw if asked_kw is None else clamp(asked_kw, offer.min_kw, offer.max_kw)


class SimulatedMains(SimulatedDevice):
    """The slack of its island: it delivers whatever the island needs, whatever is asked of it."""

    def __init__(self, part: DevicePart, connection: ConnectionPoint) -> None:
        self._unlimited_kw = unlimited_kw(connection.lines_kva)
        super().__init__(part, connection)

    @property
    def setpoint_kw(self) -> float:
        """What a law plans for it, which changes nothing; without a plan, what it delivers."""
        return self.delivered.p_kw if self.asked.p_kw is None else self._asked_kw()

    @property
    def source(self) -> GridFormingSource | None:
        if not self.online:
            return None
        voltage_pu = self._values["voltage_pu"]
        return GridFormingSource(name=self.part.id, bus=self.bus, voltage_pu=voltage_pu, is_mains=True)

    def _first_values(self) -> dict[Quantity, float]:
        limit_kw = self._unlimited_kw
        return {"max_import_kw": limit_kw, "max_export_kw": limit_kw, **super()._first_values()}

    def _offer_now(self) -> Offer:
        # Its droop is so stiff that it leaves nothing to any other.
        return replace(super()._offer_now(), cost_per_kwh=0.0, droop_kw_per_hz=self._unlimited_kw)


class SimulatedGenerator(SimulatedDevice):
    """A device that runs to a schedule between two limits, and may hold an island."""

    part: Dispatchable
    _last_limit: Quantity = "max_kw"
    """The limit that was set last. If the two cross, it takes the other along."""
    _condition = ""
    """What narrows its range now, in a word such as "empty"."""

    @property
    def source(self) -> GridFormingSource | None:
        part = self.part
        if not (self.forming and self.online):
            return None
        return GridFormingSource(
            name=part.id,
            bus=self.bus,
            voltage_pu=part.voltage_pu,
            setpoint_kw=self.injection.p_kw,
            setpoint_kvar=self.injection.q_kvar,
            range_kw=Span(low=self.offer.min_kw, high=self.offer.max_kw),
            range_kvar=self._range_kvar or Span(low=0.0, high=0.0),
            rated_kva=part.rated_kva,
            droop_kw_per_hz=self.offer.droop_kw_per_hz,
            inertia_kw_s_per_hz=part.inertia_kw_s_per_hz,
            condition=self._condition,
            shares=phase_shares(self.phases),
        )

    def set_value(self, quantity: Quantity, value: float) -> None:
        if quantity in ("min_kw", "max_kw"):
            self._last_limit = quantity
        super().set_value(quantity, value)

    def _rule_values(self) -> Values:
        values = self._values
        if values["min_kw"] <= values["max_kw"]:
            return values
        return {**values, "min_kw": values[self._last_limit], "max_kw": values[self._last_limit]}

    @property
    def _range_kvar(self) -> Span | None:
        """Its range of reactive power. In an island, a forming device that states none has its rating."""
        if self.forming and not self.on_mains:
            return self._stated_range_kvar or Span(low=-self.part.rated_kva, high=self.part.rated_kva)
        return self._stated_range_kvar

    @property
    def _droop_kw_per_hz(self) -> float:
        return (self.part.droop_kw_per_hz or 0.0) if self.forming else 0.0
