"""All that the law knows of its own bus: the voltage, the line to its parent, and the devices."""

import math

from evengrid_agents.config import AgentConfig
from evengrid_agents.laws.newton.device import ControlledDevice
from evengrid_agents.laws.newton.measurement import LimitMonitor, MeasurementFilter, Tolerances
from evengrid_broker.protocol.messages import AcReading, Meter
from evengrid_broker.protocol.newton import CONTROLLING, NORMAL
from evengrid_grid.newton.problem import (
    LOADING_MARGIN,
    POWER_MARGIN,
    VOLTAGE_MARGIN_PU,
    Branch,
    BusParameters,
    LineMetering,
    LineParameters,
    branch_of,
)
from evengrid_grid.numeric import Span
from evengrid_grid.state import FREE

LOADING_TOLERANCES = Tolerances(margin=LOADING_MARGIN, notable=2e-4, severe=0.005)
VOLTAGE_TOLERANCES = Tolerances(margin=VOLTAGE_MARGIN_PU, notable=2e-5, severe=0.001)
POWER_RESOLUTION = 3e-4
"""The resolution of a real power meter as a share of its reading: 16 bits, at the worst scale factor."""


class Uplink:
    """The line to the parent, as this end's meter shows it."""

    def __init__(self, config: AgentConfig, neighbour: str, meter: Meter, ac: AcReading) -> None:
        assert config.site
        self.neighbour = neighbour
        self.line: LineParameters = config.site.lines[neighbour]
        self.rated_a = config.site.ratings_a[neighbour]
        self.limit = min(config.limit or 1.0, 1.0)
        self._voltage_kv = config.site.voltage_kv
        self.export_kw = MeasurementFilter(meter.flows_kw[neighbour])
        self.export_kvar = MeasurementFilter(ac.flows_kvar[neighbour])
        measured = MeasurementFilter(self._loading(meter, ac))
        self.loading = LimitMonitor(measured, Span(-math.inf, self.limit), LOADING_TOLERANCES)
        self._take_resolution(ac)

    def read(self, meter: Meter, ac: AcReading) -> None:
        self.export_kw.read(meter.flows_kw[self.neighbour])
        self.export_kvar.read(ac.flows_kvar[self.neighbour])
        self._take_resolution(ac)
        self.loading.measured.read(self._loading(meter, ac))

    def _take_resolution(self, ac: AcReading) -> None:
        self.loading.measured.resolution = ac.gateway.step_a / self.rated_a if ac.gateway else 0.0

    def _loading(self, meter: Meter, ac: AcReading) -> float:
        """The loading: the metered current, plus any excess at the far end that the line's data implies."""
        line = self.line
        phase_v = 1000 * self._voltage_kv * max(ac.voltage_pu, 0.1) / math.sqrt(3)
        conjugate_kva = complex(meter.flows_kw[self.neighbour], -ac.flows_kvar[self.neighbour])
        near_a = 1000 * conjugate_kva / (3 * phase_v)
        half_siemens = complex(line.g_siemens, line.b_siemens) / 2
        through_a = near_a - half_siemens * phase_v
        far_a = through_a - half_siemens * (phase_v - complex(line.r_ohm, line.x_ohm) * through_a)
        more = abs(far_a) / line.far_rated_a - abs(near_a) / self.rated_a
        return ac.currents_a[self.neighbour] / self.rated_a + max(more, 0.0)


