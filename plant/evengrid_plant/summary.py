"""The operators' summary of a state, for the simulated plant and for the monitor of real devices alike."""

from collections.abc import Sequence
from typing import NamedTuple

from msgspec import UNSET, UnsetType

from evengrid_broker.protocol.telemetry import AcSummary, Phase, Summary
from evengrid_grid.assess import Assessment, LineLoading
from evengrid_grid.measures import added_measures
from evengrid_grid.state import AcTotals
from evengrid_grid.totals import Totals


class _MostLoaded(NamedTuple):
    loading: float | None = None
    line: str | None = None


def summarise(
    found: Assessment,
    totals: Totals,
    *,
    phase: Phase,
    dark_reasons: Sequence[str] = (),
    voltage_collapse: bool = False,
) -> Summary:
    """Sum up a state and its history. A part that has no reading is left out, and never shown as 0.

    The caller adds what only it knows, such as the scenario's clock or the agents that are offline.
    """
    network = found.network
    state = found.state
    ids = network.bus_ids
    supplying = {ids[bus]: bus for bus, is_supplying in enumerate(state.supplying) if is_supplying}
    unread = [state.controllable[line] for line in state.gaps.lines if state.closed[line]]
    worst = _most_loaded(found, found.worst, has_gaps=any(unread))
    uncontrollable = _most_loaded(found, found.worst_uncontrollable, has_gaps=not all(unread))
    highest = _most_loaded(found, found.highest, has_gaps=bool(unread))
    ac: AcSummary | UnsetType = UNSET
    if state.ac:
        ac = _ac_summary(found, totals.ac_totals(voltage_collapse=voltage_collapse), dark_reasons)
    return Summary(
        t_s=state.t_s,
        worst_loading=worst.loading,
        worst_line=worst.line,
        frequency_hz=None if found.offset_hz is None else network.frequency_hz + found.offset_hz,
        worst_uncontrollable_loading=uncontrollable.loading,
        worst_uncontrollable_line=uncontrollable.line,
        peak_loading=totals.peak_loading,
        overloaded_s=round(totals.overloaded_s, 6),
        setpoints_kw={name: state.setpoints_kw[bus] for name, bus in supplying.items()},
        dark=[ids[bus] for bus in found.dark],
        lost_synchronism=[],
        phase=phase,
        agents=len(ids),
        peak_uncontrollable_loading=totals.peak_uncontrollable_loading,
        uncontrollable_overloaded_s=round(totals.uncontrollable_overloaded_s, 6),
        max_loading=highest.loading,
        max_line=highest.line,
        max_conductor=(found.conductor_of(found.highest.line) if found.highest else None) or UNSET,
        peak=totals.peak,
        ac=ac,
        nominal_frequency_hz=network.frequency_hz,
        unrated_lines=len(network.unknowns.unrated),
        buses_left_out=len(network.unknowns.left_out),
        outputs_kw={} if state.ac else {name: state.outputs_kw[bus] for name, bus in supplying.items()},
        beyond_limits_kw={each.bus: each.excess_kw for each in found.supply.suppliers_beyond_limits},
        lacking_kw=found.supply.lacking_kw,
        surplus_kw=found.supply.surplus_kw,
        measures={measure.key: value for measure, value in added_measures(found).items()} or UNSET,
    )


def _most_loaded(found: Assessment, worst: LineLoading | None, *, has_gaps: bool) -> _MostLoaded:
    """Name the worst of some lines. Without one, the loading is 0, unless some are unread or all is dark."""
    if worst:
        return _MostLoaded(loading=worst.loading, line=found.network.line_names[worst.line])
    return _MostLoaded() if has_gaps or found.is_all_dark else _MostLoaded(loading=0.0)


def _ac_summary(found: Assessment, totals: AcTotals, dark_reasons: Sequence[str]) -> AcSummary:
    network = found.network
    ac = found.state.ac
    assert ac
    unread = set(ac.gaps.devices)
    phases = found.state.phases
    live = {bus: i for bus, i in network.bus_index.items() if ac.voltages_pu[i]} if phases else {}
    return AcSummary(
        voltages_pu=found.voltages_pu,
        out_of_band=[network.bus_ids[bus] for bus in found.out_of_band],
        beyond_limits=[network.devices[device].id for device in found.beyond_limits],
        dark_reasons=list(dark_reasons),
        devices={part.id: ac.devices[i] for i, part in enumerate(network.devices) if i not in unread},
        losses_kw=ac.losses_kw,
        curtailed_kw=found.withheld_kw("pv"),
        dimmed_kw=found.withheld_kw("load"),
        totals=totals,
        nominal_frequency_hz=network.frequency_hz,
        phase_voltages_pu={bus: phases.voltages_pu[i] for bus, i in live.items()} if phases else UNSET,
        worst_phases={bus: phase for bus, i in live.items() if (phase := found.phase_of(i))} or UNSET,
    )
