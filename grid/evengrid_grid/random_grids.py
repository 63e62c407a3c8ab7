"""Seeded radial grids, for checks and benchmarks that must not depend on one example."""

import math
import random
from typing import Any

from evengrid_grid.schema.building import build_part
from evengrid_grid.schema.grid import Grid
from evengrid_grid.schema.steady_state import steady_state


def random_grid(seed: int, most_buses: int = 14, *, externals: int = 0) -> Grid:
    """A small grid full of edge cases.

    Paths, stars and bushes; mixed buses, fixed suppliers and storage; whole numbers on half of the
    seeds, which brings ties and zero flows; a band of 0, finite or infinite. Many are overloaded.
    Up to `externals` of the suppliers are external grids, some wide and stiff, and some as small as the rest.
    """
    rng = random.Random(seed)
    count = rng.randint(2, most_buses)
    shape = rng.choice(["path", "star", "bush", "bush"])
    whole = seed % 2 == 1

    def amount(low: int, high: int) -> float:
        return 5 * rng.randint(low // 5, high // 5) if whole else rng.uniform(low, high)

    buses: list[dict[str, Any]] = [
        {"id": f"B{i}", "load_kw": amount(0, 30) if rng.random() < 0.65 else 0} for i in range(count)
    ]
    supplying = rng.sample(buses, rng.randint(2, max(2, 2 * count // 3)))
    share_kw = sum(bus["load_kw"] for bus in buses) / len(supplying)
    for bus in supplying:
        p_kw = max(5.0, share_kw * rng.uniform(0.6, 1.4))
        if whole:
            p_kw = 5 * round(p_kw / 5)
        min_share, max_share = rng.choice([(0.8, 1.2), (0.8, 1.2), (0, 2), (0, 1), (1, 1), (-1, 2)])
        droop_kw_per_hz = p_kw * rng.choice([1, 2, 2, 4])
        bus["supplier"] = {
            "p_kw": p_kw,
            "min_kw": min_share * p_kw,
            "max_kw": max_share * p_kw,
            "droop_kw_per_hz": droop_kw_per_hz,
        }
    lines = []
    for i in range(1, count):
        # Every shape draws a number here. Skipping the draw would change the grid of each seed.
        parent = {"path": i - 1, "star": 0, "bush": rng.randrange(i)}[shape]
        start, end = rng.sample([f"B{parent}", f"B{i}"], 2)
        lines.append({"from": start, "to": end, "capacity_kw": amount(10, 60), "coupling_kw": 1500})
    band_hz = rng.choice([0, 0.2, math.inf])
    for bus in rng.sample(supplying, min(externals, len(supplying))):
        bus["supplier"]["external"] = True
        if rng.random() < 0.5:
            bus["supplier"] |= {"min_kw": -1000, "max_kw": 1000, "droop_kw_per_hz": rng.choice([50, 10_000])}
    return build_part(
        Grid, {"name": f"random-{seed}", "frequency_band_hz": band_hz, "buses": buses, "lines": lines}
    )


def random_feeder(count: int, seed: int = 0, supplier_share: float = 0.2) -> Grid:
    """A plausible feeder of any size, with stiff cables rated a little above their scheduled flow."""
    rng = random.Random(seed)
    buses: list[dict[str, Any]] = [
        {"id": f"B{i}", "load_kw": round(rng.uniform(1, 9), 2)} for i in range(count)
    ]
    supplying = rng.sample(buses, max(2, round(count * supplier_share)))
    weights = [rng.uniform(0.5, 1.5) for _ in supplying]
    per_weight_kw = sum(bus["load_kw"] for bus in buses) / sum(weights)
    for bus, weight in zip(supplying, weights, strict=True):
        p_kw = round(weight * per_weight_kw, 2)
        bus["supplier"] = {
            "p_kw": p_kw,
            "min_kw": 0.5 * p_kw,
            "max_kw": 1.5 * p_kw,
            "droop_kw_per_hz": 2 * p_kw,
        }
    parents = [i - 1 if rng.random() < 0.5 else rng.randrange(i) for i in range(1, count)]
    lines: list[dict[str, Any]] = [
        {"from": f"B{parent}", "to": f"B{i}", "capacity_kw": 1, "coupling_kw": 1e9}
        for i, parent in enumerate(parents, 1)
    ]
    data = {"name": f"feeder-{count}", "buses": buses, "lines": lines, "control": {"law": "exact"}}
    for line, flow in zip(lines, steady_state(build_part(Grid, data)).lines, strict=True):
        # Lines that no supplier can relieve get more headroom, as a planner would give them.
        headroom = rng.uniform(1.1, 1.8) if flow.controllable else 2.0
        line["capacity_kw"] = round(max(abs(flow.flow_kw) * headroom, 15.0), 1)
        line["coupling_kw"] = max(50_000.0, 20 * line["capacity_kw"])
    return build_part(Grid, data)
