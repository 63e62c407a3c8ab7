"""Small sites for tests, and plants to run them on."""

import copy

from evengrid_broker.protocol.messages import SetPoint
from evengrid_grid.files.grid_file import grid_data
from evengrid_grid.network import Network
from evengrid_grid.points import site_point_of
from evengrid_grid.schema.building import build_grid
from evengrid_grid.state import DeviceSetPoint
from evengrid_importers.sources import read_grid
from evengrid_plant.core import Plant

MAINS = {"id": "mains", "bus": "A", "kind": "grid"}
PV = {"id": "pv", "bus": "B", "kind": "pv", "available_kw": 30, "rated_kva": 40, "max_kvar": 20}
BATTERY = {"id": "battery", "bus": "B", "kind": "battery", "min_kw": -10, "max_kw": 10, "rated_kva": 12}
BATTERY |= {"capacity_kwh": 10, "efficiency": 0.9}
CHARGER = {"id": "charger", "bus": "B", "kind": "load", "demand_kw": 22, "floor_kw": 4}
GENERATOR = {"id": "generator", "bus": "B", "kind": "generator", "max_kw": 40, "rated_kva": 50}
LINE = {"from": "A", "to": "B", "max_a": 100, "r_ohm": 0.1, "x_ohm": 0.03}
CHANGER = {"step_percent": 1.5, "min": -9, "max": 9, "target_pu": 1.0, "band_pu": 0.02, "delay_s": 30}


def two_buses(*devices, line=LINE, load_kw=0, load_kvar=0, **more):
    buses = [{"id": "A"}, {"id": "B", "load_kw": load_kw, "load_kvar": load_kvar}]
    data = {"format": 2, "voltage_kv": 0.4, "buses": buses, "lines": [line], "devices": list(devices)}
    return build_grid(data | more)


def substation(*devices, changer=None, mains=None, **more):
    """A transformer with a tap changer, and a long cable from it to B."""
    transformer = {"from": "HV", "to": "LV", "rated_kva": 100, "vk_percent": 6, "vkr_percent": 0.5}
    data = {
        "format": 2,
        "voltage_kv": 0.4,
        "voltage_band_pu": [0.95, 1.05],
        "buses": [{"id": "HV", "voltage_kv": 20, "voltage_band_pu": [0.5, 1.5]}, {"id": "LV"}, {"id": "B"}],
        "lines": [
            transformer | {"tap_changer": CHANGER | (changer or {})},
            {"from": "LV", "to": "B", "max_a": 200, "r_ohm": 0.2, "x_ohm": 0.03},
        ],
        "devices": [MAINS | {"bus": "HV"} | (mains or {}), *devices],
    }
    return build_grid(data | more)


def farm(*, night=False, battery=None, **more):
    """At noon, or with the loads of midnight; without its day."""
    data = copy.deepcopy(grid_data(read_grid("farm"))) | {"scenario": {}} | more
    devices = {device["id"]: device for device in data["devices"]}
    devices["battery"] |= battery or {}
    if night:
        devices["barn-roof"]["available_kw"] = devices["shed-roof"]["available_kw"] = 0
        data["buses"][2].update({"load_kw": 1.5, "load_kvar": 0.4875})
    return build_grid(data)


def running(site):
    plant = Plant(site)
    plant.start()
    return plant


def point_at(plant, t_s=None):
    plant.advance(plant.now_s if t_s is None else t_s)
    return site_point_of(Network(plant.grid), plant.snapshot())


def ask(plant, device, **powers):
    """Give one device a set-point, as its agent would."""
    plant.asked = getattr(plant, "asked", 0) + 1
    bus = next(part.bus for part in plant.grid.devices if part.id == device)
    message = SetPoint(v=1, run=1, seq=plant.asked, devices={device: DeviceSetPoint(**powers)})
    assert plant.take_setpoint(bus, message)
    plant.advance(plant.now_s)


def faults(plant):
    return [notice.text for notice in plant.notices if notice.kind == "fault"]
