"""Each bus's own readings: at once when its inputs change, sampled while flows move, else a heartbeat."""

import math
import random
from collections.abc import Iterable

import numpy as np
from msgspec import UNSET, Struct, UnsetType

from evengrid_broker.protocol.messages import AcReading, Inverter, Meter, Stamp
from evengrid_grid.tuning import Timing
from evengrid_plant.engines.engine import Measurement
from evengrid_plant.physics import Physics

FLOW_RESOLUTION = 1e-5
"""As a share of the line's capacity."""
FREQUENCY_RESOLUTION_HZ = 1e-5
NOISY_PERIOD_S = 0.1


class MeteredEnd(Struct, frozen=True, gc=False):
    """A bus's end of one line."""

    neighbour: str
    line: int
    is_from_end: bool


class Meters:
    def __init__(self, physics: Physics, timing: Timing, *, run: int, seed: int) -> None:
        gear = physics.equipment
        grid = gear.grid
        self.holders: dict[str, str | None] = {}
        self.outdated_by: dict[str, Stamp] = {}
        """For each bus whose last set-point was dropped as old, the newer one that the plant has."""
        self.pause_s = 0.0
        """Skip the samples that fall within this time of the last one."""
        self._physics = physics
        self._interval_s = timing.interval_s
        self._run = run
        self._seq = 0
        self._noise_kw = grid.scenario.network.meter_noise_kw
        self._noise = grid.scenario.network.meter_noise
        self._is_noisy = bool(self._noise_kw or self._noise)
        self._random = random.Random(f"meters {seed}")
        # A noisy reading never stands still, so a real meter would keep sending.
        self._heartbeat_s = max(NOISY_PERIOD_S, timing.interval_s) if self._is_noisy else timing.heartbeat_s
        self._resolution_kw = FLOW_RESOLUTION * np.array(grid.capacities_kw)
        self._ends: list[list[MeteredEnd]] = [[] for _ in gear.bus_ids]
        for line, (start, end) in enumerate(gear.ends):
            self._ends[start].append(MeteredEnd(neighbour=gear.bus_ids[end], line=line, is_from_end=True))
            self._ends[end].append(MeteredEnd(neighbour=gear.bus_ids[start], line=line, is_from_end=False))
        self._urgent: set[int] = set(range(len(gear.bus_ids)))
        self._behind = True
        self._sample_s = -math.inf
        self._beat_s = np.zeros(len(gear.bus_ids))
        # As last read.
        measured = physics.engine.measure()
        self._flow_kw = measured.from_end.p_kw.copy()
        self._offset_hz = measured.offset_hz.copy()
        self._setpoint_kw = physics.setpoint_kw.copy()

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
        measured = self._physics.engine.measure()
        if now_s >= self._sample_s - 1e-9:
            # Samples keep to a fixed beat, so that a disturbance's own readings travel alone.
            samples = math.floor((now_s + self.pause_s) / self._interval_s + 1e-6)
            self._sample_s = (samples + 1) * self._interval_s
            self._behind = False
            due.update(self._changed(now_s, measured))
        if not due:
            return []
        buses = sorted(due)
        self._beat_s[buses] = now_s + self._heartbeat_s
        self._offset_hz[buses] = measured.offset_hz[buses]
        self._setpoint_kw[buses] = self._physics.setpoint_kw[buses]
        self._seq += 1
        return self._readings(buses, measured, round(t_s, 6))

    def _readings(self, buses: list[int], measured: Measurement, t_s: float) -> list[tuple[str, Meter]]:
        physics = self._physics
        gear = physics.equipment
        from_kw = measured.from_end.p_kw.tolist()
        to_kw = measured.to_end.p_kw.tolist()
        closed = gear.closed.tolist()
        output_kw = physics.output_kw
        readings = []
        for bus in buses:
            name = gear.bus_ids[bus]
            lit = physics.energised.item(bus)
            ends = self._ends[bus]
            meter = Meter(
                v=1,
                run=self._run,
                seq=self._seq,
                t_s=t_s,
                energised=lit,
                frequency_hz=gear.grid.frequency_hz + measured.offset_hz.item(bus) if lit else 0.0,
                load_kw=self._noisy(gear.load_kw.item(bus)) if lit else 0.0,
                output_kw=self._noisy(output_kw.item(bus)),
                flows_kw={
                    end.neighbour: self._noisy(from_kw[end.line] if end.is_from_end else to_kw[end.line])
                    for end in ends
                },
                closed={end.neighbour: closed[end.line] for end in ends},
                inverter=self._inverter(bus),
                holder=self.holders.get(name),
                newest_setpoint=self.outdated_by.get(name, UNSET),
                ac=self._ac_reading(bus, measured),
            )
            readings.append((name, meter))
        return readings

    def _ac_reading(self, bus: int, measured: Measurement) -> AcReading | UnsetType:
        return UNSET

    def _inverter(self, bus: int) -> Inverter | None:
        gear = self._physics.equipment
        device = gear.devices.get(bus)
        if not (device and device.online):
            return None
        offer = device.offer
        return Inverter(
            setpoint_kw=gear.setpoint_kw.item(bus),
            min_kw=offer.min_kw,
            max_kw=offer.max_kw,
            droop_kw_per_hz=offer.droop_kw_per_hz,
        )

    def _changed(self, now_s: float, measured: Measurement) -> list[int]:
        physics = self._physics
        gear = physics.equipment
        flow_kw = measured.from_end.p_kw
        moved = np.abs(flow_kw - self._flow_kw) > self._resolution_kw
        self._flow_kw[moved] = flow_kw[moved]
        due = (self._beat_s <= now_s + 1e-9) | (physics.setpoint_kw != self._setpoint_kw)
        due |= gear.supplying & (np.abs(measured.offset_hz - self._offset_hz) > FREQUENCY_RESOLUTION_HZ)
        due[gear.from_buses[moved]] = True
        due[gear.to_buses[moved]] = True
        buses: list[int] = np.flatnonzero(due).tolist()
        return buses

    def _noisy(self, value_kw: float) -> float:
        value_kw = self._blurred(value_kw)
        return value_kw + self._random.gauss(0.0, self._noise_kw) if self._noise_kw else value_kw + 0.0

    def _blurred(self, value: float) -> float:
        """By the noise that goes with the value, whatever its unit."""
        return value * self._random.gauss(1.0, self._noise) if self._noise else value
