"""The emulator without I/O or a clock: a plant, and a Modbus unit or a charger for each address."""

from collections import defaultdict
from collections.abc import Mapping, Set
from functools import partial

from evengrid_broker.protocol.messages import SetPoint
from evengrid_gateway.emulator.charge_point import EmulatedChargePoint
from evengrid_gateway.emulator.connector import EmulatedConnector
from evengrid_gateway.emulator.instrument import EmulatedInstrument
from evengrid_gateway.emulator.inverter import EmulatedInverter
from evengrid_gateway.emulator.register_device import EmulatedRegisterDevice
from evengrid_gateway.emulator.sunspec_map import SunSpecMap
from evengrid_gateway.emulator.unit import ModbusUnit
from evengrid_gateway.emulator.wiring import Wiring
from evengrid_gateway.entries import ModbusEntry, OcppEntry, RegisterEntry, SunSpecEntry
from evengrid_gateway.point_map import WiredPart, hybrid_partner, modbus_entries_of, name_of, ocpp_entries_of
from evengrid_grid.devices.kind import Converter
from evengrid_grid.errors import EvengridError, suggestion
from evengrid_grid.schema.lines import SiteLine
from evengrid_grid.schema.site import Site
from evengrid_grid.state import DeviceSetPoint
from evengrid_plant.core import Plant
from evengrid_plant.devices.charger import SimulatedCharger

EVERY_PART = ""
TICK_S = 0.1
"""The time between power flows while something moves. Real meters are no quicker."""


