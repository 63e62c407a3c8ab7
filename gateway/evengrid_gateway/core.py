"""One gateway without I/O or a clock. Call `tick` once a poll, when the drivers have had time to answer."""

from collections.abc import Iterator, Mapping, Set
from dataclasses import dataclass
from typing import TypeVar

from evengrid_broker.protocol.gateways import Border, GatewayReport
from evengrid_broker.protocol.messages import Meter, Stamp
from evengrid_broker.protocol.telemetry import Gap, GapKind
from evengrid_gateway.alarms import AlarmLog
from evengrid_gateway.bus import RealBus
from evengrid_gateway.charger import RealCharger, real_device
from evengrid_gateway.config import GatewayConfig
from evengrid_gateway.driver import NOT_READ_YET, Driver, GatewayIo
from evengrid_gateway.estimation import BusSample, Samples, StateEstimate, StateEstimator
from evengrid_gateway.guard.core import Guard
from evengrid_gateway.overrides import Overrides
from evengrid_gateway.pi_model import flow_of, voltage_of
from evengrid_gateway.point_map import point_map_of
from evengrid_gateway.readings import NO_KVA, Asleep, DeviceError, RawReading
from evengrid_grid.notes import listed
from evengrid_plant.roster import Roster

DEBOUNCE_POLLS = 1.5
"""A fault must last this long before it raises an alarm, or an agent is told that its device is gone."""
BORDER_FRESH_FOR_POLLS = 2.5
Key = TypeVar("Key")


@dataclass(frozen=True)
class GatewayOutput:
    """The messages to publish after one tick. `meters` and `borders` go by the bus that sends each."""

    meters: dict[str, Meter]
    borders: dict[str, Border]
    report: GatewayReport


