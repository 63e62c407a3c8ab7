"""Turns the assessed states of one network into what the page shows."""

from collections.abc import Mapping, Sequence
from typing import Any

from evengrid.dashboard.description import unlimited_from_kw
from evengrid.dashboard.payloads import (
    CarFindings,
    CarStage,
    DeviceFindings,
    Findings,
    Moment,
    OptimalDispatch,
    Sample,
    SetPointBound,
    WorstLine,
    rounded,
)
from evengrid.dashboard.phase_findings import phase_findings
from evengrid.runs.curtailment import CurtailmentCheck
from evengrid.views.against_optimum import ALIKE_LOADING
from evengrid.views.labels import NOTABLE_KW, NOTABLE_KWH
from evengrid_grid.assess import Assessment, LineLoading
from evengrid_grid.limits import band_margin_pu, is_overloaded
from evengrid_grid.measures import measured
from evengrid_grid.network import Network
from evengrid_grid.state import DeviceReading, State

SATURATED_SHARE = 1e-6
"""A set-point within this share of its range from an end of it is at that end."""


class NetworkView:
    """Builds the payloads that a live grid and a recorded run have in common."""

    def __init__(self, network: Network) -> None:
        self._network = network
        self._curtailment = CurtailmentCheck(network, network.control.law)
        islands = network.forest_with([line.closed for line in network.lines]).islands
        self._stated_island = {bus: n for n, island in enumerate(islands) for bus in island}
        self._unlimited_kw = [unlimited_from_kw(network, device) for device in network.devices]

    def moment(
        self, found: Assessment, estimates: list[float | None], optimum: OptimalDispatch | None
    ) -> Moment:
        network = self._network
        is_comparable = found.offset_hz is not None
        worst = _worst_line(found.worst)
        worst_uncontrollable = _worst_line(found.worst_uncontrollable)
        if network.has_voltages:  # reactive power and voltage move every line's current
            worst = _worst_line(found.highest)
            worst_uncontrollable = None
            # An optimum that lags may be that of a dark site, whose loading of 0 is nothing to aim for.
            is_comparable = bool(worst and optimum and optimum.loading)
        return Moment(
            plant=found.state,
            estimates=estimates,
            worst=worst,
            worst_uncontrollable=worst_uncontrollable,
            highest=_worst_line(found.highest),
            frequency_hz=None if found.offset_hz is None else network.frequency_hz + found.offset_hz,
            optimum=optimum if is_comparable else None,
        )

    def sample(self, found: Assessment, moment: Moment) -> Sample:
        network = self._network
        state = found.state
        worst = moment.worst
        other = moment.worst_uncontrollable
        running = {bus: state.supplying[bus] and state.energised[bus] for bus in network.suppliers}
        beyond_kw = {each.bus: each.output_kw for each in found.supply.suppliers_beyond_limits}
        devices = zip(state.devices, network.device_buses, strict=True)
        dispatched = [
            each if each.online and each.role != "grid" and state.energised[bus] else None
            for each, bus in devices
        ]
        phases = state.phases
        return Sample(
            t_s=state.t_s,
            worst=rounded(worst.loading if worst else None),
            uncontrollable=rounded(other.loading if other else None),
            optimum=rounded(moment.optimum.loading if moment.optimum and worst else None),
            frequency_hz=rounded(moment.frequency_hz),
            dark_buses=len(found.dark),
            voltages_pu=[rounded(each or None) for each in state.voltages_pu],
            phase_voltages_pu=[[rounded(each or None) for each in row] for row in phases.voltages_pu]
            if phases
            else [],
            conductor_loadings=[
                rounded(max(each)) if worst else None for each in zip(*phases.loadings, strict=True)
            ]
            if phases
            else [],
            setpoints_kw=[
                *(rounded(state.setpoints_kw[bus]) if on else None for bus, on in running.items()),
                *(round(each.setpoint_kw, 3) if each else None for each in dispatched),
            ],
            estimates=[rounded(moment.estimates[bus]) if on else None for bus, on in running.items()],
            outputs_beyond_kw=[rounded(beyond_kw.get(network.bus_ids[bus])) for bus in running],
            wishes_kw=[round(each.wish_kw, 3) if each else None for each in dispatched],
            outputs_kw=[
                None if n in state.gaps.devices else round(each.p_kw, 3)
                for n, each in enumerate(state.devices)
            ],
            socs=[rounded(each.soc, 4) for each in state.devices if each.role == "battery"],
        )

    def findings(
        self,
        found: Assessment,
        moment: Moment,
        dark_reasons: Sequence[str],
        forecasts_kwh: Mapping[str, float],
    ) -> Findings:
        """`forecasts_kwh` is what the agents expect each charger's car to lack, by the charger's id."""
        network = self._network
        state = found.state
        bands_pu = network.bands_pu
        # Rounded, so that the name does not flicker between buses that tie.
        margins_pu = {
            bus: round(band_margin_pu(voltage_pu, bands_pu[bus]), 5)
            for bus, voltage_pu in enumerate(state.voltages_pu)
            if voltage_pu
        }
        nearest_to_limit = min(margins_pu, key=margins_pu.__getitem__, default=None)
        at_optimum = limit_kept = False
        if moment.worst and moment.optimum:
            at_optimum = abs(moment.worst.loading - moment.optimum.loading) < ALIKE_LOADING
            if limit := network.control.limit:
                limit_kept = max(moment.worst.loading, moment.optimum.loading) < limit + ALIKE_LOADING
        return Findings(
            verdicts=found.verdicts,
            dark_reasons=list(dark_reasons),
            islands=self._islands_apart(state),
            overloaded=found.overloaded,
            out_of_band=found.out_of_band,
            above_band=[bus for bus in found.out_of_band if state.voltages_pu[bus] > bands_pu[bus].high],
            worst_voltage_bus=next(iter(found.out_of_band), nearest_to_limit),
            beyond_limits=found.beyond_limits,
            frequency_alarming="frequency out" in found.verdicts,
            phases=phase_findings(found),
            measures_over_limit=[
                each.key
                for each, value in measured(found).items()
                if each.limit is not None and value > each.limit
            ],
            devices=[
                self._device_findings(state, device, forecasts_kwh) for device in range(len(state.devices))
            ],
            curtailed_kw=found.withheld_kw("pv"),
            dimmed_kw=found.withheld_kw("load"),
            supply=found.supply,
            saturated={bus: bound for bus in network.suppliers if (bound := _bound_reached(state, bus))},
            above_max=[each.bus for each in found.supply.suppliers_beyond_limits if each.excess_kw > 0],
            curtailment=self._curtailment.at(found) if network.suppliers else None,
            optimum_overloaded=bool(moment.optimum and is_overloaded(moment.optimum.loading)),
            at_optimum=at_optimum,
            limit_kept=limit_kept,
        )

    def _islands_apart(self, state: State) -> list[list[int]]:
        islands = self._network.forest_with(state.closed).islands
        live = sorted(sorted(island) for island in islands if state.energised[island[0]])
        stated = [each for island in live for each in {self._stated_island[bus] for bus in island}]
        return live if len(set(stated)) < len(stated) else []

    def _device_findings(
        self, state: State, device: int, forecasts_kwh: Mapping[str, float]
    ) -> DeviceFindings:
        reading = state.devices[device]
        if stand_in_kw := self._unlimited_kw[device]:
            return DeviceFindings(
                withheld_kw=0.0,
                off_setpoint=False,
                import_limit_kw=abs(reading.max_kw) if abs(reading.max_kw) < stand_in_kw else None,
                export_limit_kw=abs(reading.min_kw) if abs(reading.min_kw) < stand_in_kw else None,
            )
        is_running = reading.online and state.energised[self._network.device_buses[device]]
        name = self._network.devices[device].id
        return DeviceFindings(
            car=car_findings(name, reading, forecasts_kwh.get(name, 0.0)),
            withheld_kw=reading.withheld_kw if is_running and reading.withheld_kw >= NOTABLE_KW else 0.0,
            off_setpoint=is_running and abs(reading.setpoint_kw - reading.p_kw) >= NOTABLE_KW,
        )


