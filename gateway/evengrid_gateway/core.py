"""A gateway without I/O or a clock. Call `tick` once a poll, when the stations have had time to answer."""

import statistics
from dataclasses import dataclass

from evengrid_broker.protocol.gateways import Border, EndFlow, GatewayReport, Voltage
from evengrid_broker.protocol.messages import Meter
from evengrid_gateway import findings
from evengrid_gateway.alarms import AlarmLog
from evengrid_gateway.bus import RealBus
from evengrid_gateway.config import GatewayConfig
from evengrid_gateway.driver import NOT_YET
from evengrid_gateway.estimation import StateEstimate
from evengrid_gateway.field import Field, GatewayIo
from evengrid_gateway.readings import RawReading
from evengrid_grid.notes import listed
from evengrid_plant.roster import Roster

# In polls.
GLITCH = 1.5
"""A bus waits this long for a device that fails, before its agent is told that the device is gone."""
BORDER_FRESH_FOR = 2.5


@dataclass(frozen=True)
class GatewayOutput:
    meters: dict[str, Meter]
    borders: dict[str, Border]
    """By the bus that sends each."""
    report: GatewayReport


class Gateway:
    def __init__(self, config: GatewayConfig, io: GatewayIo, *, run: int, writes: bool) -> None:
        now_s = self._began_s = io.clock()
        self.config = config
        self.field = field = Field(config, io, writes=writes)
        self.alarms = AlarmLog(lasting_s=GLITCH * config.poll_s, writes=writes)
        self.buses = {
            own.id: RealBus(
                own,
                config,
                [each for each in field.devices if each.part.bus == own.id],
                field.estimator,
                now_s,
            )
            for own in config.buses
        }
        # The monitor tells operators of the agents.
        self.roster = Roster(config.bus_ids, heartbeat_s=config.heartbeat_s, notify=lambda kind, text: None)
        self._run = run
        self._seq = 0
        self._writes = writes
        self._borders_sent = config.borders_sent
        self._borders_heard = config.borders_received
        self._borders: dict[str, tuple[float, Border]] = {}
        self._lost_since_s: dict[str, float] = {}
        self._tell_of_the_unmetered()

    def _tell_of_the_unmetered(self) -> None:
        estimate = self.field.best_picture()
        level = Border(v=1, flow=EndFlow(p_kw=0.0, q_kvar=0.0), voltage=Voltage(low_pu=1.0, high_pu=1.0))
        self._complete(estimate, dict.fromkeys(self._borders_heard, level))
        if estimated := [
            each.line.name for each in self.field.estimator.branches if each in estimate.estimated
        ]:
            self.alarms.notify("scenario", f"estimated, as they have no meter: {', '.join(estimated)}")
        for name, text in findings.unguarded(list(self.buses.values()), estimate):
            self.alarms.caution(name, [text])

    def take_border(self, now_s: float, sender: str, border: Border) -> None:
        self._borders[sender] = (now_s, border)

    def _complete(self, estimate: StateEstimate, borders: dict[str, Border]) -> None:
        estimator = self.field.estimator
        for sender, border in borders.items():
            estimate.flows[estimator.touching[sender][self._borders_heard[sender]]][sender] = border.flow
            estimate.voltages[sender] = border.voltage
        estimator.complete(estimate)

    def tick(self, now_s: float) -> GatewayOutput:
        field = self.field
        self.roster.expire(now_s)
        waiting = self._look_at_devices(now_s)
        self._fall_back_where_due(now_s)
        metered = {
            line: sample
            for line, each in field.meters.items()
            if isinstance(sample := each.latest, RawReading)
        }
        delivered = {
            each.part.id: (each.latest, each.kva)
            for each in field.devices
            if isinstance(each.latest, RawReading) and each.kva is not None
        }
        estimate = field.estimate(metered, delivered)
        since_s = now_s - BORDER_FRESH_FOR * self.config.poll_s
        self._complete(
            estimate, {bus: border for bus, (at_s, border) in self._borders.items() if at_s >= since_s}
        )
        samples = [*metered.values(), *(sample for sample, _ in delivered.values())]
        frequencies_hz = [each.frequency_hz for each in samples if each.frequency_hz]
        frequency_hz = statistics.median(frequencies_hz) if frequencies_hz else None
        for bus in self.buses.values():
            bus.check_sums(now_s, estimate)
        sighted = [
            bus
            for name, bus in self.buses.items()
            if not (name in waiting or bus.is_doubted or bus.lack(estimate))
        ]
        self._seq += 1
        return GatewayOutput(
            meters={bus.own.id: self._meter(now_s, bus, estimate, frequency_hz) for bus in sighted},
            borders=self._borders_of(estimate),
            report=self._report(now_s, estimate, frequency_hz),
        )

    def _look_at_devices(self, now_s: float) -> set[str]:
        """Returns the buses whose agents are better told nothing this time."""
        waiting = set()
        for device in self.field.devices:
            name = device.part.id
            device.look(now_s)
            self.alarms.tell_of(device)
            is_unmet = device.latest is NOT_YET or (
                device.writer and device.kva is not None and device.writer.control_points is None
            )
            if not (device.driver and (device.is_lost or is_unmet)):
                self._lost_since_s.pop(name, None)
                continue
            lost_s = now_s - self._lost_since_s.setdefault(name, now_s)
            if lost_s < (self.config.heartbeat_s * 2 if is_unmet else GLITCH * self.config.poll_s):
                waiting.add(device.part.bus)
            elif not is_unmet:
                device.give_up()
        return waiting

    def _fall_back_where_due(self, now_s: float) -> None:
        due = [bus for bus in self.buses.values() if now_s >= bus.falls_back_s]
        for bus in due:
            bus.fall_back()
        # An agent has nothing to refresh for devices that need no limit.
        limited = [
            bus
            for bus in due
            if any(each.writer and each.limits.fallback.p_kw is not None for each in bus.devices)
        ]
        if limited:
            go = "go" if self._writes else "would go"
            names = listed([bus.own.id for bus in limited])
            self.alarms.notify("fault", f"without set-points, devices {go} to their fallback at {names}")

    def _meter(
        self, now_s: float, bus: RealBus, estimate: StateEstimate, frequency_hz: float | None
    ) -> Meter:
        heading = Meter(
            v=1,
            run=self._run,
            seq=self._seq,
            t_s=round(now_s - self._began_s, 3),
            energised=True,
            frequency_hz=frequency_hz or self.config.frequency_hz,
            load_kw=0.0,
            output_kw=0.0,
            flows_kw={},
            closed={},
            holder=self.roster.holders.get(bus.own.id),
        )
        return bus.meter(estimate, heading, writes=self._writes)

    def _borders_of(self, estimate: StateEstimate) -> dict[str, Border]:
        touching = self.field.estimator.touching
        found = {bus: estimate.ends(touching[bus][uplink]) for bus, uplink in self._borders_sent.items()}
        return {
            bus: Border(v=1, flow=ends[bus].flow, voltage=ends[bus].voltage)
            for bus, ends in found.items()
            if ends
        }

    def _report(self, now_s: float, estimate: StateEstimate, frequency_hz: float | None) -> GatewayReport:
        alarms = self.alarms
        for branch, driver in self.field.meters.items():
            alarms.meet(f"the meter of {branch.line.name}", driver, is_meter=True)
        devices = {name: each for bus in self.buses.values() for name, each in bus.readings(estimate).items()}
        buses = list(self.buses.values())
        gaps = [*findings.failed_sources(self.field, read=set(devices)), *findings.unknowns(buses, estimate)]
        troubles = [*(text for each in self.field.devices for text in each.troubles), *findings.doubts(buses)]
        alarms.follow(now_s, findings.faults_of(gaps, troubles))
        notices = alarms.notices
        alarms.notices = []
        return GatewayReport(
            v=1,
            run=self._run,
            writes=self._writes,
            buses={name: bus.report(estimate, frequency_hz) for name, bus in self.buses.items()},
            devices=devices,
            missing=gaps,
            troubles=troubles,
            cautions=alarms.cautions,
            notices=notices,
        )
