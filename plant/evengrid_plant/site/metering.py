"""A site's meters add voltage, reactive power, current, and each device of the bus."""

import numpy as np
from msgspec.structs import replace

from evengrid_broker.protocol.messages import AcReading, Inverter
from evengrid_grid.state import DeviceReading
from evengrid_grid.tuning import Timing
from evengrid_plant.devices.site_device import SimulatedDevice
from evengrid_plant.engines.engine import Measurement
from evengrid_plant.metering import Meters
from evengrid_plant.site.physics import SitePhysics

VOLTAGE_RESOLUTION_PU = 1e-6


class SiteMeters(Meters):
    def __init__(self, physics: SitePhysics, timing: Timing, *, run: int, seed: int) -> None:
        super().__init__(physics, timing, run=run, seed=seed)
        self._gear = physics.equipment
        self._circuits = self._gear.circuits
        # As last read.
        measured = physics.engine.measure()
        self._flow_kvar = measured.from_end.q_kvar.copy()
        self._voltage_pu = measured.voltage_pu.copy()

    def _changed(self, now_s: float, measured: Measurement) -> list[int]:
        gear = self._gear
        flow_kvar = measured.from_end.q_kvar
        moved = np.abs(flow_kvar - self._flow_kvar) > self._resolution_kw
        self._flow_kvar[moved] = flow_kvar[moved]
        due = np.abs(measured.voltage_pu - self._voltage_pu) > VOLTAGE_RESOLUTION_PU
        self._voltage_pu[due] = measured.voltage_pu[due]
        due[gear.from_buses[moved]] = True
        due[gear.to_buses[moved]] = True
        answered = gear.newly_asked
        gear.newly_asked = set()
        return [*super()._changed(now_s, measured), *np.flatnonzero(due).tolist(), *answered]

    def _ac_reading(self, bus: int, measured: Measurement) -> AcReading:
        gear = self._gear
        flows_kvar = {}
        currents_a = {}
        for end in self._ends[bus]:
            circuit = self._circuits[end.line]
            side = measured.from_end if end.is_from_end else measured.to_end
            rated_a = circuit.from_rated_a if end.is_from_end else circuit.to_rated_a
            flows_kvar[end.neighbour] = self._noisy(side.q_kvar.item(end.line))
            currents_a[end.neighbour] = self._blurred(side.current_pu.item(end.line) * rated_a)
        bank = gear.banks.get(bus)
        lit = self._physics.energised.item(bus)
        return AcReading(
            voltage_pu=self._blurred(measured.voltage_pu.item(bus)),
            load_kvar=self._noisy(gear.load_kvar.item(bus)) if lit else 0.0,
            flows_kvar=flows_kvar,
            currents_a=currents_a,
            devices={each.part.id: self._device_reading(each) for each in bank.members} if bank else {},
            holds_voltage=bus in measured.leading_buses,
        )

    def _device_reading(self, device: SimulatedDevice) -> DeviceReading:
        reading = device.reading()
        if not self._is_noisy:
            return reading
        return replace(reading, p_kw=self._noisy(reading.p_kw), q_kvar=self._noisy(reading.q_kvar))

    def _inverter(self, bus: int) -> Inverter | None:
        inverter = super()._inverter(bus)
        if inverter is None:
            return None
        bank = self._gear.banks[bus]
        return replace(inverter, wish_kw=bank.offer.wish_kw, balancing=bank.is_balancing)
