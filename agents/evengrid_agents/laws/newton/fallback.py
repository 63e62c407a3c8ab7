"""Local control of a bus that is cut off from the one that holds the voltage.

It cannot know what else its lines carry. So it takes no more than it last did, and after a while goes to its
fallback. If it sees its own line or voltage beyond a limit, it takes less, and later slowly recovers.
"""

import math
from collections.abc import Callable, Sequence

from evengrid_agents.laws.newton.bus import OwnBus
from evengrid_agents.laws.newton.device import ControlledDevice
from evengrid_agents.laws.newton.uplink import NEUTRAL, UNBALANCE
from evengrid_broker.protocol.envelope import ALL_PHASES
from evengrid_broker.protocol.newton import NORMAL
from evengrid_broker.protocol.telemetry import Aloneness
from evengrid_grid.numeric import clamp
from evengrid_grid.state import FREE, DeviceSetPoint

# A device of any sensible size moves its voltage by less than this, so no step overshoots by much.
MOST_RISE_PU = 0.2
LEAST_STEP = 0.01
"""A step of relief is at least this share of the devices' sizes."""
CLEAR_LOADING = 0.03
CLEAR_PU = 0.005
"""Power is restored only with this much headroom, and by half of it, so that it comes to rest."""


class LocalFallback:
    def __init__(
        self, bus: OwnBus, now_s: float, last_kw: dict[str, float], report: Callable[[str, str], None]
    ) -> None:
        """`last_kw` is what each device did when the bus was last in touch."""
        self.wake_s = math.inf
        self._bus = bus
        self._report = report
        self._falls_back_s = now_s + bus.site.fallback_after_s
        self._has_fallen_back = False
        self._held = {name: _held(each, last_kw.get(name)) for name, each in bus.devices.items()}
        self._relieved_kw: dict[str, float] = {}
        """The signed limit on each device that relieves the bus's own line or voltage."""
        self._next_step_s = now_s
        if self._following_devices:
            after_s = bus.site.fallback_after_s
            text = f"CUT OFF: no device takes more than it did, and in {after_s:g} s it falls back"
            report("cut_off", text)

    @property
    def _following_devices(self) -> dict[str, ControlledDevice]:
        devices = self._bus.devices.items()
        return {name: each for name, each in devices if each.reading.online and not each.reading.forming}

    @property
    def state(self) -> Aloneness:
        return "fallback" if self._has_fallen_back else "holding"

    def control(self, now_s: float) -> None:
        if now_s >= self._falls_back_s and not self._has_fallen_back:
            self._has_fallen_back = True
            self._report_fallback()
        if now_s >= self._next_step_s:
            self._relieve(supplying=True)
            self._relieve(supplying=False)
        for name, device in self._bus.devices.items():
            setpoint = self._setpoint(name, device)
            is_new = setpoint != device.wanted
            device.hold(now_s, setpoint)
            if is_new:
                self._next_step_s = max(self._next_step_s, device.settled_s + self._bus.config.heartbeat_s)
        self.wake_s = min(
            (each for each in (self._falls_back_s, self._next_step_s) if each > now_s), default=math.inf
        )

    def _report_fallback(self) -> None:
        limits = [
            f"{name} at its wish" if each.fallback_kw is None else f"{name} at most {each.fallback_kw:.2f} kW"
            for name, each in self._bus.site.devices.items()
            if name in self._following_devices
        ]
        if limits:
            self._report("fallback", f"CUT OFF, and at its fallback: {', '.join(limits)}")

    def _setpoint(self, name: str, device: ControlledDevice) -> DeviceSetPoint:
        limit_kw = device.nameplate.fallback_kw
        setpoint = self._held[name]
        if self._has_fallen_back:
            setpoint = FREE if limit_kw is None else device.reading.held_to(limit_kw)
        relieved_kw = self._relieved_kw.get(name)
        if relieved_kw is None or device.reading.forming:
            return setpoint
        is_pv = device.reading.role == "pv"
        most_kw = math.copysign(device.size_kva, relieved_kw) if is_pv else device.reading.wish_kw
        p_kw = most_kw if setpoint.p_kw is None else setpoint.p_kw
        if abs(relieved_kw) >= abs(p_kw):
            del self._relieved_kw[name]
            return setpoint
        return DeviceSetPoint(p_kw=math.copysign(relieved_kw, p_kw) + 0.0, q_kvar=setpoint.q_kvar)

    def _relieve(self, *, supplying: bool) -> None:
        """Tighten or relax the limits of the devices that supply, or else of those that draw."""
        sign = 1.0 if supplying else -1.0
        powers_kw = {
            name: self._relieved_kw.get(name, each.estimated.p_kw)
            for name, each in self._following_devices.items()
        }
        sizes_kva = {
            name: self._bus.devices[name].size_kva
            for name, p_kw in powers_kw.items()
            if math.copysign(1.0, p_kw) == sign and (p_kw or name in self._relieved_kw)
        }
        size_kva = sum(sizes_kva.values())
        for name, its_kva in sizes_kva.items():
            wirings = self._bus.devices[name].wirings
            share = self._step_kw(size_kva, sign, wirings) / size_kva if size_kva else 0.0
            if share < 0 or (share > 0 and name in self._relieved_kw):
                now_kw = abs(powers_kw[name])
                if share < 0:
                    now_kw = min(now_kw, abs(self._bus.devices[name].estimated.p_kw))
                self._relieved_kw[name] = math.copysign(max(now_kw + share * its_kva, 0.0), sign)

    def _step_kw(self, size_kva: float, sign: float, wirings: Sequence[int]) -> float:
        """The step in the power of devices that are wired so: negative if they must take less."""
        bus = self._bus
        band_pu = bus.band_pu.high if sign > 0 else bus.band_pu.low
        steps_kw = [
            _step(
                sign * (band_pu - voltage.measured.value),
                CLEAR_PU,
                per_unit_kw=size_kva / MOST_RISE_PU,
                is_broken=voltage.alarm != NORMAL,
            )
            for phase, voltage in enumerate(bus.voltages)
            if ALL_PHASES in wirings or phase + 1 in wirings
        ]
        if uplink := bus.uplink:
            for conductor, loading in enumerate(uplink.loadings):
                by_wiring = uplink.loads_per_kw(conductor)
                per_kw = sign * sum(by_wiring.get(each, 0.0) for each in wirings) / len(wirings)
                if per_kw > 0:
                    room = uplink.limits[conductor] - loading.measured.value
                    # A phase that hardly adds to the neutral is not cut deeply for it.
                    per_unit_kw = (
                        1 / max(map(abs, by_wiring.values()))
                        if conductor in (NEUTRAL, UNBALANCE)
                        else 1 / per_kw
                    )
                    steps_kw.append(
                        _step(room, CLEAR_LOADING, per_unit_kw=per_unit_kw, is_broken=loading.alarm != NORMAL)
                    )
        step_kw = min(steps_kw)
        return step_kw - LEAST_STEP * size_kva if step_kw < 0 else step_kw


def _step(room: float, clear: float, *, per_unit_kw: float, is_broken: bool) -> float:
    if room < 0 and is_broken:
        return room * per_unit_kw
    return room * per_unit_kw / 2 if room > clear else 0.0


def _held(device: ControlledDevice, last_kw: float | None) -> DeviceSetPoint:
    wanted = device.wanted
    if device.planned.p_kw is not None or device.reading.forming or device.reading.role == "grid":
        return wanted
    # Its headroom is no longer its own: the rest of the site will share that out.
    held_kw = device.estimated.p_kw if last_kw is None else last_kw
    return DeviceSetPoint(p_kw=clamp(held_kw, -device.ceiling.kw, device.ceiling.kw), q_kvar=wanted.q_kvar)
