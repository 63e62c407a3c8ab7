"""A simulated charger, and the cars that come to it."""

import math

from msgspec import UNSET
from msgspec.structs import replace

from evengrid_grid.devices.charger import Charger
from evengrid_grid.devices.kind import Injection, PowerRange
from evengrid_grid.numeric import clamp
from evengrid_grid.phases import PhaseName
from evengrid_grid.schema.scenario import Event
from evengrid_grid.sessions import FULL_WITHIN_KWH, SessionProgress
from evengrid_grid.state import DeviceReading
from evengrid_plant.devices.site_device import SOONEST_S, ConnectionPoint, SimulatedDevice


class SimulatedCharger(SimulatedDevice):
    """A car takes what it is offered, up to its own most, until it has its energy or leaves."""

    part: Charger
    phases: tuple[PhaseName, ...]

    def __init__(self, part: Charger, connection: ConnectionPoint) -> None:
        self._rating = part.rating
        super().__init__(part, connection)

    def reset(self) -> None:
        self.session: SessionProgress | None = None
        self._car_phases: int | None = None
        self._car_kw: float | None = None
        self._leaves_by_itself = False
        self._missed_kwh = 0.0
        self._was_charging = False
        super().reset()

    @property
    def present(self) -> SessionProgress | None:
        return self.session if self.session and self.session.plugged else None

    def session_fault(self, event: Event) -> str | None:
        """Why the event cannot be carried out now."""
        if not (self.present or event.plugged):
            return f"no car is at {self.part.id}; plug one in with plugged: true"
        return self.part.energy_fault(event.kwh or 0.0, stay_h=event.stay_h or self.part.default_stay_h)

    def change_session(self, event: Event, *, departure: str) -> str:
        """Plug a car in, change its session or unplug it, and say what came of that."""
        part = self.part
        if event.plugged is not None:
            self._leave()
        if event.plugged:
            self.session = part.assumed_session(departure=departure)
        session = self.session
        assert session
        if not session.plugged:
            self.refresh()
            return f"a car leaves with {session.delivered_kwh:.1f} of {session.wanted_kwh:.1f} kWh"
        self._car_phases = event.car_phases or self._car_phases
        self._car_kw = event.car_kw or self._car_kw
        if event.stay_h:
            self._leaves_by_itself = True
            session = replace(session, leaves_in_s=3600 * event.stay_h, departure=departure, is_assumed=False)
        self.session = session = replace(
            session,
            wanted_kwh=session.wanted_kwh if event.kwh is None else event.kwh,
            most_kw=part.car_kw(phases=self._car_phases, max_kw=self._car_kw),
        )
        self.refresh()
        when = f"by {session.departure}" if session.departure else f"in {session.leaves_in_s / 3600:.3g} h"
        car = "a car plugs in, and" if event.plugged else "its car"
        return f"{car} wants {session.wanted_kwh:.4g} kWh {when}"

    def _leave(self) -> None:
        if session := self.present:
            self._missed_kwh += session.remaining_kwh * (session.remaining_kwh > FULL_WITHIN_KWH)
            self.session = replace(session, plugged=False, leaves_in_s=0.0)
        self._car_phases = self._car_kw = None
        self._leaves_by_itself = self._was_charging = False

    def refresh(self) -> None:
        if not self._imposed_range:
            self.phases = self.part.car_phases(self._car_phases)
        super().refresh()
        is_charging = self.online and self._goal.p_kw < 0
        if self._was_charging and not is_charging and (session := self.present) and session.remaining_kwh:
            self.session = replace(session, pauses=session.pauses + 1)
        self._was_charging &= is_charging

    def _power_range(self) -> PowerRange:
        wish_kw = 0.0 - self.session.wanted_kw if self.session else 0.0
        return self._imposed_range or PowerRange(min_kw=wish_kw, max_kw=0.0, wish_kw=wish_kw)

    def _asked_kw(self) -> float:
        count = len(self.phases)
        offered_a = self.part.offered_a(self.asked, car_phases=count)
        if self._imposed_range and self.asked.current_a is None:  # a study's mean power over a step
            return super()._asked_kw() if offered_a or super()._asked_kw() == self.offer.min_kw else 0.0
        offered_kw = self._rating.power_kw(offered_a, phases=count)
        return clamp(0.0 - offered_kw, self.offer.min_kw, self.offer.max_kw)

    def _goal_now(self) -> Injection:
        return Injection(p_kw=self._asked_kw())

    @property
    def counts_energy(self) -> bool:
        return self.present is not None

    @property
    def steady_for_s(self) -> float:
        if not (session := self.present):
            return math.inf
        full_h = session.remaining_kwh / -self.delivered.p_kw if self.delivered.p_kw else math.inf
        leaves_h = session.leaves_in_s / 3600 if self._leaves_by_itself else math.inf
        return min(full_h, leaves_h) / self._clock.hours_per_s

    def count_energy(self, hours: float) -> bool:
        if not (session := self.present):
            return False
        drawn_kw = 0.0 - self.delivered.p_kw
        soonest_h = SOONEST_S * self._clock.hours_per_s
        self._was_charging |= hours > 0 and drawn_kw > 0 and self._goal.p_kw < 0
        session = session.after(hours, drawn_kw=drawn_kw)
        is_full = drawn_kw > 0 and session.remaining_kwh <= drawn_kw * soonest_h
        self.session = replace(session, delivered_kwh=session.wanted_kwh) if is_full else session
        if leaves := self._leaves_by_itself and session.leaves_in_s <= 3600 * soonest_h:
            self._leave()
        return is_full or leaves

    def reading(self) -> DeviceReading:
        own = self.part.reading(
            self.session,
            car_phases=len(self.phases),
            asked=self.asked,
            p_kw=self.delivered.p_kw,
            online=self.online,
        )
        if imposed := self._imposed_range:
            least_kw = min(
                self._rating.power_kw(self._rating.min_a, phases=len(self.phases)), -imposed.min_kw
            )
            own = replace(own, **imposed._asdict(), setpoint_kw=self.setpoint_kw, least_kw=least_kw + 0.0)
        return replace(own, missed_kwh=self._missed_kwh or UNSET)