def car_findings(charger: str, reading: DeviceReading, forecast_kwh: float) -> CarFindings | None:
    """None for a device that is no charger. The agents' forecast knows the queue, and so warns earlier."""
    if not reading.charging:
        return None
    if not (session := reading.charging.session):
        return CarFindings(stage="free")
    stage: CarStage = "charging" if -reading.p_kw >= NOTABLE_KW else "waiting"
    if not session.wanted_kw:
        stage = "full" if session.plugged else "left"
    short_kwh = max(session.short_kwh, min(forecast_kwh, session.remaining_kwh))
    if short_kwh < NOTABLE_KWH:
        return CarFindings(stage=stage)
    left_text = f"the car at {charger} left {short_kwh:.1f} kWh short"
    warning = session.shortfall_text(charger, short_kwh) if session.plugged else left_text
    return CarFindings(stage=stage, short_kwh=short_kwh, warning=warning)


def state_fits(network: Network, state: State) -> bool:
    """Whether a state has this network's channels, buses, lines and devices."""
    by_line: list[list[Any]] = [state.flows_kw, state.closed, state.controllable]
    by_bus: list[list[Any]] = [state.energised, state.frequencies_hz, state.loads_kw, state.supplying]
    by_bus += [state.setpoints_kw, state.outputs_kw, state.min_kw, state.max_kw]
    if state.ac:
        by_line += [state.ac.loadings, state.ac.flows_kvar, state.ac.currents_a]
        by_bus += [state.ac.voltages_pu, state.ac.loads_kvar]
    if phases := state.phases:
        by_line += [phases.loadings, phases.currents_a, phases.neutral_a, phases.flows_kw, phases.flows_kvar]
        by_bus += [phases.voltages_pu, phases.loads_kw, phases.loads_kvar]
    return (
        (network.is_unbalanced or not phases)
        and bool(state.ac) == network.has_voltages
        and all(len(each) == len(network.lines) for each in by_line)
        and all(len(each) == len(network.buses) for each in by_bus)
        and [each.kind for each in state.devices] == [part.kind for part in network.devices]
    )


def _worst_line(found: LineLoading | None) -> WorstLine | None:
    return WorstLine(line=found.line, loading=found.loading) if found else None


def _bound_reached(state: State, bus: int) -> SetPointBound | None:
    if not (state.supplying[bus] and state.energised[bus]):
        return None
    range_kw = state.max_kw[bus] - state.min_kw[bus]
    if range_kw <= 0:
        return "fixed"
    share = (state.setpoints_kw[bus] - state.min_kw[bus]) / range_kw
    return "max" if share > 1 - SATURATED_SHARE else "min" if share < SATURATED_SHARE else None
