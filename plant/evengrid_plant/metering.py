"""Each bus's own readings: at once when its inputs change, sampled while flows move, else a heartbeat."""

import math
import random
from collections.abc import Iterable

import numpy as np

from evengrid_broker.protocol.messages import Inverter, Meter
from evengrid_grid.model.tuning import Timing
from evengrid_plant.physics import Physics

FLOW_RESOLUTION = 1e-5
"""As a share of the line's capacity."""
FREQUENCY_RESOLUTION_HZ = 1e-5
NOISY_PERIOD_S = 0.1


class Meters:
    def __init__(self, physics: Physics, timing: Timing, run: int, seed: int) -> None:
        self._physics = physics
        self._interval_s = timing.interval_s
        self._run = run
        gear = physics.equipment
        self._noise_kw = gear.grid.scenario.network.meter_noise_kw
        self._random = random.Random(f"meters {seed}")
        # A noisy reading never stands still, so a real meter would keep sending.
        self._heartbeat_s = max(NOISY_PERIOD_S, timing.interval_s) if self._noise_kw else timing.heartbeat_s
        self._lines: list[list[tuple[str, int, float]]] = [[] for _ in gear.bus_ids]
        for line, (start, end) in enumerate(gear.ends):
            self._lines[start].append((gear.bus_ids[end], line, 1.0))
            self._lines[end].append((gear.bus_ids[start], line, -1.0))
        self.holders: dict[str, str] = {}
        self.pause_s = 0.0
        """Skip the samples that fall within this time of the last one."""
        self._urgent: set[int] = set(range(len(gear.bus_ids)))
        self._flow_kw = physics.dynamics.flow_kw.copy()
        self._offset_hz = physics.dynamics.offset_hz.copy()
        self._setpoint_kw = physics.setpoint_kw.copy()
        self._beat_s = np.zeros(len(gear.bus_ids))
        self._sample_s = -math.inf
        self._seq = 0
        self._behind = True

    @property
    def due_s(self) -> float:
        if self._urgent:
            return -math.inf
        moving = self._behind or not self._physics.at_rest
        return self._sample_s if moving else max(self._sample_s, float(self._beat_s.min()))

    def hurry(self, buses: Iterable[int]) -> None:
        """Have these buses read at once, and the rest looked at in the next sample."""
        self._urgent.update(buses)
        self._behind = True

    def read(self, now_s: float, t_s: float) -> list[tuple[str, Meter]]:
        """The readings that are due. `now_s` is the caller's clock, which runs on if the physics lags."""
        due = self._urgent
        self._urgent = set()
        if now_s >= self._sample_s - 1e-9:
            # Samples keep to a fixed beat, so that a disturbance's own readings travel alone.
            self._sample_s = (
                math.floor((now_s + self.pause_s) / self._interval_s + 1e-6) + 1
            ) * self._interval_s
            self._behind = False
            due.update(self._changed(now_s))
        if not due:
            return []
        physics = self._physics
        gear = self._physics.equipment
        buses = sorted(due)
        self._beat_s[buses] = now_s + self._heartbeat_s
        self._offset_hz[buses] = physics.dynamics.offset_hz[buses]
        self._setpoint_kw[buses] = physics.setpoint_kw[buses]
        self._seq += 1
        flow_kw = physics.dynamics.flow_kw.tolist()
        closed = gear.closed.tolist()
        output_kw = physics.output_kw
        readings = []
        for bus in buses:
            name = gear.bus_ids[bus]
            lit = physics.energised.item(bus)
            inverter = None
            if gear.supplying[bus]:
                limits_kw = gear.min_kw.item(bus), gear.max_kw.item(bus)
                setpoint_kw = min(max(gear.requested_kw.item(bus), limits_kw[0]), limits_kw[1])
                inverter = Inverter(setpoint_kw, *limits_kw, gear.droop.item(bus))
            meter = Meter(
                1,
                self._run,
                self._seq,
                round(t_s, 6),
                lit,
                gear.grid.frequency_hz + self._offset_hz.item(bus) if lit else 0.0,
                self._noisy(gear.load_kw.item(bus)) if lit else 0.0,
                self._noisy(output_kw.item(bus)),
                {other: self._noisy(sign * flow_kw[line]) for other, line, sign in self._lines[bus]},
                {other: closed[line] for other, line, _ in self._lines[bus]},
                inverter,
                self.holders.get(name),
            )
            readings.append((name, meter))
        return readings

    def _changed(self, now_s: float) -> list[int]:
        physics = self._physics
        dynamics = self._physics.dynamics
        moved = np.abs(dynamics.flow_kw - self._flow_kw) > FLOW_RESOLUTION * physics.capacity_kw
        self._flow_kw[moved] = dynamics.flow_kw[moved]
        due = (self._beat_s <= now_s + 1e-9) | (physics.setpoint_kw != self._setpoint_kw)
        due |= physics.equipment.supplying & (
            np.abs(dynamics.offset_hz - self._offset_hz) > FREQUENCY_RESOLUTION_HZ
        )
        due[physics.start[moved]] = due[physics.end[moved]] = True
        buses: list[int] = np.flatnonzero(due).tolist()
        return buses

    def _noisy(self, value_kw: float) -> float:
        return value_kw + self._random.gauss(0.0, self._noise_kw) if self._noise_kw else value_kw + 0.0
