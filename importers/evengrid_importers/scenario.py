"""The profiles of a network's nodes and units as a scenario for its buses."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

from evengrid_importers.options import SIMBENCH_ZONE, ImportOptions
from evengrid_importers.supply import SupplySource
from evengrid_importers.topology import Topology


def scenario_data(
    topology: Topology,
    live: set[int],
    sources_at: Mapping[str, Sequence[SupplySource]],
    options: ImportOptions,
) -> dict[str, Any]:
    """What has no profile holds its value, so that a bus's sum is complete."""
    network = topology.network
    if not network.times_s:
        return {}
    times_s = network.times_s[:-1]
    steps = len(times_s)
    loads_kw: dict[str, list[list[float]]] = defaultdict(list)
    for node, bus in zip(network.nodes, topology.bus_of, strict=True):
        if bus in live and (node.load_profile_kw or node.load_kw):
            loads_kw[topology.ids[bus]].append(node.load_profile_kw or [node.load_kw] * steps)
    profiles = [
        summed_profile(series_kw, bus=name, quantity="load_kw", times_s=times_s)
        for name, series_kw in loads_kw.items()
    ]
    for name, sources in sources_at.items():
        if any(each.unit.max_profile_kw for each in sources):
            series_kw = [each.unit.max_profile_kw or [each.max_kw] * steps for each in sources]
            profiles.append(summed_profile(series_kw, bus=name, quantity="max_kw", times_s=times_s))
    return {"duration_s": network.times_s[-1], **clock_data(options), "profiles": profiles}


def clock_data(options: ImportOptions) -> dict[str, Any]:
    return {
        "speed_up": options.speed_up,
        "start": f"{options.day} 00:00[{SIMBENCH_ZONE}]" if options.day else None,
    }


def summed_profile(series_kw: list[list[float]], **keys: Any) -> dict[str, Any]:
    """`keys` are the profile's others."""
    values_kw = [round(sum(step), 6) + 0.0 for step in zip(*series_kw, strict=True)]
    return keys | {"values_kw": values_kw}
