"""Sites for the tests of tables and figures."""

import random

import evengrid

CABLE = {"r_ohm": 0.05, "x_ohm": 0.01, "max_a": 100}
MAINS = {"id": "mains", "bus": "street", "kind": "grid"}
ROOF = {"id": "roof", "bus": "house", "kind": "pv", "available_kw": 20, "rated_kva": 60, "max_kvar": 20}
FORMER = {
    "id": "store", "bus": "street", "kind": "battery", "min_kw": -50, "max_kw": 50, "rated_kva": 60,
    "capacity_kwh": 40, "forming": True, "droop_kw_per_hz": 10,
}  # fmt: skip


def house(*, events=(), devices=(MAINS, ROOF), bus=None, line=None, duration_s=3, **fields):
    """Healthy as it stands: 5 kW of load and 20 kW of sun behind one cable."""
    return evengrid.build_grid(
        {
            "format": 2,
            "voltage_kv": 0.4,
            "buses": [{"id": "street"}, {"id": "house", "load_kw": 5} | (bus or {})],
            "lines": [{"from": "street", "to": "house"} | CABLE | (line or {})],
            "devices": list(devices),
            "scenario": {"duration_s": duration_s, "events": list(events)},
            **fields,
        }
    )


def town(*, villages=6, houses=24, duration_s=2):
    """A 20 kV feeder with a tighter band than its villages, long ids, and too much sun from half time."""
    chance = random.Random(1)
    medium = {"voltage_kv": 20, "voltage_band_pu": [0.965, 1.055]}
    buses = [{"id": "Umspannwerk Nord 20 kV Sammelschiene", **medium}]
    devices = [{"id": "mains", "bus": buses[0]["id"], "kind": "grid", "voltage_pu": 1.03}]
    lines = []
    events = []
    upstream = buses[0]["id"]
    for village in range(villages):
        station = f"MV1.101 Ortsnetzstation Bus {village}"
        buses.append({"id": station, **medium})
        lines.append({"from": upstream, "to": station, "r_ohm": 1.2, "x_ohm": 0.8, "max_a": 60})
        upstream = station
        ids = [f"LV{village}.101 Hausanschluss Bus {number}" for number in range(houses)]
        lines.append({"from": station, "to": ids[0], "rated_kva": 250, "vk_percent": 4, "vkr_percent": 1.2})
        for number, bus in enumerate(ids):
            buses.append({"id": bus, "load_kw": chance.uniform(1, 4), "load_kvar": 0.5})
            if number:
                parent = ids[max(0, number - chance.choice([1, 1, 2, 5]))]
                lines.append({"from": parent, "to": bus, "cable": "NAYY 4x150", "length_m": 55})
            if chance.random() < 0.42:
                devices.append(ROOF | {"id": f"{bus} PV", "bus": bus, "available_kw": 6})
                sun_kw = chance.uniform(12, 36)
                events.append({"at_s": duration_s / 2, "device": f"{bus} PV", "available_kw": sun_kw})
            if chance.random() < 0.12:
                store = {"id": f"{bus} Speicher", "bus": bus, "forming": False, "soc": chance.random()}
                devices.append(FORMER | store | {"min_kw": -8, "max_kw": 8})
            if chance.random() < 0.14:
                devices.append({"id": f"{bus} Wallbox", "bus": bus, "kind": "load", "demand_kw": 11})
    engine = {"id": "Biogas", "bus": upstream, "kind": "generator", "max_kw": 200, "rated_kva": 250}
    return evengrid.build_grid(
        {
            "format": 2,
            "name": "town",
            "voltage_kv": 0.4,
            "buses": buses,
            "lines": lines,
            "devices": [*devices, engine | {"schedule_kw": 150}],
            "scenario": {"duration_s": duration_s, "events": events},
        }
    )
