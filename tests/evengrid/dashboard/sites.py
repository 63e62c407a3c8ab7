"""Sites for the dashboard's tests."""

import random

from evengrid_grid.files.grid_file import grid_data
from evengrid_grid.schema.building import build_grid
from tests.harness import example

MARKUP = "<img src=x onerror=alert(1)><b>bold</b>"


def farm(law="none", events=(), **changes_by_id):
    """The farm at noon, with other keys for some of its buses or devices."""
    data = grid_data(example("farm", law=law))
    for part in data["buses"] + data["devices"]:
        part |= changes_by_id.get(part["id"].replace("-", "_"), {})
    return build_grid(data | {"scenario": {"events": list(events)}})


def calm_farm(**changes):
    """The farm under clouds, which is within every limit."""
    return farm(**{"barn_roof": {"available_kw": 20}, "shed_roof": {"available_kw": 10}} | changes)


def town(buses=150, devices=100):
    """A site of three feeders behind a transformer, with long ids and every kind of device."""
    chance = random.Random(4)
    ids = [f"LV4.101 Siedlung am Mühlbach Hausanschluss {number}" for number in range(buses - 2)]
    nodes = [{"id": "MV", "voltage_kv": 20, "voltage_band_pu": [0.96, 1.05]}, {"id": "station"}]
    nodes += [{"id": name, "load_kw": round(chance.uniform(0.3, 2), 1)} for name in ids]
    lines = [{"from": "MV", "to": "station", "rated_kva": 400, "vk_percent": 4, "vkr_percent": 1}]
    for number, name in enumerate(ids):
        earlier = ids[number % 3 : number : 3]
        parent = chance.choice(earlier[-4:]) if earlier else "station"
        lines.append({"from": parent, "to": name, "cable": "NAYY 4x150", "length_m": 65})
    storage = {"min_kw": -5, "max_kw": 5, "rated_kva": 5, "capacity_kwh": 10}
    kinds = [
        {"kind": "pv", "available_kw": 13, "rated_kva": 15, "max_kvar": 6},
        {"kind": "pv", "available_kw": 17, "rated_kva": 20, "max_kvar": 8},
        {"kind": "battery", "soc": 0.8, "schedule_kw": -2, **storage},
        {"kind": "load", "demand_kw": 7, "floor_kw": 4.2},
        {"kind": "generator", "max_kw": 6, "rated_kva": 8, "schedule_kw": 3},
    ]
    parts = [{"id": "mains", "bus": "MV", "kind": "grid", "voltage_pu": 1.025}]
    for number in range(devices - 1):
        kind = kinds[number % len(kinds)]
        parts.append({"id": f"LV4.101 Anlage {kind['kind']} {number}", "bus": chance.choice(ids), **kind})
    data = {"format": 2, "name": "town", "voltage_kv": 0.4, "control": {"law": "volt-var"}}
    return build_grid(data | {"buses": nodes, "lines": lines, "devices": parts})


def depot(chargers=24, law="none", events=()):
    """Chargers on two boards at 18:00, the first of them with markup for a label."""
    bays = [
        {
            "id": f"bay-{n + 1}",
            "bus": ("east", "west")[n % 2],
            "kind": "charger",
            "max_a": 16,
            "phases": ["L1", "L2", "L3"],
        }
        for n in range(chargers)
    ]
    bays[0]["label"] = MARKUP
    cable = {"max_a": 250, "r_ohm": 0.005, "x_ohm": 0.002, "r0_ohm": 0.02, "x0_ohm": 0.008}
    return build_grid(
        {
            "format": 2,
            "name": "depot",
            "voltage_kv": 0.4,
            "buses": [{"id": "main"}, {"id": "east"}, {"id": "west"}],
            "lines": [{"from": "main", "to": board, **cable} for board in ("east", "west")],
            "devices": [{"id": "mains", "bus": "main", "kind": "grid"}, *bays],
            "control": {"law": law},
            "scenario": {"start": "18:00", "speed_up": 3600, "duration_s": 12, "events": list(events)},
        }
    )