class Gateway:
    """Turns the drivers' latest readings into each bus's meter message and a report for the monitor."""

    def __init__(self, config: GatewayConfig, io: GatewayIo, *, run: int, writes: bool) -> None:
        now_s = self._began_s = io.clock()
        self.config = config
        self._estimator = StateEstimator(config)
        self._meters = {
            branch: Driver(branch.line, point_map, config, io)
            for branch in self._estimator.branches
            if (point_map := point_map_of(branch.line))
        }
        self.devices = [real_device(part, config, io, writes=writes) for part in config.devices]
        self.drivers = [*self._meters.values(), *(each.driver for each in self.devices if each.driver)]
        self.buses = {
            bus.id: RealBus(bus, config, self.devices, self._estimator, now_s) for bus in config.buses
        }
        self._guard = Guard(config, self.buses, self.devices, self._estimator, writes=writes)
        self.alarms = AlarmLog(debounce_s=DEBOUNCE_POLLS * config.poll_s, writes=writes)
        # It is the monitor that tells operators which agents come and go.
        self.roster = Roster(config.bus_ids, heartbeat_s=config.heartbeat_s, notify=lambda kind, text: None)
        self.overrides = Overrides()
        self._strangers = io.central.strangers if io.central else {}
        self._run = run
        self._seq = 0
        self._writes = writes
        self._borders_sent = config.borders_sent
        self._borders: dict[str, tuple[float, Border]] = {}
        self._lost_since_s: dict[str, float] = {}
        self._check_observability()

    def _check_observability(self) -> None:
        """Logs what is only estimated, and what stays unguarded even if every meter and device answers."""
        idle = Border(v=1, flow=flow_of(NO_KVA), voltage=voltage_of([1.0] * 3, step_pu=0.0))
        drivers = {each.part.id: each.driver for each in self.devices if each.driver}
        devices = _placeholders(drivers)
        best = self._estimator.estimate(
            meters=_placeholders(self._meters),
            devices=devices,
            borders=dict.fromkeys(self.config.borders_received, idle),
        )
        if estimated := [each.line.name for each in self._estimator.branches if each in best.estimated]:
            self.alarms.notify("scenario", f"estimated, as they have no meter: {', '.join(estimated)}")
        for bus in self.buses.values():
            if missing := bus.missing_input(best, read=devices):
                effect = "is NOT GUARDED, and all from it on stays at its fallback"
                self.alarms.caution(
                    f"bus {bus.id}", f"{effect}: {missing} has no meter and cannot be estimated"
                )
            for device in bus.devices:
                if device.part.role != "grid" and not device.writer:
                    cause = "is only read" if device.driver else "has no address"
                    effect = "so it cannot be limited, and the other devices must make up for it"
                    self.alarms.caution(device.part.id, f"{cause}, {effect}")

    def take_border(self, now_s: float, sender: str, border: Border) -> None:
        """A border without phases is no reading on an unbalanced site; its sender runs on another file."""
        if (border.flow.phases and border.voltage.phases_pu) or not self.config.is_unbalanced:
            self._borders[sender] = (now_s, border)

    def tick(self, now_s: float) -> GatewayOutput:
        self.roster.expire(now_s)
        waiting = self._update_devices(now_s)
        self._fall_back_where_due(now_s)
        samples = self._samples(now_s)
        estimate = self._estimator.estimate(*samples)
        self._guard.check(now_s, samples, estimate)
        waiting |= self._guard.suspect_buses
        for device in self.devices:
            device.hold_at_fallback(bool(self._guard.faults))
        self._seq += 1
        stamp = Stamp(run=self._run, seq=self._seq)
        t_s = round(now_s - self._began_s, 3)
        meters = {}
        for bus in self.buses.values():
            if not (bus.id in waiting or bus.missing_input(estimate)):
                holder = self.roster.holders.get(bus.id)
                meters[bus.id] = bus.meter(estimate, stamp, t_s, holder=holder, writes=self._writes)
        borders = {
            bus: Border(v=1, flow=ends[bus].flow, voltage=ends[bus].voltage)
            for bus, uplink in self._borders_sent.items()
            if (ends := estimate.ends(self._estimator.branches_at[bus][uplink]))
        }
        return GatewayOutput(meters=meters, borders=borders, report=self._report(now_s, estimate))

    def _update_devices(self, now_s: float) -> set[str]:
        """Returns the buses whose meter message waits for a device that is starting or has just failed."""
        waiting = set()
        for device in self.devices:
            name = device.part.id
            device.override(self.overrides.of(name, now_s))
            device.update(now_s)
            if isinstance(device, RealCharger) and device.kva is not None and not device.has_car:
                self.overrides.end_of(name)
            self.alarms.log_device(device)
            if not (device.driver and (device.is_lost or device.is_starting)):
                self._lost_since_s.pop(name, None)
                continue
            lost_s = now_s - self._lost_since_s.setdefault(name, now_s)
            wait_s = (
                2 * self.config.heartbeat_s if device.is_starting else DEBOUNCE_POLLS * self.config.poll_s
            )
            if lost_s < wait_s:
                waiting.add(device.part.bus)
            elif not device.is_starting:
                device.take_out_of_control()
        return waiting

    def _fall_back_where_due(self, now_s: float) -> None:
        limited = []
        for bus in self.buses.values():
            if now_s >= bus.falls_back_s:
                bus.fall_back()
                # An agent has nothing to refresh for devices that need no limit, so that is no fault.
                if any(each.writer and each.limits.fallback.p_kw is not None for each in bus.devices):
                    limited.append(bus.id)
        if limited:
            go = "go" if self._writes else "would go"
            self.alarms.notify(
                "fault", f"without set-points, devices {go} to their fallback at {listed(limited)}"
            )

    def _samples(self, now_s: float) -> Samples:
        meters = {
            branch: BusSample(each.bus, sample)
            for branch, each in self._meters.items()
            if isinstance(sample := each.latest, RawReading)
        }
        devices = {
            each.part.id: BusSample(each.part.bus, each.latest, each.kva, each.phases_kva)
            for each in self.devices
            if isinstance(each.latest, RawReading) and each.kva is not None
        }
        since_s = now_s - BORDER_FRESH_FOR_POLLS * self.config.poll_s
        borders = {bus: border for bus, (at_s, border) in self._borders.items() if at_s >= since_s}
        return Samples(meters=meters, devices=devices, borders=borders)

    def _report(self, now_s: float, estimate: StateEstimate) -> GatewayReport:
        for branch, driver in self._meters.items():
            self.alarms.log_first_reading(f"the meter of {branch.line.name}", driver, is_meter=True)
            currents_a = driver.latest.currents_a if isinstance(driver.latest, RawReading) else ()
            if not self.config.is_unbalanced and branch.is_plainly_unbalanced(driver.bus, currents_a):
                advice = "name the phases of the loads and devices behind it, or control may overshoot"
                self.alarms.caution(branch.line.name, f"is far from balanced, unlike the file; {advice}")
        for name, phrase in self._strangers.items():
            self.alarms.caution(f"the charger {name}", phrase)
        buses = self.buses.values()
        readings = {name: each for bus in buses for name, each in bus.device_readings(estimate).items()}
        gaps = [
            *self._failed_drivers(known=readings.keys()),
            *(gap for bus in buses for gap in bus.gaps(estimate)),
        ]
        faults = [text for each in self.devices for text in each.faults]
        faults += self._guard.faults
        self.alarms.update(now_s, [gap for gap in gaps if gap.reason != str(NOT_READ_YET)], faults)
        return GatewayReport(
            v=1,
            run=self._run,
            writes=self._writes,
            buses={bus.id: bus.report(estimate) for bus in buses},
            devices=readings,
            missing=gaps,
            troubles=faults,
            cautions=self.alarms.cautions,
            notices=self.alarms.take_notices(),
            overrides=self.overrides.in_force(now_s),
        )

    def _failed_drivers(self, *, known: Set[str]) -> Iterator[Gap]:
        """`known` has the devices whose power is known, as the mains' may be even without its meter."""
        for branch, driver in self._meters.items():
            if isinstance(error := driver.latest, DeviceError):
                yield Gap(kind="meter", name=branch.line.name, reason=str(error))
        for device in self.devices:
            name = device.part.id
            if isinstance(device.latest, DeviceError) and (device.driver or name not in known):
                is_idle = isinstance(device.latest, Asleep) and device.part.role in ("pv", "generator")
                is_fault = bool(device.driver) and not is_idle
                kind: GapKind = "meter" if name in known else "device"
                yield Gap(kind=kind, name=name, reason=str(device.latest), is_fault=is_fault)


def _placeholders(drivers: Mapping[Key, Driver]) -> dict[Key, BusSample]:
    return {key: BusSample(each.bus, idle) for key, each in drivers.items() if (idle := each.placeholder)}
