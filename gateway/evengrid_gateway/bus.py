"""One bus behind a gateway: its agent's meter message, its set-points, and its fallback."""

import math

from msgspec import UNSET
from msgspec.structs import replace

from evengrid_broker.protocol.gateways import BusReport, Voltage
from evengrid_broker.protocol.messages import AcReading, Inverter, Meter, SetPoint, Stamp
from evengrid_broker.protocol.real_devices import Provenance
from evengrid_gateway.config import GatewayBus, GatewayConfig
from evengrid_gateway.device import RealDevice, blank_reading
from evengrid_gateway.estimation import StateEstimate, StateEstimator
from evengrid_grid.devices.parts import Mains
from evengrid_grid.state import FREE, DeviceReading
from evengrid_plant.devices.mains import BEYOND_ITS_LINES, LEAST_RANGE_KW

# As shares of its largest line's capacity.
UNBALANCED_BEYOND = 0.05
ROUNDING_WITHIN = 0.001
UNBALANCED_FOR = 5
"""In polls."""


class RealBus:
    def __init__(
        self,
        own: GatewayBus,
        config: GatewayConfig,
        devices: list[RealDevice],
        estimator: StateEstimator,
        now_s: float,
    ) -> None:
        self.own = own
        self.devices = devices
        self.falls_back_s = now_s + config.fallback_after_s
        self.is_doubted = False
        """Its readings have not added up for a while. To steer by a reversed meter would do harm."""
        self._unbalanced_since_s = math.inf
        self._config = config
        self._estimator = estimator
        self._branches = estimator.touching[own.id]
        self.uplink = self._branches[own.uplink] if own.uplink else None
        self._largest_kva = max((each.capacity_kva for each in self._branches.values()), default=0.0)
        self._mains = next((each for each in devices if isinstance(each.part, Mains)), None)
        lines = [line for line in config.lines if own.id in (line.from_bus, line.to_bus)]
        self._closed = {
            line.to_bus if line.from_bus == own.id else line.from_bus: line.closed for line in lines
        }
        self._newest: Stamp | None = None
        self._is_outdated = False
        self._takes_setpoints = False
        """Not before its first reading, since they then rest on an earlier gateway's, nor after `leave`."""

    def take(self, now_s: float, message: SetPoint) -> str | None:
        """Returns the reason if it is dropped."""
        stamp = Stamp(run=message.run, seq=message.seq)
        if message.devices is None or message.devices.keys() - {each.part.id for each in self.devices}:
            return "not this bus's devices"
        if not self._takes_setpoints:
            return None
        self._is_outdated = bool(self._newest and stamp <= self._newest)
        if self._is_outdated:
            return "replayed"
        self._newest = stamp
        self.falls_back_s = now_s + self._config.fallback_after_s
        for device in self.devices:
            device.ask(message.devices.get(device.part.id, FREE))
        return None

    def fall_back(self) -> None:
        self.falls_back_s = math.inf
        for device in self.devices:
            device.fall_back()

    def leave(self) -> None:
        self._takes_setpoints = False
        self.fall_back()

    def lack(self, estimate: StateEstimate) -> str | None:
        """What its agent cannot do without, and has no reading of."""
        own = self.own
        mains = self._mains.part if self._mains else None
        if self.uplink and not estimate.ends(self.uplink):
            return f"line {self.uplink.line.name}"
        if own.id not in estimate.voltages:
            return "its voltage"
        has_limit = isinstance(mains, Mains) and (mains.max_import_kw, mains.max_export_kw) != (None, None)
        return mains.id if mains and has_limit and self._mains_kva(estimate) is None else None

    def _mains_kva(self, estimate: StateEstimate) -> complex | None:
        """Without a meter, it is what the rest of a bus without a load leaves."""
        if self._mains and self._mains.kva is not None:
            return self._mains.kva
        others = [each.kva for each in self.devices if each is not self._mains]
        taken_kva = self._estimator.taken_kva(estimate, self.own)
        if taken_kva is None or None in others or self.own.load != "none":
            return None
        return taken_kva - sum(filter(None, others))

    def readings(self, estimate: StateEstimate) -> dict[str, DeviceReading]:
        """Of the devices that have one."""
        found = {each.part.id: each.reading() for each in self.devices if each is not self._mains}
        if self._mains and (kva := self._mains_kva(estimate)) is not None:
            found[self._mains.part.id] = self._mains_reading(kva)
        return {name: reading for name, reading in found.items() if reading}

    def _mains_reading(self, kva: complex) -> DeviceReading:
        part = self._mains.part if self._mains else None
        assert isinstance(part, Mains)
        lines_kva = sum(each.capacity_kva for each in self._branches.values())
        unlimited_kw = max(BEYOND_ITS_LINES * lines_kva, LEAST_RANGE_KW)
        return replace(
            blank_reading(part),
            online=True,
            forming=True,
            p_kw=kva.real,
            q_kvar=kva.imag,
            setpoint_kw=kva.real,
            min_kw=0.0 - (unlimited_kw if part.max_export_kw is None else part.max_export_kw),
            max_kw=unlimited_kw if part.max_import_kw is None else part.max_import_kw,
        )

    def load_kva(self, estimate: StateEstimate) -> complex | None:
        if self._mains and self._mains.kva is None and self._mains_kva(estimate) is not None:
            return 0j
        left_kva = self._estimator.left_over_kva(estimate, self.own)
        is_rounding = left_kva is not None and abs(left_kva) < ROUNDING_WITHIN * self._largest_kva
        return 0j if is_rounding and self.own.load == "none" else left_kva

    def check_sums(self, now_s: float, estimate: StateEstimate) -> None:
        if not self._is_unbalanced(estimate):
            self._unbalanced_since_s = math.inf
        elif self._unbalanced_since_s == math.inf:
            self._unbalanced_since_s = now_s
        self.is_doubted = now_s >= self._unbalanced_since_s + UNBALANCED_FOR * self._config.poll_s

    def _is_unbalanced(self, estimate: StateEstimate) -> bool:
        """Its readings give it a load that its file does not know. A meter may have the wrong sign."""
        load_kva = self.load_kva(estimate)
        most_kw = UNBALANCED_BEYOND * self._largest_kva or math.inf
        if load_kva is None or self.own.load == "either way":
            return False
        return abs(load_kva) > most_kw if self.own.load == "none" else load_kva.real < -most_kw

    def _worst_pu(self, voltage: Voltage) -> float:
        low_pu, high_pu = self.own.voltage_band_pu
        return voltage.high_pu if high_pu - voltage.high_pu <= voltage.low_pu - low_pu else voltage.low_pu

    def report(self, estimate: StateEstimate, frequency_hz: float | None) -> BusReport:
        voltage = estimate.voltages.get(self.own.id)
        load_kva = self.load_kva(estimate)
        branch = self.uplink
        ends = estimate.ends(branch) if branch else None
        return BusReport(
            voltage_pu=self._worst_pu(voltage) if voltage else None,
            frequency_hz=frequency_hz,
            load_kw=None if load_kva is None else load_kva.real,
            load_kvar=None if load_kva is None else load_kva.imag,
            uplink=branch.report(ends, is_estimated=branch in estimate.estimated)
            if branch and ends
            else None,
        )

    def meter(self, estimate: StateEstimate, heading: Meter, *, writes: bool) -> Meter:
        """`heading` has what is not a reading. The bus must lack nothing."""
        self._takes_setpoints = True
        own = self.own
        voltage = estimate.voltages[own.id]
        ends = {
            name: found[own.id] for name, each in self._branches.items() if (found := estimate.ends(each))
        }
        unknown = dict.fromkeys(self._closed, 0.0)
        devices = {each.part.id: each.reading_for_agent() for each in self.devices}
        unread = [each.part.id for each in self.devices if each.kva is None]
        if self._mains:
            mains_kva = self._mains_kva(estimate)
            devices[self._mains.part.id] = self._mains_reading(mains_kva or 0j)
            unread = [name for name in unread if name != self._mains.part.id or mains_kva is None]
        load_kva = self.load_kva(estimate) or 0j
        ac = AcReading(
            voltage_pu=self._worst_pu(voltage),
            load_kvar=load_kva.imag,
            flows_kvar=unknown | {name: end.flow.q_kvar for name, end in ends.items()},
            currents_a=unknown
            | {name: self._branches[name].current_a(own.id, end) for name, end in ends.items()},
            devices=devices,
            holds_voltage=own.uplink is None,
            gateway=Provenance(
                writes=writes,
                step_pu=voltage.step_pu,
                step_a=ends[own.uplink].flow.step_a if own.uplink else 0.0,
                unread_lines=tuple(name for name in self._branches if name not in ends),
                unread_devices=tuple(unread),
            ),
        )
        return replace(
            heading,
            load_kw=load_kva.real,
            output_kw=sum([each.p_kw for each in devices.values()], 0.0),
            flows_kw=unknown | {name: end.flow.p_kw for name, end in ends.items()},
            closed=self._closed,
            inverter=inverter_of(list(devices.values())),
            newest_setpoint=self._newest if self._newest and self._is_outdated else UNSET,
            ac=ac,
        )


def inverter_of(devices: list[DeviceReading]) -> Inverter | None:
    """All that are on, as one."""
    running = [each for each in devices if each.online]
    if not running:
        return None
    return Inverter(
        setpoint_kw=sum(each.setpoint_kw for each in running),
        min_kw=sum(each.min_kw for each in running),
        max_kw=sum(each.max_kw for each in running),
        droop_kw_per_hz=0.0,
        wish_kw=sum(each.wish_kw for each in running),
        balancing=any(each.kind == "grid" for each in running),
    )
