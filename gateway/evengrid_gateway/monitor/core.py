"""The monitor without I/O or a clock: it joins the gateways' reports into one state and its summary."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from msgspec import UNSET
from msgspec.structs import replace

from evengrid_broker.protocol.gateways import BusReport, GatewayReport, LineReport
from evengrid_broker.protocol.messages import LinePhases
from evengrid_broker.protocol.telemetry import Gap, GatewayState, Phase, Summary
from evengrid_gateway.bus import equivalent_inverter
from evengrid_gateway.device import blank_reading
from evengrid_gateway.monitor.remote import overrides_from
from evengrid_gateway.overrides import Overrides
from evengrid_gateway.point_map import owner_of
from evengrid_grid.assess import assess
from evengrid_grid.conductors import ConductorLimits, PhaseEnds, PhaseFlows
from evengrid_grid.network import Network
from evengrid_grid.state import AcState, DeviceReading, PhaseState, State, Unread
from evengrid_grid.totals import TimeStep, Totals
from evengrid_grid.tuning import timing_of
from evengrid_plant.equipment import Refused
from evengrid_plant.summary import summarise

FRESH_FOR_POLLS = 2.5
_UNREAD_BUS = BusReport(voltage_pu=None, frequency_hz=None, load_kw=None, load_kvar=None, uplink=None)
_NO_FLOW = LineReport(
    flow_kw=0.0, flow_kvar=0.0, current_a=0.0, loading=0.0, losses_kw=0.0, is_estimated=False
)
_ZEROS = (0.0, 0.0, 0.0)


class MonitorSnapshot(NamedTuple):
    state: State
    summary: Summary


class Monitor:
    """Keeps each gateway's latest report. What no fresh report covers is marked as unread, never as 0."""

    def __init__(self, network: Network, uplinks: Mapping[str, str | None]) -> None:
        """`uplinks` has each bus's neighbour towards the mains."""
        self.overrides = Overrides()
        """The outside commands that the gateways are to hold."""
        self._network = network
        self._totals = Totals(network)
        self._conductors = ConductorLimits(network) if network.is_unbalanced else None
        self._fresh_for_s = FRESH_FOR_POLLS * timing_of(network.grid).interval_s
        self._reports: dict[str, tuple[float, GatewayReport]] = {}
        self._reporters = {k: owner_of(line, uplinks) for k, line in enumerate(network.lines) if line.closed}
        """For each closed line, the bus that reports it as its uplink."""
        forest = network.forest
        controllable = {k for bus, k in enumerate(forest.uplink) if forest.controllable[bus]}
        self._controllable = [k in controllable for k in range(len(network.lines))]

    def receive(self, now_s: float, gateway: str, report: GatewayReport) -> None:
        if gateway not in self._reports:  # it may hold commands from before the monitor's restart
            for override in report.overrides:
                self.overrides.take(now_s, override)
        self._reports[gateway] = (now_s, report)
        for name, reading in report.devices.items():
            if reading.charging and not reading.charging.present:
                self.overrides.end_of(name)

    def command(self, now_s: float, kind: str, names: list[str], fields: dict[str, Any]) -> str:
        """Takes an outside command, and says what now holds. Raises `EvengridError` to refuse it."""
        overrides = overrides_from(self._network, kind, names, fields)
        first = overrides[0]
        report = next((each for each in self._fresh(now_s) if first.device in each.devices), None)
        if not report:
            raise Refused(f"{first.device} has no reading, so it cannot be held to that")
        if not report.writes:
            raise Refused("the gateway only reads, so nothing would follow; start it with --write")
        charging = report.devices[first.device].charging
        if charging and not charging.present:
            raise Refused(f"no car is at {first.device}")
        for override in overrides:
            self.overrides.take(now_s, override)
        titles = " and ".join(each.title for each in overrides)
        if charging:
            return f"{titles}, until its car leaves"
        return f"{titles} for {first.left_s:g} s, after which the site's file holds again"

    def _fresh(self, now_s: float) -> list[GatewayReport]:
        return [report for at_s, report in self._reports.values() if now_s <= at_s + self._fresh_for_s]

    def snapshot(self, now_s: float, t_s: float, phase: Phase) -> MonitorSnapshot:
        """Returns the site at the run's time `t_s`, and adds the time since the last call to the totals."""
        network = self._network
        fresh = self._fresh(now_s)
        # A gateway that runs on an earlier, balanced file would hide the worst phase.
        reported = {
            name: bus
            for report in fresh
            for name, bus in report.buses.items()
            if bus.phases or not self._conductors
        }
        buses = [reported.get(bus, _UNREAD_BUS) for bus in network.bus_ids]
        lines = [
            reported.get(self._reporters[k], _UNREAD_BUS).uplink if line.closed else _NO_FLOW
            for k, line in enumerate(network.lines)
        ]
        readings = {name: device for report in fresh for name, device in report.devices.items()}
        state = self._state_of(t_s, buses, lines, [readings.get(part.id) for part in network.devices])
        # `assess` takes the frequency at the buses that supply. Here it is known wherever it was read.
        with_frequency = replace(state, supplying=[bool(bus.frequency_hz) for bus in buses])
        found = dataclasses.replace(assess(network, with_frequency), state=state)
        if phase != "waiting":
            self._totals.add(TimeStep.of(found), t_s - self._totals.t_s)
        gateways = GatewayState(
            read_only=any(not report.writes for report in fresh),
            missing=[*(gap for report in fresh for gap in report.missing), *self._unreported(reported)],
            troubles=[text for report in fresh for text in report.troubles],
            estimated=[network.line_names[k] for k, each in enumerate(lines) if each and each.is_estimated],
            cautions=[text for report in fresh for text in report.cautions],
            overrides=[each for report in fresh for each in report.overrides],
        )
        summary = summarise(found, self._totals, phase=phase)
        assert summary.ac
        return MonitorSnapshot(state, replace(summary, ac=replace(summary.ac, gateways=gateways)))

    def _unreported(self, reported: Mapping[str, BusReport]) -> list[Gap]:
        """Returns a gap for each bus, line and device whose gateway is silent."""
        network = self._network
        reason = "no gateway reports it"
        lines = [network.line_names[k] for k, bus in self._reporters.items() if bus not in reported]
        devices = [part.id for part in network.devices if part.bus not in reported]
        return [
            *(Gap(kind="bus", name=name, reason=reason) for name in network.bus_ids if name not in reported),
            *(Gap(kind="line", name=name, reason=reason) for name in lines),
            *(Gap(kind="device", name=name, reason=reason) for name in devices),
        ]

    def _state_of(
        self,
        t_s: float,
        buses: list[BusReport],
        line_reports: list[LineReport | None],
        readings: list[DeviceReading | None],
    ) -> State:
        """Each list follows the site's file, with None for what has no reading."""
        network = self._network
        lines = [each or _NO_FLOW for each in line_reports]
        devices = [each or blank_reading(part) for part, each in zip(network.devices, readings, strict=True)]
        devices_by_bus: list[list[DeviceReading]] = [[] for _ in buses]
        for bus, reading in zip(network.device_buses, devices, strict=True):
            devices_by_bus[bus].append(reading)
        inverters = [equivalent_inverter(each) for each in devices_by_bus]
        return State(
            t_s=round(t_s, 6),
            flows_kw=[each.flow_kw for each in lines],
            closed=[line.closed for line in network.lines],
            controllable=self._controllable,
            energised=[True] * len(buses),  # a bus without a reading must never be taken for dark
            frequencies_hz=[each.frequency_hz or network.frequency_hz for each in buses],
            loads_kw=[each.load_kw or 0.0 for each in buses],
            supplying=[each is not None for each in inverters],
            setpoints_kw=[each.setpoint_kw if each else 0.0 for each in inverters],
            outputs_kw=[sum([device.p_kw for device in each], 0.0) for each in devices_by_bus],
            min_kw=[each.min_kw if each else 0.0 for each in inverters],
            max_kw=[each.max_kw if each else 0.0 for each in inverters],
            ac=AcState(
                loadings=[each.loading for each in lines],
                flows_kvar=[each.flow_kvar for each in lines],
                currents_a=[each.current_a for each in lines],
                voltages_pu=[each.voltage_pu or 0.0 for each in buses],
                loads_kvar=[each.load_kvar or 0.0 for each in buses],
                devices=devices,
                losses_kw=sum([each.losses_kw for each in lines], 0.0),
                unread=Unread(
                    buses=[i for i, each in enumerate(buses) if each.voltage_pu is None],
                    loads=[i for i, each in enumerate(buses) if each.load_kw is None],
                    lines=[k for k, each in enumerate(line_reports) if each is None],
                    devices=[n for n, each in enumerate(readings) if each is None],
                ),
                phases=_phase_state(self._conductors, buses, lines) if self._conductors else UNSET,
            ),
        )


def _phase_state(conductors: ConductorLimits, buses: list[BusReport], lines: list[LineReport]) -> PhaseState:
    """What has no reading gets zeros, which the state's `unread` marks."""

    def by_bus(key: str) -> Any:
        return np.array([getattr(each.phases, key, None) or _ZEROS for each in buses])

    from_end = _phase_ends([each.phases.from_end if each.phases else None for each in lines])
    to_end = _phase_ends([each.phases.to_end if each.phases else None for each in lines])
    flows = PhaseFlows(
        from_end=from_end,
        to_end=to_end,
        voltage_pu=by_bus("voltages_pu"),
        loadings=conductors.loadings(from_end, to_end),
    )
    return conductors.phase_state(flows, by_bus("loads_kw") + 1j * by_bus("loads_kvar"))


def _phase_ends(ends: list[LinePhases | None]) -> PhaseEnds:
    def by_line(key: str) -> Any:
        return np.array([getattr(each, key, _ZEROS) for each in ends]).reshape(-1, 3)

    return PhaseEnds(
        power_kva=by_line("p_kw") + 1j * by_line("q_kvar"),
        current_a=by_line("currents_a"),
        neutral_a=np.array([(each.neutral_a or 0.0) if each else 0.0 for each in ends]),
    )
