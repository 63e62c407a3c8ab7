"""Small depots for the tests of chargers."""

from evengrid_grid.schema.building import build_grid

KW_PER_A = 0.4 / 3**0.5
ROTATIONS = (["L1", "L2", "L3"], ["L2", "L3", "L1"], ["L3", "L1", "L2"])


def yard(sessions=(), *, bays=3, fuse_a=100, import_kw=None, line=None, charger=None, others=(), **scenario):
    """Chargers of 16 A behind one cable, each turned by one phase."""
    mains = {"id": "mains", "bus": "main", "kind": "grid", "max_import_kw": import_kw}
    chargers = [
        {"id": f"bay-{i}", "bus": "yard", "kind": "charger", "max_a": 16, "phases": ROTATIONS[i % 3]}
        | (charger or {})
        for i in range(bays)
    ]
    cable = {"from": "main", "to": "yard", "cable": "NYY-J 5x35", "length_m": 30, "fuse_a": fuse_a}
    data = {
        "format": 2,
        "voltage_kv": 0.4,
        "buses": [{"id": "main"}, {"id": "yard"}],
        "lines": [cable | (line or {})],
    }
    return build_grid(
        data | {"devices": [mains, *chargers, *others], "scenario": {"sessions": sessions, **scenario}}
    )


def van(bay, kwh, arrival="18:00", departure="22:00", **more):
    return {"charger": f"bay-{bay}", "arrival": arrival, "departure": departure, "kwh": kwh} | more


def pausing_loads(count=8, **more):
    """Loads of 11 kW that need 4.14 kW, behind a fuse that carries five of those."""
    load = {
        "bus": "yard",
        "kind": "load",
        "demand_kw": 11,
        "rated_kw": 11,
        "floor_kw": 4.14,
        "can_pause": True,
    }
    return yard(bays=0, fuse_a=35, others=[load | {"id": f"c{i}"} for i in range(count)], **more)
