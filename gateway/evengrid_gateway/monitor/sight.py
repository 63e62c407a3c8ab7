"""A site at one instant, from its gateways' reports."""

from typing import NamedTuple

from evengrid_broker.protocol.gateways import BusReport, GatewayReport, LineReport
from evengrid_broker.protocol.telemetry import Gap, GatewayState
from evengrid_gateway.bus import inverter_of
from evengrid_gateway.device import blank_reading
from evengrid_gateway.point_map import owner_of
from evengrid_grid.schema.forest import forest_of
from evengrid_grid.schema.site import Site
from evengrid_grid.state import AcState, DeviceReading, State, Unread
from evengrid_grid.tuning import timing_of

FRESH_FOR_POLLS = 2.5
_UNREAD_BUS = BusReport(voltage_pu=None, frequency_hz=None, load_kw=None, load_kvar=None, uplink=None)
_NO_FLOW = LineReport(
    flow_kw=0.0, flow_kvar=0.0, current_a=0.0, loading=0.0, losses_kw=0.0, is_estimated=False
)


class Sight(NamedTuple):
    """The site at one instant. The lists follow its file, with None for what has no reading."""

    buses: list[BusReport]
    lines: list[LineReport | None]
    devices: list[DeviceReading | None]
    gateways: GatewayState


class Reports:
    def __init__(self, site: Site, uplinks: dict[str, str | None]) -> None:
        """`uplinks` has each bus's neighbour towards the supply."""
        self._site = site
        self._fresh_for_s = FRESH_FOR_POLLS * timing_of(site).interval_s
        self._reports: dict[str, tuple[float, GatewayReport]] = {}
        self._reporters = [owner_of(line, uplinks) for line in site.lines]
        """By line: the bus whose uplink it is."""

    def hear(self, now_s: float, gateway: str, report: GatewayReport) -> None:
        self._reports[gateway] = (now_s, report)

    def sight(self, now_s: float) -> Sight:
        site = self._site
        fresh = [report for at_s, report in self._reports.values() if now_s <= at_s + self._fresh_for_s]
        buses = {name: bus for report in fresh for name, bus in report.buses.items()}
        devices = {name: device for report in fresh for name, device in report.devices.items()}
        lines = [
            buses.get(bus, _UNREAD_BUS).uplink if line.closed else _NO_FLOW
            for line, bus in zip(site.lines, self._reporters, strict=True)
        ]
        missing = [gap for report in fresh for gap in report.missing]
        silent = "no gateway reports it"
        missing += [Gap(kind="bus", name=bus.id, reason=silent) for bus in site.buses if bus.id not in buses]
        missing += [
            Gap(kind="line", name=line.name, reason=silent)
            for line, bus in zip(site.lines, self._reporters, strict=True)
            if line.closed and bus not in buses
        ]
        missing += [
            Gap(kind="device", name=each.id, reason=silent) for each in site.devices if each.bus not in buses
        ]
        return Sight(
            buses=[buses.get(bus.id, _UNREAD_BUS) for bus in site.buses],
            lines=lines,
            devices=[devices.get(each.id) for each in site.devices],
            gateways=GatewayState(
                read_only=any(not report.writes for report in fresh),
                missing=missing,
                troubles=[text for report in fresh for text in report.troubles],
                estimated=[
                    line.name
                    for line, each in zip(site.lines, lines, strict=True)
                    if each and each.is_estimated
                ],
                cautions=[text for report in fresh for text in report.cautions],
            ),
        )


def controllable_lines(site: Site) -> list[bool]:
    forest = forest_of(site)
    found = {
        line
        for line, is_controllable in zip(forest.uplink, forest.controllable, strict=True)
        if is_controllable
    }
    return [line in found for line in range(len(site.lines))]


def snapshot_of(site: Site, sight: Sight, t_s: float) -> State:
    lines = [each or _NO_FLOW for each in sight.lines]
    devices = [each or blank_reading(part) for part, each in zip(site.devices, sight.devices, strict=True)]
    members: dict[str, list[DeviceReading]] = {bus.id: [] for bus in site.buses}
    for part, reading in zip(site.devices, devices, strict=True):
        members[part.bus].append(reading)
    inverters = [inverter_of(each) for each in members.values()]
    return State(
        t_s=round(t_s, 6),
        flows_kw=[each.flow_kw for each in lines],
        closed=[line.closed for line in site.lines],
        controllable=controllable_lines(site),
        energised=[True] * len(site.buses),  # a bus without a reading must never be taken for dead
        frequencies_hz=[each.frequency_hz or site.frequency_hz for each in sight.buses],
        loads_kw=[each.load_kw or 0.0 for each in sight.buses],
        supplying=[each is not None for each in inverters],
        setpoints_kw=[each.setpoint_kw if each else 0.0 for each in inverters],
        outputs_kw=[sum([device.p_kw for device in each], 0.0) for each in members.values()],
        min_kw=[each.min_kw if each else 0.0 for each in inverters],
        max_kw=[each.max_kw if each else 0.0 for each in inverters],
        ac=AcState(
            loadings=[each.loading for each in lines],
            flows_kvar=[each.flow_kvar for each in lines],
            currents_a=[each.current_a for each in lines],
            voltages_pu=[each.voltage_pu or 0.0 for each in sight.buses],
            loads_kvar=[each.load_kvar or 0.0 for each in sight.buses],
            devices=devices,
            losses_kw=sum([each.losses_kw for each in lines], 0.0),
            unread=Unread(
                buses=[i for i, each in enumerate(sight.buses) if each.voltage_pu is None],
                loads=[i for i, each in enumerate(sight.buses) if each.load_kw is None],
                lines=[k for k, each in enumerate(sight.lines) if each is None],
                devices=[n for n, each in enumerate(sight.devices) if each is None],
            ),
        ),
    )
