"""A morning from a CSV file, in either format, whose one line is overloaded from 08:00 to 10:00."""

import json

from tests.evengrid.views.sites import CABLE, MAINS

LOADS_KW = (20, 20, 100, 100, 20)
HOURS = [f"{hour:02}:00" for hour in range(6, 11)]
PARTS = {
    1: {
        "buses": [
            {"id": "street", "supplier": {"p_kw": 20, "min_kw": 0, "max_kw": 200, "droop_kw_per_hz": 4000}},
            {"id": "house", "load_kw": 20},
        ],
        "lines": [{"from": "street", "to": "house", "capacity_kw": 70, "coupling_kw": 1e4}],
    },
    2: {
        "format": 2,
        "voltage_kv": 0.4,
        "buses": [{"id": "street"}, {"id": "house", "load_kw": 20}],
        "lines": [{"from": "street", "to": "house"} | CABLE],
        "devices": [MAINS],
    },
}


def morning(folder, file_format, times=HOURS, *, scenario=None, **entry):
    """An hour takes a second."""
    rows = [f"{time},{load_kw}" for time, load_kw in zip(times, LOADS_KW, strict=False)]
    (folder / "day.csv").write_text("\n".join(["time,house", *rows]))
    profile = {"file": "day.csv", "speed_up": 3600} | entry
    data = PARTS[file_format] | {"scenario": {"duration_s": 5, "profiles": [profile]} | (scenario or {})}
    path = folder / "morning.json"
    path.write_text(json.dumps(data | {"control": {"law": "none"}}))
    return path