class Emulator:
    def __init__(self, site: Site, quirks: Mapping[str, Set[str]], *, play: bool, utc_s: float = 0.0) -> None:
        """`quirks` maps a line's or a device's name to its quirks, and `EVERY_PART` to those of all.

        `utc_s` is what the chargers' clocks show at the start, until a gateway sets them.
        """
        self._wiring = Wiring(site, quirks)
        site = self._wiring.site
        # Under a law that fails safe, the plant would run revert timers of its own.
        uncontrolled = site.model_copy(update={"control": site.control.model_copy(update={"law": "none"})})
        self.plant = Plant(uncontrolled, play=play)
        self.plant.tick_s = TICK_S
        self.plant.start()
        self.units: dict[str, dict[int, ModbusUnit]] = defaultdict(dict)
        """The Modbus units, under their HOST:PORT and then their unit id."""
        self.framings: dict[str, str] = {}
        """The frames that each HOST:PORT takes."""
        self.charge_points: dict[str, EmulatedChargePoint] = {}
        """The chargers, under their OCPP ids."""
        self.modbus_writes = 0
        self._site = site
        self._controls: dict[str, EmulatedInverter | EmulatedRegisterDevice] = {}
        self._connectors: dict[str, EmulatedConnector] = {}
        self._asked: dict[str, dict[str, DeviceSetPoint]] = {}
        self._seq = 0
        served: dict[ModbusUnit, list[tuple[WiredPart, ModbusEntry]]] = defaultdict(list)
        for part in (*site.devices, *site.lines):
            for entry in modbus_entries_of(part):
                unit = self.units[entry.socket].setdefault(
                    entry.unit, ModbusUnit(set(quirks.get(EVERY_PART, ())))
                )
                self.framings[entry.socket] = entry.framing
                unit.names.append(name_of(part))
                unit.quirks.update(quirks.get(name_of(part), ()))
                served[unit].append((part, entry))
        for part in site.devices:
            for dialled in ocpp_entries_of([part]):
                self._add_charger(part.id, dialled, quirks, utc_s=utc_s)
        for name in quirks.keys() - {EVERY_PART}:
            self.units_of(name)
        for unit, parts in served.items():
            self._populate(unit, parts)

    def _add_charger(
        self, name: str, entry: OcppEntry, quirks: Mapping[str, Set[str]], *, utc_s: float
    ) -> None:
        own = {*quirks.get(EVERY_PART, ()), *quirks.get(name, ())}
        charge_point = self.charge_points.setdefault(entry.id, EmulatedChargePoint(own, utc_s=utc_s))
        charge_point.names.append(name)
        charge_point.quirks.update(own)
        device = self.plant.equipment.by_id[name]
        assert isinstance(device, SimulatedCharger)
        connector = EmulatedConnector(entry, device, charge_point.quirks)
        charge_point.connectors[entry.connector] = self._connectors[name] = connector

    @property
    def writes(self) -> int:
        """The number of write requests so far, refused ones included."""
        return self.modbus_writes + sum(each.writes for each in self.charge_points.values())

    def units_of(self, name: str) -> list[ModbusUnit | EmulatedChargePoint]:
        units: list[ModbusUnit | EmulatedChargePoint] = [*self.charge_points.values()]
        units += [unit for by_id in self.units.values() for unit in by_id.values()]
        if found := [unit for unit in units if name in unit.names]:
            return found
        names = [each for unit in units for each in unit.names]
        raise EvengridError(f"no line or device {name[:80]!r} is emulated{suggestion(name, names)}")

    def _instrument(self, part: WiredPart, entry: ModbusEntry, quirks: Set[str]) -> EmulatedInstrument:
        measured = self._wiring.measured_part(part)
        if measured is not part:
            entry = next(iter(modbus_entries_of(measured)), entry.model_copy(update={"at": None}))
        flows = self._wiring.single_phase_flows(measured)
        is_moved = any(each.startswith("phase:") for each in quirks)
        return EmulatedInstrument(
            measured, entry, self.plant.physics, quirks, single_phase=flows, has_three_terminals=is_moved
        )

    def _populate(self, unit: ModbusUnit, parts: list[tuple[WiredPart, ModbusEntry]]) -> None:
        meters = {}
        for part, entry in parts:
            instrument = self._instrument(part, entry, unit.quirks)
            device = None if isinstance(part, SiteLine) else self.plant.equipment.by_id[part.id]
            on_revert = partial(
                self.plant.notify, "fault", f"the revert timer of {name_of(part)} has run out"
            )
            if isinstance(entry, RegisterEntry):
                unit.register_devices.append(
                    EmulatedRegisterDevice(entry, instrument, device, unit.quirks, on_revert=on_revert)
                )
                if entry.settings:
                    self._controls[name_of(part)] = unit.register_devices[-1]
            elif isinstance(entry, SunSpecEntry):
                unit.sunspec_map = unit.sunspec_map or SunSpecMap(
                    entry.word_order, is_odd="odd-map" in unit.quirks, base=entry.base
                )
                if device and isinstance(part, Converter) and not entry.meter:
                    partner = hybrid_partner(part, self._site.devices)
                    if partner and part.role == "battery":
                        continue  # the PV's inverter serves it
                    unit.inverter = EmulatedInverter(
                        device,
                        unit.sunspec_map,
                        instrument,
                        unit.quirks,
                        kvar_sign=-1 if entry.invert_kvar else 1,
                        on_revert=on_revert,
                        battery=self.plant.equipment.by_id[partner.id] if partner else None,
                    )
                    self._controls.setdefault(part.id, unit.inverter)
                else:
                    meters[entry.meter or 1] = instrument
        for number in range(1, max(meters, default=0) + 1):
            assert unit.sunspec_map
            unit.sunspec_map.add_common(model="emulated meter", serial=f"{unit.names[0]} {number}")
            location = unit.sunspec_map.add(213 if "float" in unit.quirks else 203)
            if number in meters:
                unit.meters[location] = meters[number]

    def advance(self, now_s: float) -> None:
        """Runs the plant and the revert timers. Call it before a request, after a write, and in between."""
        plant = self.plant
        plant.advance(now_s)
        asked: dict[str, dict[str, DeviceSetPoint]] = defaultdict(dict)
        for charge_point in self.charge_points.values():
            charge_point.run_timers(now_s)
        for part in self._site.devices:
            if connector := self._connectors.get(part.id):
                asked[part.bus] |= connector.setpoints
            elif control := self._controls.get(part.id):
                control.run_timers(now_s)
                for name, setpoint in control.setpoints.items():
                    asked[part.bus][name] = _as_followed(
                        setpoint, control.quirks, is_limit=part.role in ("pv", "load")
                    )
        if asked != self._asked:
            self._asked = asked
            self._seq += 1
            for bus, devices in asked.items():
                plant.take_setpoint(bus, SetPoint(v=1, run=1, seq=self._seq, devices=devices))
            plant.advance(now_s)


def _as_followed(setpoint: DeviceSetPoint, quirks: Set[str], *, is_limit: bool) -> DeviceSetPoint:
    """Returns the set-point that a device with these quirks really follows."""
    if "no-effect" in quirks:
        return DeviceSetPoint()
    gain = 1 + 0.03 * (("overshoots" in quirks) - ("undershoots" in quirks))
    kvar_gain = -gain if ("reversed-kvar" in quirks) != ("opposite" in quirks) else gain
    gain *= -1 if "opposite" in quirks and not is_limit else 1
    return DeviceSetPoint(
        p_kw=setpoint.p_kw and setpoint.p_kw * gain, q_kvar=setpoint.q_kvar and setpoint.q_kvar * kvar_gain
    )
