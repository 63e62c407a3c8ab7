"""The profiles of a network's nodes and units as a site's scenario."""

from collections.abc import Mapping
from typing import Any

from evengrid_importers.live_part import LivePart
from evengrid_importers.network import SourceUnit
from evengrid_importers.scenario import clock_data, summed_profile
from evengrid_importers.site.wiring import SourceWiring

_QUANTITIES = {"pv": "available_kw", "load": "demand_kw", "storage": "schedule_kw"}


def site_scenario(live: LivePart, wiring: SourceWiring, units: Mapping[str, SourceUnit]) -> dict[str, Any]:
    """`units` is by device id."""
    if not live.network.times_s:
        return {}
    times_s = live.network.times_s[:-1]
    profiles = []
    for bus, fused in wiring.buses.items():
        nodes = fused.nodes
        if not (fused.load_kva or any(node.load_profile_kw or node.load_profile_kvar for node in nodes)):
            continue
        # Whatever was fitted to the bus's load holds all day.
        fitted_kva = fused.load_kva - sum(complex(node.load_kw, node.load_kvar) for node in nodes)
        # Both are always given, or else the reactive load would follow the active one.
        series = {
            "load_kw": [[fitted_kva.real] * len(times_s), *(node.load_profile_kw for node in nodes)],
            "load_kvar": [[fitted_kva.imag] * len(times_s), *(node.load_profile_kvar for node in nodes)],
        }
        profiles += [
            summed_profile(list(filter(None, parts)), bus=live.ids[bus], quantity=quantity, times_s=times_s)
            for quantity, parts in series.items()
        ]
    for device, unit in units.items():
        if profile_kw := unit.ac.profile_kw:
            values_kw = [-each for each in profile_kw] if unit.kind == "load" else profile_kw
            quantity = _QUANTITIES[unit.kind]
            profiles.append(summed_profile([values_kw], device=device, quantity=quantity, times_s=times_s))
    return {"duration_s": live.network.times_s[-1], **clock_data(live.options), "profiles": profiles}
