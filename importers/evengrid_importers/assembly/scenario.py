"""The profiles of a network's nodes and units as a scenario for its buses."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

from evengrid_grid.fields import PHASE_LOADS_KVAR, PHASE_LOADS_KW
from evengrid_grid.phases import PHASES
from evengrid_importers.assembly.circuits import SiteCircuits
from evengrid_importers.assembly.energised import LivePart
from evengrid_importers.assembly.supply import SupplySource
from evengrid_importers.options import SIMBENCH_ZONE
from evengrid_importers.parsed.network import SourceUnit

_QUANTITIES = {"pv": "available_kw", "load": "demand_kw", "storage": "schedule_kw"}


def grid_scenario(live: LivePart, sources_at: Mapping[str, Sequence[SupplySource]]) -> dict[str, Any]:
    """The paper's scenario. What has no profile holds its value, so that each bus's sum is complete."""
    network = live.network
    if not network.times_s:
        return {}
    times_s = network.times_s[:-1]
    steps = len(times_s)
    loads_kw: dict[str, list[list[float]]] = defaultdict(list)
    for node, bus in zip(network.nodes, live.bus_of, strict=True):
        if bus in live.buses and (node.load_profile_kw or node.load_kw):
            loads_kw[live.ids[bus]].append(node.load_profile_kw or [node.load_kw] * steps)
    profiles = [
        _summed_profile(series_kw, bus=name, quantity="load_kw", times_s=times_s)
        for name, series_kw in loads_kw.items()
    ]
    for name, sources in sources_at.items():
        if any(each.unit.max_profile_kw for each in sources):
            series_kw = [each.unit.max_profile_kw or [each.max_kw] * steps for each in sources]
            profiles.append(_summed_profile(series_kw, bus=name, quantity="max_kw", times_s=times_s))
    return _scenario(live, profiles)


def site_scenario(live: LivePart, wiring: SiteCircuits, units: Mapping[str, SourceUnit]) -> dict[str, Any]:
    """A site's scenario, from the profiles of its nodes and of `units`, which is by device id."""
    if not live.network.times_s:
        return {}
    times_s = live.network.times_s[:-1]
    profiles = []
    for bus, fused in wiring.buses.items():
        nodes = fused.nodes
        for phase, quantity_kw, quantity_kvar in zip(PHASES, PHASE_LOADS_KW, PHASE_LOADS_KVAR, strict=True):
            if parts_kva := [each for node in nodes if (each := node.phase_profiles_kva.get(phase))]:
                by_phase = {
                    quantity_kw: [[each.real for each in part] for part in parts_kva],
                    quantity_kvar: [[each.imag for each in part] for part in parts_kva],
                }
                profiles += [
                    _summed_profile(parts, bus=live.ids[bus], quantity=quantity, times_s=times_s)
                    for quantity, parts in by_phase.items()
                ]
        if not (fused.balanced_kva or any(node.load_profile_kw or node.load_profile_kvar for node in nodes)):
            continue
        # Whatever was fitted to the bus's load holds all day.
        fitted_kva = fused.load_kva - sum(complex(node.load_kw, node.load_kvar) for node in nodes)
        # Both are always given, or else the reactive load would follow the active one.
        series = {
            "load_kw": [[fitted_kva.real] * len(times_s), *(node.load_profile_kw for node in nodes)],
            "load_kvar": [[fitted_kva.imag] * len(times_s), *(node.load_profile_kvar for node in nodes)],
        }
        profiles += [
            _summed_profile(list(filter(None, parts)), bus=live.ids[bus], quantity=quantity, times_s=times_s)
            for quantity, parts in series.items()
        ]
    for device, unit in units.items():
        if profile_kw := unit.ac.profile_kw:
            values_kw = [-each for each in profile_kw] if unit.kind == "load" else profile_kw
            quantity = _QUANTITIES[unit.kind]
            profiles.append(_summed_profile([values_kw], device=device, quantity=quantity, times_s=times_s))
        if profile_kvar := unit.ac.profile_kvar:
            profiles.append(
                _summed_profile([profile_kvar], device=device, quantity="schedule_kvar", times_s=times_s)
            )
    return _scenario(live, profiles)


def _scenario(live: LivePart, profiles: list[dict[str, Any]]) -> dict[str, Any]:
    day = live.options.day
    return {
        "duration_s": live.network.times_s[-1],
        "speed_up": live.network.speed_up or live.options.speed_up,
        "start": f"{day} 00:00[{SIMBENCH_ZONE}]" if day else "00:00" if live.network.speed_up else None,
        "profiles": profiles,
    }


def _summed_profile(series_kw: list[list[float]], **keys: Any) -> dict[str, Any]:
    """A profile whose values are the sums of the series, and whose other keys are `keys`."""
    values_kw = [round(sum(step), 6) + 0.0 for step in zip(*series_kw, strict=True)]
    return keys | {"values_kw": values_kw}
