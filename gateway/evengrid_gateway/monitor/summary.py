"""The operators' summary of real devices, and its totals. What has no reading is left out, never 0."""

from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from evengrid_broker.protocol.telemetry import AcSummary, Phase, Summary
from evengrid_gateway.monitor.sight import Sight, controllable_lines
from evengrid_grid.limits import OVERLOAD, excess_pu, is_beyond
from evengrid_grid.schema.site import Site
from evengrid_grid.state import AcTotals, BusVoltage
from evengrid_plant.record import Record


class _Worst(NamedTuple):
    loading: float | None
    line: str | None


class Summariser:
    def __init__(self, site: Site) -> None:
        self._site = site
        self._controllable = controllable_lines(site)
        self._bands_pu = dict(zip((bus.id for bus in site.buses), site.bands_pu, strict=True))
        self._record = Record([line.name for line in site.lines])
        self._totals = AcTotals()

    def state(self, sight: Sight, t_s: float, phase: Phase) -> Summary:
        """The totals count the time since the last call."""
        site = self._site
        ac = self._ac_state(sight)
        offsets_hz = [each.frequency_hz - site.frequency_hz for each in sight.buses if each.frequency_hz]
        offset_hz = max(offsets_hz, key=abs, default=None)
        highest = self._worst(sight, controllable=None)
        if phase != "waiting":
            self._count(
                sight, ac, t_s, is_overloaded=(highest.loading or 0.0) > OVERLOAD, offset_hz=offset_hz or 0.0
            )
        worst = self._worst(sight, controllable=True)
        other = self._worst(sight, controllable=False)
        setpoints_kw: dict[str, float] = {}
        for part, reading in zip(site.devices, sight.devices, strict=True):
            if reading:
                setpoints_kw[part.bus] = setpoints_kw.get(part.bus, 0.0) + reading.setpoint_kw
        record = self._record
        return Summary(
            t_s=round(t_s, 6),
            worst_loading=worst.loading,
            worst_line=worst.line,
            frequency_hz=None if offset_hz is None else site.frequency_hz + offset_hz,
            worst_uncontrollable_loading=other.loading,
            worst_uncontrollable_line=other.line,
            peak_loading=record.peak_loading,
            overloaded_s=round(record.overloaded_s, 6),
            setpoints_kw=setpoints_kw,
            dark=[],
            lost_synchronism=[],
            peak_uncontrollable_loading=record.peak_uncontrollable_loading,
            uncontrollable_overloaded_s=round(record.uncontrollable_overloaded_s, 6),
            phase=phase,
            agents=len(site.buses),
            max_loading=highest.loading,
            max_line=highest.line,
            peak=record.peak,
            ac=replace(ac, totals=self._totals),
        )

    def _worst(self, sight: Sight, *, controllable: bool | None) -> _Worst:
        """While a line has no reading, the highest loading is not known. An overload is told even so."""
        lines = zip(self._site.lines, sight.lines, self._controllable, strict=True)
        among = [(line, each) for line, each, kind in lines if line.closed and controllable in (None, kind)]
        known = [_Worst(loading=each.loading, line=line.name) for line, each in among if each]
        worst = max(known, key=lambda each: each.loading or 0.0, default=_Worst(loading=0.0, line=None))
        is_told = len(known) == len(among) or (worst.loading or 0.0) > OVERLOAD
        return worst if is_told else _Worst(loading=None, line=None)

    def _ac_state(self, sight: Sight) -> AcSummary:
        site = self._site
        buses = zip(site.buses, sight.buses, strict=True)
        voltages_pu = {bus.id: each.voltage_pu for bus, each in buses if each.voltage_pu is not None}
        excesses_pu = {bus: excess_pu(each, self._bands_pu[bus]) for bus, each in voltages_pu.items()}
        devices = {part.id: each for part, each in zip(site.devices, sight.devices, strict=True) if each}
        held = [each for each in devices.values() if abs(each.setpoint_kw) < abs(each.wish_kw)]
        return AcSummary(
            voltages_pu=voltages_pu,
            out_of_band=sorted(filter(excesses_pu.get, excesses_pu), key=lambda bus: -excesses_pu[bus]),
            beyond_limits=[
                name
                for name, each in devices.items()
                if each.kind == "grid" and is_beyond(each.p_kw, min_kw=each.min_kw, max_kw=each.max_kw)
            ],
            dark_reasons=[],
            devices=devices,
            losses_kw=sum([each.losses_kw for each in sight.lines if each], 0.0),
            curtailed_kw=sum([each.withheld_kw for each in held if each.kind == "pv"], 0.0),
            dimmed_kw=sum([each.withheld_kw for each in held if each.kind == "load"], 0.0),
            totals=self._totals,
            nominal_frequency_hz=site.frequency_hz,
            gateways=sight.gateways,
        )

    def _count(
        self, sight: Sight, ac: AcSummary, t_s: float, *, is_overloaded: bool, offset_hz: float
    ) -> None:
        step_s = t_s - self._record.t_s
        loadings = np.array([each.loading if each else 0.0 for each in sight.lines])
        self._record.add(step_s, loadings, np.array(self._controllable, dtype=bool))
        old = self._totals
        now = [
            BusVoltage(bus=bus, voltage_pu=each, t_s=round(t_s, 6)) for bus, each in ac.voltages_pu.items()
        ]
        io = [each for each in now if each.bus in ac.out_of_band]

        def with_old(confirmed: BusVoltage | None, new: list[BusVoltage]) -> list[BusVoltage]:
            return [confirmed, *new] if confirmed else new

        self._totals = AcTotals(
            lowest=min(with_old(old.lowest, now), key=lambda each: each.voltage_pu, default=None),
            highest=max(with_old(old.highest, now), key=lambda each: each.voltage_pu, default=None),
            furthest_out=max(
                with_old(old.furthest_out, io),
                key=lambda each: excess_pu(each.voltage_pu, self._bands_pu[each.bus]),
                default=None,
            ),
            overloaded_s=round(old.overloaded_s + step_s * is_overloaded, 6),
            voltage_violated_s=round(old.voltage_violated_s + step_s * bool(io), 6),
            beyond_limits_s=round(old.beyond_limits_s + step_s * bool(ac.beyond_limits), 6),
            curtailed_kwh=old.curtailed_kwh + ac.curtailed_kw * step_s / 3600,
            losses_kwh=old.losses_kwh + ac.losses_kw * step_s / 3600,
            furthest_offset_hz=max(old.furthest_offset_hz, offset_hz, key=abs),
        )
