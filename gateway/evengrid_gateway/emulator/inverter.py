"""An emulated inverter's models, and what its controls and revert timers ask of the plant's device."""

import math
from collections.abc import Callable, Sequence, Set
from typing import NamedTuple

from evengrid_gateway.control_points import ControlPoint
from evengrid_gateway.emulator.instrument import DEAD, EmulatedInstrument
from evengrid_gateway.emulator.sunspec_map import SunSpecMap
from evengrid_gateway.modbus.port import ILLEGAL_ADDRESS, ILLEGAL_VALUE, ModbusErrorResponse
from evengrid_gateway.modbus.registers import decode, encode, size_of
from evengrid_gateway.sunspec.adapter import ACTIVE_POWER_ACTIONS
from evengrid_gateway.sunspec.controls import CONTROL_MODELS, CONTROLS, SunSpecControl, control_point_of
from evengrid_gateway.sunspec.measurements import STATES
from evengrid_gateway.sunspec.model_chain import ModelAddress
from evengrid_gateway.sunspec.models import POINTS, TRACKERS
from evengrid_gateway.sunspec.nameplate import nameplate_of
from evengrid_grid.devices.battery import Battery
from evengrid_grid.devices.generator import Dispatchable
from evengrid_grid.devices.kind import Converter
from evengrid_grid.numeric import clamp
from evengrid_grid.state import DeviceSetPoint
from evengrid_plant.devices.site_device import SimulatedDevice


class _ReturningTimer(NamedTuple):
    at_s: float
    period_s: float