class OwnBus:
    """The bus's filtered readings, the monitors of its limits, and its controlled devices."""

    def __init__(self, config: AgentConfig, meter: Meter, ac: AcReading) -> None:
        assert config.site
        self.config = config
        self.site = site = config.site
        self.band_pu = Span(low=site.lowest_pu, high=site.highest_pu)
        self.voltage = LimitMonitor(MeasurementFilter(ac.voltage_pu), self.band_pu, VOLTAGE_TOLERANCES)
        self.uplink: Uplink | None = None
        self.devices = {
            name: ControlledDevice(site.devices[name], each, config) for name, each in ac.devices.items()
        }
        self.slack: str | None = None
        """The device that holds the island's voltage, if it is at this bus."""
        self.mains: LimitMonitor | None = None
        """The monitor of the mains' power, if the mains is the slack device."""
        self.misses_forming_device = False
        self._meter = meter
        self._take_provenance(ac)
        self._find_slack(ac)

    def read(self, now_s: float, meter: Meter, ac: AcReading) -> None:
        if meter is not self._meter:
            self._meter = meter
            self._take_provenance(ac)
            self.voltage.measured.read(ac.voltage_pu)
            if self.uplink:
                self.uplink.read(meter, ac)
            for name, reading in ac.devices.items():
                self.devices[name].read(now_s, reading)
            self._find_slack(ac)
        for device in self.devices.values():
            device.estimate(now_s)

    def _take_provenance(self, ac: AcReading) -> None:
        if ac.gateway:
            self.voltage.measured.resolution = ac.gateway.step_pu
            for device in self.devices.values():
                device.is_obeyed = ac.gateway.writes

    @property
    def parent(self) -> str | None:
        """The neighbour towards the root. While the bus is cut off, it is the last one that led there."""
        return self.uplink.neighbour if self.uplink else None

    def set_parent(self, parent: str | None) -> None:
        meter = self._meter
        if parent != self.parent:
            self.uplink = Uplink(self.config, parent, meter, meter.ac) if parent and meter.ac else None

    def apply_guard_band(self, unheard: list[str]) -> None:
        """Keep the voltage where all that is behind the lines to these neighbours is safe at its fallback."""
        lines = [self.site.lines[name] for name in unheard]
        self.misses_forming_device = any(each.leads_to_former for each in lines)
        self.voltage.limits = Span(
            low=max([self.band_pu.low, *(each.lowest_pu for each in lines)]),
            high=min([self.band_pu.high, *(each.highest_pu for each in lines)]),
        )

    def _find_slack(self, ac: AcReading) -> None:
        forming = [name for name, each in ac.devices.items() if each.forming and ac.holds_voltage]
        self.slack = max(forming, key=lambda name: self.site.devices[name].rated_kva, default=None)
        if not self.slack or ac.devices[self.slack].role != "grid":
            self.mains = None
            return
        mains = self.devices[self.slack]
        limits_kw = Span(low=mains.reading.min_kw, high=mains.reading.max_kw)
        sizes_kva = [each.size_kva for name, each in self.devices.items() if name != self.slack]
        # The bus's lines, or else its other devices, give the order of magnitude.
        size_kw = sum(self.config.capacities_kw.values()) or max(sizes_kva, default=mains.size_kva)
        tolerances = Tolerances(margin=POWER_MARGIN * size_kw, notable=2e-4 * size_kw, severe=0.01 * size_kw)
        self.mains = self.mains or LimitMonitor(mains.measured, limits_kw, tolerances)
        self.mains.limits = limits_kw
        if ac.gateway:
            self.mains.measured.resolution = POWER_RESOLUTION * abs(mains.reading.p_kw)

    @property
    def monitors(self) -> list[LimitMonitor]:
        if self.uplink:
            return [self.voltage, self.uplink.loading]
        return [self.mains] if self.mains else []

    @property
    def alarm(self) -> int:
        is_controlling = any(each.setpoint != FREE for each in self.devices.values())
        return max([CONTROLLING if is_controlling else NORMAL, *(each.alarm for each in self.monitors)])

    def is_stale(self, now_s: float) -> bool:
        """Whether the meter has yet to show the effect of the last dispatch."""
        if any(each.is_stale(now_s) for each in self.devices.values()):
            return True
        return any(each.is_stale for each in self.monitors)

    def branch(self, *, is_controllable: bool) -> Branch:
        uplink = self.uplink
        site = self.site
        assert uplink
        data = BusParameters(
            voltage_kv=site.voltage_kv,
            shunt_kw=site.shunt_kw,
            shunt_kvar=site.shunt_kvar,
            rated_a=uplink.rated_a,
            is_controllable=is_controllable,
        )
        flow = LineMetering(
            export_kw=uplink.export_kw.value,
            export_kvar=uplink.export_kvar.value,
            loading=uplink.loading.measured.value,
            voltage_pu=self.voltage.measured.value,
        )
        limits_pu = self.voltage.limits
        margin_pu = min(self.voltage.margin, max(limits_pu.high - limits_pu.low, 0.0) / 4)
        aim_pu = Span(low=limits_pu.low + margin_pu, high=limits_pu.high - margin_pu)
        return branch_of(data, uplink.line, flow, band_pu=aim_pu, loading_margin=uplink.loading.margin)
