"""The price of losses, and how equal devices share behind a bottleneck or where a voltage binds."""

import pytest
from pytest import approx

import evengrid
from evengrid_grid.schema.building import build_grid
from tests.agents.laws.newton.support import TellingWorld

ROOF = {"kind": "pv", "available_kw": 20, "rated_kva": 22, "max_kvar": 9}
CAR = {"kind": "load", "demand_kw": 22}
TRANSFORMER = {"rated_kva": 100, "vk_percent": 4, "vkr_percent": 1.2}


def street(name, device, *, start="board", count=8, r_ohm=0.01):
    """A row of houses, each with a small inductive load and this device."""
    ids = [f"{name}{i}" for i in range(count)]
    cable = {"r_ohm": r_ohm, "x_ohm": 0.4 * r_ohm, "max_a": 1000}
    return {
        "buses": [{"id": each, "load_kw": 1, "load_kvar": 0.5} for each in ids],
        "lines": [{"from": a, "to": b, **cable} for a, b in zip([start, *ids], ids, strict=False)],
        "devices": [{"id": each, "bus": each, **device} for each in ids],
    }


def village(*streets, transformer=None, mains=None, **control):
    data = {"format": 2, "voltage_kv": 0.4, "control": control, "buses": [{"id": "board"}], "lines": []}
    data["devices"] = [
        {"id": "mains", "bus": "mv" if transformer else "board", "kind": "grid", **(mains or {})}
    ]
    if transformer:
        data["buses"].append({"id": "mv", "voltage_kv": 20})
        data["lines"].append({"from": "mv", "to": "board", **transformer})
    for each in streets:
        for key, parts in each.items():
            data[key] += parts
    return build_grid(data)


def shares(point, name):
    """The share of its wish that each device of a street gives up."""
    return [1 - each.p_kw / each.wish_kw for key, each in point.devices.items() if key.startswith(name)]


def by_agents(site):
    return TellingWorld(site).settled()


EITHER = pytest.mark.parametrize("optimum", [evengrid.solve, pytest.param(by_agents, marks=pytest.mark.slow)])


@EITHER
@pytest.mark.parametrize("device", [ROOF, ROOF | {"cost": 0.08}, CAR, CAR | {"power_factor": 0.95}])
@pytest.mark.parametrize(
    "bottleneck", [{"transformer": TRANSFORMER}, {"mains": {"max_import_kw": 90, "max_export_kw": 90}}]
)
def test_equal_devices_share_alike_behind_one_bottleneck(optimum, device, bottleneck):
    point = optimum(village(street("a", device), **bottleneck))
    assert point.violations == []
    assert min(shares(point, "a")) > 0.2
    assert max(shares(point, "a")) - min(shares(point, "a")) < 0.05


@EITHER
def test_no_power_is_burnt_in_the_cables_to_keep_an_export_limit(optimum):
    point = optimum(village(street("a", ROOF), street("b", ROOF), mains={"max_export_kw": 150}))
    assert point.devices["mains"].p_kw == approx(-150, abs=0.1)
    assert [each.q_kvar for each in point.devices.values() if each.role == "pv"] == approx([0] * 16, abs=0.05)


@EITHER
def test_no_device_moves_for_losses_alone(optimum):
    battery = {"kind": "battery", "min_kw": -9, "max_kw": 9, "rated_kva": 10, "max_kvar": 4}
    battery |= {"capacity_kwh": 9, "cost": 0.01}
    calm = [street("b", ROOF | {"available_kw": 5}, count=3), street("c", battery, count=3, r_ohm=0.3)]
    point = optimum(village(street("a", ROOF, r_ohm=0.04), *calm))
    assert max(shares(point, "a")) > 0.1
    others = [each for name, each in point.devices.items() if name[0] in "bc"]
    assert [(each.p_kw, each.q_kvar) for each in others] == [(each.wish_kw, 0) for each in others]


@EITHER
@pytest.mark.parametrize("device", [ROOF, ROOF | {"max_kvar": 0}, ROOF | {"rated_kva": 20}, CAR])
def test_under_equal_all_that_help_a_voltage_share_alike(optimum, device):
    streets = [street("a", device, r_ohm=0.06), street("b", device, r_ohm=0.04), street("c", device, count=2)]
    efficient = evengrid.solve(village(*streets))
    equal = optimum(village(*streets, sharing="equal"))
    assert equal.violations == []
    for name in "ab":
        assert max(shares(efficient, name)) - min(shares(efficient, name)) > 0.3
        assert max(shares(equal, name)) - min(shares(equal, name)) < 0.05
        assert abs(equal.voltages_pu[f"{name}7"] - 1) == approx(0.1, abs=1e-4)
    assert shares(equal, "c") == [0, 0]
    assert equal.cost_per_h > efficient.cost_per_h


def test_equal_sharing_keeps_a_high_and_a_low_voltage_on_one_feeder():
    trunk = street("t", ROOF, count=1, r_ohm=0.05)
    ends = [street("a", ROOF, start="t0", r_ohm=0.06), street("b", CAR, start="t0", r_ohm=0.06)]
    assert evengrid.solve(village(trunk, *ends, sharing="equal")).violations == []
