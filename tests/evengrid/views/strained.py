"""Grids that a low worst loading would make look healthy."""

import evengrid

ONE_SOURCE = """function mpc = feeder
mpc.version = '2';
mpc.baseMVA = 1;
mpc.bus = [
 1 3 0    0 0 0 1 1 0 0.4 1 1.1 0.9;
 2 1 0.09 0 0 0 1 1 0 0.4 1 1.1 0.9;
 3 1 0.06 0 0 0 1 1 0 0.4 1 1.1 0.9;
];
mpc.gen = [1 0 0 1 -1 1 1 1 1 0];
mpc.branch = [
 1 2 0.01 0.01 0 {rating_mva} 0 0 0 0 1 -360 360;
 2 3 0.01 0.01 0 0.2 0 0 0 0 {in_service} -360 360;
];
"""


def one_source(folder, *, rating_mva=0.1, in_service=1):
    """150 kW behind a line of 100 kW that no supplier can relieve."""
    path = folder / "feeder.m"
    path.write_text(ONE_SOURCE.format(rating_mva=rating_mva, in_service=in_service))
    return str(path)


def supplier(p_kw, min_kw, max_kw, droop_kw_per_hz):
    return {"p_kw": p_kw, "min_kw": min_kw, "max_kw": max_kw, "droop_kw_per_hz": droop_kw_per_hz}


def yard(*, sun_kw=0, load_kw=39, events=(), duration_s=3, **fields):
    lines = [("Grid", "Farm", 69), ("Farm", "PV", 69), ("Farm", "Battery", 35)]
    return evengrid.build_grid(
        {
            "name": "yard",
            "buses": [
                {"id": "Grid", "supplier": supplier(load_kw - sun_kw, -800, 800, 8000)},
                {"id": "Farm", "load_kw": load_kw},
                {"id": "PV", "supplier": supplier(sun_kw, 0, sun_kw, 30)},
                {"id": "Battery", "supplier": supplier(0, -20, 20, 10)},
            ],
            "lines": [{"from": a, "to": b, "capacity_kw": kw, "coupling_kw": 8000} for a, b, kw in lines],
            "control": {"law": "exact"},
            "scenario": {"duration_s": duration_s, "events": list(events)},
            **fields,
        }
    )


def night():
    """The mains fails. 19 of the 39 kW are lacking, and droop shares them 30 to 10: 14.25 and 4.75 kW."""
    return yard(events=[{"at_s": 1, "bus": "Grid", "online": False}])
