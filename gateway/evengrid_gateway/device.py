"""One real device as its agent and the operators see it, and whether it follows what is written to it."""

import math
from collections.abc import Sequence

from msgspec import UNSET
from msgspec.structs import replace

from evengrid_broker.protocol.telemetry import Override
from evengrid_gateway.baseline import TRACKING_TOLERANCE, BaselineEstimator
from evengrid_gateway.by_phase import kva_by_phase
from evengrid_gateway.commands import RELEASE, CommandLimits, DeviceCommand
from evengrid_gateway.config import GatewayConfig
from evengrid_gateway.control_points import ControlAction, ControlPoints, active_power_point
from evengrid_gateway.driver import NOT_READ_YET, Driver, GatewayIo, settling_s
from evengrid_gateway.point_map import point_map_of
from evengrid_gateway.readings import DeviceError, NotConnected, PhaseKva, RawReading
from evengrid_grid.devices.charger import Charger
from evengrid_grid.devices.flexible_load import Consumer
from evengrid_grid.devices.generator import Dispatchable
from evengrid_grid.devices.kind import Converter, DevicePart
from evengrid_grid.notes import listed
from evengrid_grid.numeric import Span, clamp
from evengrid_grid.phases import phase_shares
from evengrid_grid.state import FREE, Abilities, DeviceReading, DeviceSetPoint

PLAUSIBLE_POWER = 2.0
"""A reading beyond this many times a device's size is refused."""
PLAUSIBLE_CHARGING = 6.0
"""The same for a charger, whose `max_a` may be set far below what its hardware gives."""
NO_ADDRESS = DeviceError("it has no address")
_ACTION_NAMES = {"ceiling": "limit", "power": "power", "reactive": "reactive power"}


