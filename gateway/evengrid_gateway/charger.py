"""A real charger: its limit is a current, and its reading has the session of the car that is plugged in."""

from collections.abc import Sequence

from msgspec import UNSET
from msgspec.structs import replace

from evengrid_broker.protocol.telemetry import Override
from evengrid_gateway.by_phase import kva_by_phase
from evengrid_gateway.commands import step_a_of, written_a
from evengrid_gateway.config import GatewayConfig
from evengrid_gateway.control_points import ControlPoints
from evengrid_gateway.device import RealDevice
from evengrid_gateway.driver import GatewayIo
from evengrid_gateway.readings import PhaseKva, RawReading
from evengrid_gateway.session import DRAWING_A, SessionTracker
from evengrid_grid.devices.charger import Charger
from evengrid_grid.devices.kind import DevicePart
from evengrid_grid.phases import PHASES
from evengrid_grid.state import FREE, Abilities, DeviceReading, DeviceSetPoint


class RealCharger(RealDevice):
    """A set-point without `current_a`, such as its fallback, counts over all its terminals."""

    part: Charger

    def __init__(self, part: Charger, config: GatewayConfig, io: GatewayIo, *, writes: bool) -> None:
        super().__init__(part, config, io, writes=writes)
        own = [each for each in config.sessions if each.charger == part.id]
        self._session = SessionTracker(part, own, utc=io.utc)
        self._kw_per_a = part.rated_kw / part.max_a
        self._as_sent: dict[DeviceSetPoint, DeviceSetPoint | None] = {}
        """The agent's own form of its last set-points, in which it expects to see them taken."""

    def ask(self, setpoint: DeviceSetPoint) -> None:
        """An agent's limit in kW becomes a current by the phases of the present car."""
        in_amperes = setpoint
        if setpoint.current_a is None and setpoint.p_kw is not None:
            offered_a = self.part.offered_a(setpoint, car_phases=self._session.car_phases)
            in_amperes = replace(setpoint, current_a=offered_a)
        self._as_sent = {self._confirmed: self._as_sent.get(self._confirmed), in_amperes: setpoint}
        super().ask(in_amperes)

    def reading_for_agent(self) -> DeviceReading:
        reading = super().reading_for_agent()
        return replace(reading, asked=self._as_sent.get(reading.asked) or reading.asked)

    def override(self, overrides: Sequence[Override]) -> None:
        self._session.override(overrides)

    @property
    def has_car(self) -> bool:
        return self._session.has_car

    def update(self, now_s: float) -> None:
        super().update(now_s)
        if isinstance(self.latest, RawReading):
            is_paused = self._writes and self._is_controlled and not self._offered_a
            self._session.update(now_s, self.latest, is_paused=is_paused)

    @property
    def _offered_a(self) -> float:
        return written_a(self.part, self._confirmed)

    def _limited_kw(self, kva: complex) -> float:
        """Its highest current counts, since a car on one phase can break the limit with little power."""
        currents_a = self.latest.currents_a if isinstance(self.latest, RawReading) else ()
        return self._kw_per_a * max(currents_a) if currents_a else abs(kva.real)

    def _found_setpoint(self, control_points: ControlPoints, kva: complex) -> DeviceSetPoint:
        """A car stays at the current that it draws. Its fallback could wake it before others yield."""
        if control_points["ceiling"].value.readback is not None:
            return super()._found_setpoint(control_points, kva)
        drawn_a = self._limited_kw(kva) / self._kw_per_a
        limit_a = max(round(drawn_a), self.part.min_a) if drawn_a > DRAWING_A else 0.0
        return DeviceSetPoint(p_kw=0.0 - limit_a * self._kw_per_a)

    @property
    def phases_kva(self) -> PhaseKva | None:
        sample = self.latest
        if self.kva is None or not (isinstance(sample, RawReading) and sample.currents_a):
            return None
        total_a = sum(sample.currents_a)
        if not (total_a and sample.on_grid):
            return super().phases_kva
        currents_a = dict(zip(self.part.terminals, sample.currents_a, strict=True))
        return kva_by_phase([self.kva * currents_a.get(phase, 0.0) / total_a for phase in PHASES])

    def reading(self) -> DeviceReading | None:
        if self.kva is None:
            return None
        car_phases = self._session.car_phases
        asked = self._confirmed if self._is_controlled else FREE
        offered = DeviceSetPoint(current_a=self._offered_a) if self._writes and asked != FREE else FREE
        reading = self.part.reading(
            self._session.progress, car_phases=car_phases, asked=offered, p_kw=self.kva.real
        )
        if asked.current_a is None and asked.p_kw is not None:
            asked = reading.at_current(-asked.p_kw / self._kw_per_a)
        step_kw = self.part.rating.power_kw(
            step_a_of(self.part), phases=len(self.part.car_phases(car_phases))
        )
        abilities = Abilities(min_kvar=0.0, max_kvar=0.0, step_kw=step_kw)
        return replace(
            reading, asked=asked, abilities=abilities, missed_kwh=self._session.missed_kwh or UNSET
        )


def real_device(part: DevicePart, config: GatewayConfig, io: GatewayIo, *, writes: bool) -> RealDevice:
    if isinstance(part, Charger):
        return RealCharger(part, config, io, writes=writes)
    return RealDevice(part, config, io, writes=writes)