class EmulatedInverter:
    def __init__(
        self,
        device: SimulatedDevice,
        sunspec_map: SunSpecMap,
        instrument: EmulatedInstrument,
        quirks: Set[str],
        *,
        kvar_sign: int,
        on_revert: Callable[[], None],
        battery: SimulatedDevice | None = None,
    ) -> None:
        """With `battery`, it is a hybrid, whose PV is `device`."""
        part = device.part
        assert isinstance(part, Converter)
        self._device = device
        self._map = sunspec_map
        self._instrument = instrument
        self.quirks = quirks
        self._kvar_sign = kvar_sign
        self._on_revert = on_revert
        self._battery = battery
        self._store = battery or device
        is_battery = isinstance(self._store.part, Battery)
        models = [113 if "float" in quirks else 103, 120, 121, 123, *[124] * is_battery]
        models += [] if "legacy" in quirks else [701, 702, 704, *[713] * is_battery]
        models += [802] if battery and "hides-battery" not in quirks else []
        make = next((each.removeprefix("make:") for each in quirks if each.startswith("make:")), "evengrid")
        sunspec_map.add_common(manufacturer=make, model=f"emulated {part.kind}", serial=part.id)
        self._locations = {model: sunspec_map.add(model) for model in models}
        if battery:
            sunspec_map.add(TRACKERS)
        self._put_ratings(part)
        self._nameplate = nameplate_of(
            {model: sunspec_map.block(location) for model, location in self._locations.items()}
        )
        actions = [*ACTIVE_POWER_ACTIONS[part.role], *["reactive"] * bool(part.kvar_range)]
        self._controls = [
            each
            for each in CONTROLS
            if each.model in self._locations and (each.action in actions or (battery and each.model == 124))
        ]
        for control in self._controls:
            self._put_control(control, part)
        self._ends_s: dict[SunSpecControl, float] = {}
        self._acting: dict[SunSpecControl, float | None] = {}
        """The kW or kvar that each control is acting on, or None while it is off."""
        self._returning_timers: dict[SunSpecControl, _ReturningTimer] = {}
        if "standing-limit" in quirks and part.role == "pv":
            limit = self._controls[0]
            self._map.put(
                self._locations[limit.model], {limit.value: 60, limit.enable: 1}, step=0.01, room=100
            )
            self._acting[limit] = self._control_point(limit).applied_value

    def _put_ratings(self, part: Converter) -> None:
        span = part.kvar_range
        rated_w = 1000 * part.rated_kva
        ratings = dict.fromkeys(("WRtg", "VARtg", "WMax", "VAMax", "WMaxRtg", "VAMaxRtg"), rated_w)
        if span:
            most_var = 1000 * max(span.high, -span.low)
            ratings |= dict.fromkeys(("VArRtgQ1", "VArMaxQ1", "VarMaxInjRtg"), most_var)
            ratings |= dict.fromkeys(("VArRtgQ4", "VArMaxQ4"), 1000 * span.low)
            ratings |= {"VarMaxAbsRtg": -1000 * span.low}
        if isinstance(store := self._store.part, Battery):
            ratings |= dict.fromkeys(("MaxChaRte", "WChaRteMaxRtg"), -1000 * store.min_kw)
            ratings |= dict.fromkeys(("MaxDisChaRte", "WDisChaRteMaxRtg"), 1000 * store.max_kw)
            ratings |= {
                "WHRtg": 1000 * store.capacity_kwh,
                "WChaMax": 1000 * max(store.max_kw, -store.min_kw),
            }
            ratings |= {"ChaGriSet": 1}
        for location in self._locations.values():
            self._map.put(location, ratings, step=1)

    def _put_control(self, control: SunSpecControl, part: Converter) -> None:
        location = self._locations[control.model]
        is_limit = control.action == "ceiling" or control.mirror
        values = dict.fromkeys((control.value, control.fallback, control.mirror), 100.0 if is_limit else 0.0)
        percent_step = 1 if "coarse" in self.quirks else 0.01
        step = percent_step if control.percent_of else 1
        self._map.put(location, values, step=step, room=100 if control.percent_of else 1000 * part.rated_kva)
        zeros = [control.enable, control.fallback_enable, control.mode, control.window]
        self._map.put(location, dict.fromkeys(zeros, 0))
        if "no-timer" not in self.quirks:
            self._map.put(location, {control.timer: 300 if "timer-returns" in self.quirks else 0})

    @property
    def is_asleep(self) -> bool:
        device = self._device
        return not (device.online and device.energised) or (
            device.part.role == "pv" and not device.offer.wish_kw and not self._battery
        )

    def refresh(self, address: int, count: int) -> None:
        """Brings up to date the measurements in the models that a read of these registers touches."""
        device = self._device
        is_throttled = device.part.role == "pv" and device.setpoint_kw < device.offer.wish_kw
        state = STATES.index("asleep" if self.is_asleep else "throttled" if is_throttled else "running")
        for model, location in self._locations.items():
            if not location.overlaps(address, count):
                continue
            if model in (103, 113, 701):
                battery = self._battery.part.id if self._battery else None
                values = DEAD if self.is_asleep else self._instrument.measure(also=battery)
                self._instrument.store(self._map, location, values)
                is_on = int(not self.is_asleep)
                states = {"St": is_on, "InvSt": state, "ConnSt": is_on, "ACType": 2}
                self._map.put(location, states if model == 701 else {"St": state + 1})
                if self.is_asleep and "night-blank" in self.quirks:
                    self._map.put(location, dict.fromkeys(POINTS[model]))
            elif (soc := self._store.soc) is not None:
                self._map.put(location, dict.fromkeys(("SoC", "ChaState"), 100 * soc), step=0.01)
                self._map.put(location, {"W": 1000 * self._store.delivered.p_kw}, step=1)

    @property
    def unreadable(self) -> set[int]:
        """The addresses that read as 0, whatever they hold."""
        limits = [each for each in self._controls if each.action == "ceiling" and "write-only" in self.quirks]
        return {self._control_point(each).value.address for each in limits}

    def _control_point(self, control: SunSpecControl) -> ControlPoint:
        sign = self._kvar_sign if control.action == "reactive" else 1
        found = control_point_of(
            control, self._map.block(self._locations[control.model]), self._nameplate, sign=sign
        )
        assert found
        return found

    def write(self, now_s: float, address: int, words: Sequence[int]) -> None:
        """Stores and acts on a write. Raises `ModbusErrorResponse` for a bad address or value."""
        location = self._control_location(address, len(words))
        before = self._map.block(location)
        start = address - location.address
        given = [*before.words]
        given[start : start + len(words)] = words
        stored = {}
        for name, point in POINTS[location.model].items():
            where = slice(point.offset, point.offset + size_of(point.kind))
            is_touched = start < where.stop and where.start < start + len(words)
            if is_touched and before.count(name) is not None and name not in ("WChaMax", "ChaState"):
                count = decode(given[where], point.kind, before.word_order)
                is_percent = point.scale_at is not None and point.kind != "int32"
                if count is None or (is_percent and abs(count * (before.factor(name) or 1.0)) > 100 + 1e-6):
                    raise ModbusErrorResponse(ILLEGAL_VALUE)
                stored[name] = given[where]
        if "drops-writes" in self.quirks:
            return
        for name, its_words in stored.items():
            self._map.store(location.address + POINTS[location.model][name].offset, its_words)
        for control in self._controls:
            if control.model == location.model:
                period_s = before.count(control.timer)
                if "timer-returns" in self.quirks and period_s and not any(stored.get(control.timer, [1])):
                    self._returning_timers[control] = _ReturningTimer(at_s=now_s + 5, period_s=period_s)
                self._act_on(
                    now_s, control, written=stored.keys(), was_enabled=bool(before.count(control.enable))
                )

    def _control_location(self, address: int, count: int) -> ModelAddress:
        for model in self._locations.keys() & CONTROL_MODELS:
            location = self._locations[model]
            offsets = range(address - location.address, address - location.address + count)
            scales = {point.scale_at for point in POINTS[model].values()}
            if offsets[0] >= 2 and offsets[-1] < location.length + 2 and scales.isdisjoint(offsets):
                return location
        raise ModbusErrorResponse(ILLEGAL_ADDRESS)

    def _act_on(self, now_s: float, control: SunSpecControl, *, written: Set[str], was_enabled: bool) -> None:
        found = self._control_point(control)
        is_enabled = bool(found.enable and found.enable.readback)
        awaits_enable = "acts-on-enable" in self.quirks and control.enable not in written
        if not (awaits_enable or (was_enabled and is_enabled and "needs-toggle" in self.quirks)):
            self._acting[control] = found.applied_value
        if not written.isdisjoint((control.value, control.mirror, control.enable)):
            timer_s = found.timer.readback if found.timer and is_enabled else None
            self._ends_s[control] = now_s + (timer_s or math.inf)

    def run_timers(self, now_s: float) -> None:
        for control, returning in list(self._returning_timers.items()):
            if now_s >= returning.at_s:
                del self._returning_timers[control]
                self._map.put(self._locations[control.model], {control.timer: returning.period_s})
                self._ends_s[control] = now_s + returning.period_s
        due = [control for control, end_s in self._ends_s.items() if end_s <= now_s]
        if not due or "dead-timer" in self.quirks:
            return
        for control in due:
            del self._ends_s[control]
            found = self._control_point(control)
            enabled = found.fallback_enable.readback if found.fallback_enable else 0
            for point, count in (
                (found.value, (found.fallback or found.value).readback),
                (found.enable, enabled),
            ):
                if point:
                    self._map.store(point.address, encode(count, point.kind, self._map.word_order))
        self._acting = {control: self._control_point(control).applied_value for control in self._controls}
        self._on_revert()

    @property
    def setpoints(self) -> dict[str, DeviceSetPoint]:
        """What it asks of each of the plant's devices. A hybrid's limit is on PV and battery together."""
        setpoint = self._setpoint()
        if not (battery := self._battery):
            return {self._device.part.id: setpoint}
        battery_kw = self._within_storage_bounds()
        taken_kw = battery.offer.wish_kw if battery_kw is None else battery_kw
        pv_kw = None if setpoint.p_kw is None else max(setpoint.p_kw - taken_kw, 0.0)
        return {
            self._device.part.id: DeviceSetPoint(p_kw=pv_kw, q_kvar=setpoint.q_kvar),
            battery.part.id: DeviceSetPoint(p_kw=battery_kw),
        }

    def _setpoint(self) -> DeviceSetPoint:
        acting = [(control.action, value) for control, value in self._acting.items() if value is not None]
        p_kw = next((value for action, value in acting if action == "power"), self._within_storage_bounds())
        p_kw = None if self._battery else p_kw
        ceilings_kw = [value for action, value in acting if action == "ceiling"]
        if ceilings_kw and p_kw is None and isinstance(self._device.part, Dispatchable):
            p_kw = self._device.offer.wish_kw
        p_kw = min(ceilings_kw if p_kw is None else [p_kw, *ceilings_kw], default=None)
        q_kvar = next((value for action, value in acting if action == "reactive"), None)
        return DeviceSetPoint(p_kw=p_kw, q_kvar=q_kvar)

    def _within_storage_bounds(self) -> float | None:
        """Returns the battery's wish within the two bounds of model 124, or None if neither is enabled."""
        block = self._map.block(self._locations[124]) if 124 in self._locations else None
        mode = int(block.count("StorCtl_Mod") or 0) if block else 0
        if not (block and mode):
            return None
        kw_per_percent = (block.value("WChaMax") or 0.0) / 1e5
        low_kw = -kw_per_percent * (block.value("InWRte") or 0.0) if mode & 1 else -math.inf
        high_kw = kw_per_percent * (block.value("OutWRte") or 0.0) if mode & 2 else math.inf
        return clamp(self._store.offer.wish_kw, low_kw, max(high_kw, low_kw))