class RealDevice:
    """A device of the site's file. `update` takes in its driver's latest reading, which the rest uses."""

    def __init__(self, part: DevicePart, config: GatewayConfig, io: GatewayIo, *, writes: bool) -> None:
        point_map = point_map_of(part)
        entry = point_map.writer if point_map else None
        self.part = self._stated_part = part
        """Its entry in the site's file, with the values that an outside program has overridden."""
        self.limits = CommandLimits(
            part, entry, fallback_after_s=config.fallback_after_s, poll_s=config.poll_s
        )
        self.driver = (
            Driver(part, point_map, config, io, limits=self.limits, writes=writes) if point_map else None
        )
        self.writer = self.driver.writer if self.driver else None
        self.latest: RawReading | DeviceError = NO_ADDRESS
        self.kva: complex | None = None
        """The power that it delivers, or None without a reading."""
        self._is_controlled = False
        self._is_at_fallback = False
        self._is_held = False
        self.last_command = DeviceCommand(self.limits.fallback, is_fallback=True)
        """What it gets without control, and when the gateway stops."""
        self._asked = FREE
        self._confirmed = FREE
        self._writes = writes
        self._baseline = BaselineEstimator(part)
        self.settling_s = settling_s(part, config.poll_s)
        self._tracking_timeout_s = 2 * self.settling_s + 3 * config.poll_s
        self._in_force = FREE
        self._in_force_until_s = {"p_kw": -math.inf, "q_kvar": -math.inf}
        self._recent_kw: dict[float, float] = {}
        """The active-power set-points of the last settling time, each under the time of its poll."""
        self._deviating_since_s: dict[ControlAction, float] = {}
        self._judged: DeviceCommand | None = None
        """The command with which its measured powers were last compared."""
        self._repeated: set[ControlAction] = set()
        self._tracking_faults: dict[ControlAction, str] = {}

    def ask(self, setpoint: DeviceSetPoint) -> None:
        self._is_at_fallback = False
        self._asked = setpoint
        self._update_command()

    def override(self, overrides: Sequence[Override]) -> None:
        """Puts these values in place of the file's. Any others are the file's again."""
        values: dict[str, float | None] = {each.key: each.value for each in overrides}
        part = self.part = self._stated_part.model_copy(update=values) if values else self._stated_part
        if isinstance(part, Dispatchable) and part.schedule_kw != self.limits.schedule_kw:
            self.limits.schedule_kw = part.schedule_kw
            self._baseline.reschedule(part)

    def fall_back(self) -> None:
        self._is_at_fallback = True
        self._update_command()

    def take_out_of_control(self) -> None:
        """Lets its agent plan without it. It goes to its fallback, if it can still be written."""
        self._is_controlled = False
        self._update_command()

    def release(self) -> None:
        """Gives it back to its own control for good, in place of its fallback."""
        self.last_command = RELEASE
        self.fall_back()

    def hold_at_fallback(self, is_held: bool) -> None:
        """While it is held, it is offline to its agent. Afterwards it is taken up where it stands."""
        if is_held != self._is_held:
            self._is_held = is_held
            self._is_at_fallback |= not is_held
            self._update_command()

    def _update_command(self) -> None:
        if not self.writer:
            return
        if self._is_at_fallback or self._is_held:
            self.writer.command = self.last_command
        elif not self._is_controlled:
            # A charger that dials in again is taken up where it stands, before anything is written.
            is_away = isinstance(self.writer.failure, NotConnected)
            self.writer.command = None if is_away else self.last_command
        elif not self.writer.has_lapsed:
            self.writer.command = DeviceCommand(self._asked)

    def update(self, now_s: float) -> None:
        latest = self.latest = self._plausible(self.driver.latest if self.driver else NO_ADDRESS)
        writer = self.writer
        if writer:
            writer.check_lapse()
            self._is_controlled &= not writer.has_lapsed
        if writer and writer.confirmed:
            self._confirmed = writer.confirmed.setpoint
        if not isinstance(latest, RawReading):
            self.kva = None
            self._deviating_since_s.clear()
            self._tracking_faults.clear()
            return
        kva = self.kva = self._delivered_kva(latest)
        if writer and writer.control_points and not (self._is_controlled or self.is_lost):
            # A bumpless transfer, so that a restart or a loose plug is no jump to full power.
            self._is_controlled = True
            writer.has_lapsed = False
            found = self._found_setpoint(writer.control_points, kva)
            self._asked = self._confirmed = found if self._writes else FREE
            writer.confirmed = None
            self._update_command()
        self._baseline.update(latest, kva, self._setpoint_in_force(now_s))
        if self._writes and self._is_controlled and not latest.is_behind:
            self._check_tracking(now_s, latest, kva)

    def _found_setpoint(self, control_points: ControlPoints, kva: complex) -> DeviceSetPoint:
        return self.limits.found_setpoint(control_points, p_kw=kva.real)

    def _limited_kw(self, kva: complex) -> float:
        """The measured power that its limit and its fallback bound."""
        return abs(kva.real)

    @property
    def phases_kva(self) -> PhaseKva | None:
        """The power that it delivers on each phase, or None if that is unknown or the site is balanced."""
        on_grid = self.latest.on_grid if isinstance(self.latest, RawReading) else None
        if self.kva is None or not on_grid:
            return None
        if self.part.role == "grid":
            return on_grid.kva
        return kva_by_phase([share * self.kva for share in phase_shares(self.part.phases)])

    @property
    def is_behind(self) -> bool:
        return isinstance(self.latest, RawReading) and self.latest.is_behind

    @property
    def is_starting(self) -> bool:
        """Whether its first reading, or the first read of its control points, is still to come."""
        lacks_controls = self.writer and self.kva is not None and self.writer.control_points is None
        return self.latest is NOT_READ_YET or bool(lacks_controls)

    @property
    def is_lost(self) -> bool:
        """Whether it cannot be read or cannot be set at present."""
        return self.kva is None or bool(self._own_fault or (self.writer and self.writer.failure))

    @property
    def _own_fault(self) -> str | None:
        if not isinstance(self.latest, RawReading):
            return None
        return "it reports a fault" if self.latest.state == "fault" else self.latest.fault

    def _plausible(self, latest: RawReading | DeviceError) -> RawReading | DeviceError:
        most_kva = PLAUSIBLE_POWER * self.part.size_kva if isinstance(self.part, Converter) else math.inf
        if isinstance(latest, RawReading) and math.hypot(latest.p_kw, latest.q_kvar or 0.0) > most_kva:
            return DeviceError(f"it reads {latest.p_kw:.4g} kW, far beyond its rating")
        if isinstance(self.part, Charger) and isinstance(latest, RawReading):
            highest_a = max(latest.currents_a, default=0.0)
            if max(latest.p_kw / self.part.rated_kw, highest_a / self.part.max_a) > PLAUSIBLE_CHARGING:
                return DeviceError(
                    f"it reads {latest.p_kw:.4g} kW and {highest_a:.4g} A, far beyond its rating"
                )
        return latest

    def _delivered_kva(self, sample: RawReading) -> complex:
        """Returns the power into the grid. Reactive power that is not read is taken from the file."""
        part = self.part
        if part.role == "load":
            q_kvar = part.feasible_kvar(sample.p_kw, 0.0) if sample.q_kvar is None else sample.q_kvar
            return complex(0.0 - sample.p_kw, 0.0 - q_kvar)
        scheduled_kvar = part.schedule_kvar if isinstance(part, Converter) else 0.0
        return complex(sample.p_kw, scheduled_kvar if sample.q_kvar is None else sample.q_kvar)

    def _setpoint_in_force(self, now_s: float) -> DeviceSetPoint:
        """A set-point that was released or raised hides the baseline until the device has settled."""
        powers = {}
        for name in self._in_force_until_s:
            value = getattr(self._confirmed, name) if self._writes and self._is_controlled else None
            if value is not None:
                self._in_force_until_s[name] = now_s + self.settling_s
            elif now_s < self._in_force_until_s[name]:
                value = getattr(self._in_force, name)
            powers[name] = value
        self._in_force = DeviceSetPoint(**powers)
        self._recent_kw = {at_s: kw for at_s, kw in self._recent_kw.items() if at_s > now_s - self.settling_s}
        if self._in_force.p_kw is None:
            return self._in_force
        self._recent_kw[now_s] = self._in_force.p_kw
        return replace(self._in_force, p_kw=min(self._recent_kw.values(), key=abs))

    def _check_tracking(self, now_s: float, sample: RawReading, kva: complex) -> None:
        """Records each set-point that the device holds, but has not followed for too long."""
        writer = self.writer
        self._tracking_faults = {}
        if not (writer and writer.confirmed and writer.control_points):
            return
        self._judged = writer.confirmed
        for action, target in self.limits.targets(writer.confirmed, writer.control_points).items():
            measured = {"ceiling": self._limited_kw(kva), "power": kva.real, "reactive": kva.imag}[action]
            # A battery that is full or empty cannot follow, and is not at fault.
            feasible = self._baseline.range_kw(sample, target.within) if action == "power" else target.within
            error = 0.0 if target.value is None else measured - clamp(target.value, *feasible)
            if (error if action == "ceiling" else abs(error)) <= TRACKING_TOLERANCE * self.part.size_kva:
                self._deviating_since_s.pop(action, None)
                self._repeated.discard(action)
                continue
            deviating_s = now_s - self._deviating_since_s.setdefault(action, now_s)
            if deviating_s > self.settling_s and action not in self._repeated:
                self._repeated.add(action)
                writer.scheduler.repeat(action)
            if deviating_s > self._tracking_timeout_s:
                self._tracking_faults[action] = f"the {_ACTION_NAMES[action]} that was written has no effect"

    @property
    def is_following(self) -> bool:
        """Whether its measured powers bear out the command that it has confirmed."""
        return self.kva is not None and not self._deviating_since_s

    @property
    def above_fallback_kw(self) -> float:
        """The power into the grid that its fallback would take away, if it follows what it is told."""
        fallback_kw = self.limits.fallback.p_kw
        if (
            self.kva is None
            or fallback_kw is None
            or self.faults
            or not self._is_controlled
            or not self.writer
        ):
            return 0.0
        limited_kw = self._limited_kw(self.kva)
        if limited_kw <= abs(fallback_kw) + TRACKING_TOLERANCE * self.part.size_kva:
            return 0.0
        return self.kva.real - fallback_kw * abs(self.kva.real) / limited_kw

    @property
    def is_at_its_last_command(self) -> bool:
        """Whether it holds its fallback or its release, and no measured active power says otherwise."""
        writer = self.writer
        is_written = writer and writer.is_done and writer.confirmed == self.last_command
        is_judged = self.kva is None or self._judged == self.last_command
        return bool(is_written) and is_judged and not self._deviating_since_s.keys() - {"reactive"}

    @property
    def faults(self) -> list[str]:
        """What is wrong with it now, in words, other than a missing reading."""
        texts = list(self._tracking_faults.values())
        writer = self.writer
        if self._own_fault:
            texts.append(self._own_fault)
        if writer and self.kva is not None:
            if writer.failure and not self._is_controlled:
                texts.append(f"its controls cannot be reached ({writer.failure})")
            elif writer.refusals:
                texts += [f"it refuses the write to {name}: {each}" for name, each in writer.refusals.items()]
            elif writer.unconfirmed:
                texts.append(f"it does not keep what is written to {listed(writer.unconfirmed, 4)}")
        return [f"{self.part.id}: {text}" for text in texts]

    def reading(self) -> DeviceReading | None:
        """Returns the device as operators see it, or None without a reading."""
        sample = self.latest
        kva = self.kva
        if not isinstance(sample, RawReading) or kva is None:
            return None
        control_points = (self.writer.control_points if self.writer and self._is_controlled else None) or {}
        active = active_power_point(control_points)
        baseline = self._baseline
        range_kw = baseline.range_kw(sample, self.limits.range_kw(active))
        wish_kw = clamp(baseline.p_kw, *range_kw)
        step_kw = 0.0
        if active and active.action == "ceiling":
            range_kw = Span(low=min(range_kw.low, wish_kw), high=range_kw.high if wish_kw < 0 else wish_kw)
            step_kw = active.value.step
        range_kvar = self.limits.range_kvar(control_points) or Span(low=0.0, high=0.0)
        asked = self._confirmed if self._is_controlled else FREE
        followed = asked if self._writes else FREE
        part = self.part
        least_kw = part.least_kw if isinstance(part, Consumer) and part.pauses and not range_kw.high else None
        unasked_kvar = kva.imag + 0.0 if self.part.role == "load" else baseline.q_kvar
        return replace(
            blank_reading(self.part),
            online=True,
            p_kw=kva.real + 0.0,
            q_kvar=kva.imag + 0.0,
            setpoint_kw=wish_kw if followed.p_kw is None else clamp(followed.p_kw, *range_kw),
            setpoint_kvar=unasked_kvar if followed.q_kvar is None else followed.q_kvar,
            wish_kw=wish_kw,
            wish_kvar=baseline.q_kvar,
            min_kw=range_kw.low,
            max_kw=range_kw.high,
            asked=asked,
            soc=sample.soc,
            least_kw=UNSET if least_kw is None else min(least_kw, 0.0 - wish_kw),
            abilities=Abilities(min_kvar=range_kvar.low, max_kvar=range_kvar.high, step_kw=step_kw),
        )

    def reading_for_agent(self) -> DeviceReading:
        """A device that cannot be set is offline to its agent, which then counts its power as load."""
        reading = self.reading()
        if reading and self._is_controlled and not self._is_held:
            return reading
        return replace(reading or blank_reading(self.part), online=False, asked=self._asked)


def blank_reading(part: DevicePart) -> DeviceReading:
    """Returns an offline reading of this kind of device, whose zeros are placeholders."""
    if isinstance(part, Charger):
        return part.reading(None, car_phases=None, asked=FREE, p_kw=0.0, online=False)
    return DeviceReading(
        kind=part.kind,
        acts_as=part.nameplate().acts_as,
        phases=part.phases or UNSET,
        least_kw=0.0 if isinstance(part, Consumer) and part.pauses else UNSET,
        online=False,
        forming=False,
        p_kw=0.0,
        q_kvar=0.0,
        setpoint_kw=0.0,
        setpoint_kvar=0.0,
        wish_kw=0.0,
        min_kw=0.0,
        max_kw=0.0,
    )
