"""Seeded depots: a tree of fused boards behind an import limit, and vans that come in the evening."""

import random
from datetime import datetime, timedelta
from typing import Any

from evengrid_grid.schema.building import build_part
from evengrid_grid.schema.site import Site

START = datetime(2025, 1, 13, 16)
STEP = timedelta(minutes=15)
NIGHT_STEPS = 56
ROTATIONS = (["L1", "L2", "L3"], ["L2", "L3", "L1"], ["L3", "L1", "L2"])
KW_PER_A = 0.4 / 3**0.5


def seeded_depot(seed: int, *, nights: int = 1, vans: int | None = None) -> Site:
    """A depot whose limits let through 0.7 to 2 times what its vans want, so that some are hopeless."""
    rng = random.Random(f"depot {seed}")
    vans = vans or rng.randint(8, 36)
    boards = [f"board-{i}" for i in range(rng.randint(1, 4))]
    parents = {board: rng.choice(["main", "main", *boards[:i]]) for i, board in enumerate(boards)}
    chargers = [
        {"id": f"bay-{i}", "bus": boards[i % len(boards)], "kind": "charger"}
        | {"max_a": rng.choice([16, 16, 16, 32]), "phases": ROTATIONS[i // len(boards) % 3]}
        for i in range(vans)
    ]
    fleet = [_van(rng, charger) for charger in chargers]
    sessions = [_session(rng, van, night) for night in range(nights) for van in fleet]
    mean_kw = dict.fromkeys([*boards, "main"], 0.0)
    for charger, session in zip(chargers, sessions, strict=False):
        bus = str(charger["bus"])
        while bus:
            mean_kw[bus] += session["kwh"] / 13
            bus = parents.get(bus, "")
    load_kw = rng.randint(5, 40)
    lines = [
        {"from": parent, "to": board, "cable": "NYY-J 5x70", "length_m": rng.randint(10, 60)}
        | {"fuse_a": max(round(rng.uniform(0.9, 2.5) * mean_kw[board] / (2.7 * KW_PER_A)), 16)}
        for board, parent in parents.items()
    ]
    for line in lines:
        line["max_a"] = line["fuse_a"]
    mains = {"id": "mains", "bus": "main", "kind": "grid"}
    data = {
        "name": f"depot-{seed}",
        "voltage_kv": 0.4,
        "buses": [{"id": "main", "load_kw": load_kw}, *({"id": board} for board in boards)],
        "lines": lines,
        "devices": [
            mains | {"max_import_kw": load_kw + round(rng.uniform(0.7, 2) * mean_kw["main"])},
            *chargers,
        ],
        "scenario": {"start": str(START), "sessions": sessions},
    }
    return build_part(Site, data)


def _van(rng: random.Random, charger: dict[str, Any]) -> dict[str, Any]:
    phases = rng.choice([1, 1, 1, 2, 3, 3, 3, 3, 3])
    max_a = min(charger["max_a"], rng.choice([10, 16, 16, 16, 32, 32, 32]))
    return {"charger": charger["id"], "phases": phases, "max_kw": max_a * phases * KW_PER_A}


def _session(rng: random.Random, van: dict[str, Any], night: int) -> dict[str, Any]:
    """A quarter of the vans leave again in the evening. Each could be filled if it were alone."""
    arrives = rng.randint(0, 12)
    leaves = arrives + rng.randint(10, 24) if rng.random() < 0.25 else NIGHT_STEPS - rng.choice([0, 0, 0, 4])
    start = START + timedelta(days=night)
    return van | {
        "arrival": str(start + arrives * STEP),
        "departure": str(start + leaves * STEP),
        "kwh": round(min(rng.uniform(20, 50), 0.85 * van["max_kw"] * (leaves - arrives) / 4), 1),
    }
