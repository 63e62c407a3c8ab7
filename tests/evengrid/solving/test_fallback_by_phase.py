"""Fixed limits on an unbalanced site, tried on the plant with the devices in random states."""

import random

import pytest
from pytest import approx

import evengrid
from evengrid.solving.steady_site import SteadySite
from evengrid_grid.devices.kind import PowerRange
from evengrid_grid.network import Network
from evengrid_grid.schema.scenario import Target
from tests.sites import MAINS, two_buses

STIFF = {"from": "A", "to": "B", "max_a": 40, "r_ohm": 1e-4, "x_ohm": 1e-5}
RATED_KW = 40 * 0.4 / 3**0.5
"""What one phase, or the neutral, carries."""


def roof(name, phase, bus="B", kva=8):
    return {"id": name, "bus": bus, "kind": "pv", "phases": [phase], "rated_kva": kva}


def heater(name, phase, bus="B", kw=8):
    return {"id": name, "bus": bus, "kind": "load", "phases": [phase], "demand_kw": kw}


def test_a_roof_and_a_load_on_different_phases_share_the_neutral():
    site = two_buses(MAINS, roof("roof", "L1"), heater("heater", "L2"), line=STIFF, control={"limit": 1})
    found = evengrid.fallback(site)
    # Either alone fits its phase. Together their currents are 60 degrees apart in the neutral.
    assert found.limits_kw == approx(dict.fromkeys(["roof", "heater"], RATED_KW / 3**0.5), rel=0.02)
    assert found.violations == []
    assert max(each.max_loading for each in found.cases.values()) == approx(1, abs=0.01)


def test_a_charger_is_limited_for_a_car_on_one_phase():
    charger = {"id": "bay", "bus": "B", "kind": "charger", "max_a": 32, "phases": ["L2", "L3", "L1"]}
    site = two_buses(MAINS, charger, line=STIFF | {"neutral_max_a": 20}, control={"limit": 1})
    assert evengrid.fallback(site).limits_kw["bay"] == approx(3**0.5 * 0.4 * 20, rel=0.01)


def test_what_no_limit_can_prevent_names_its_corner():
    site = two_buses(MAINS, line=STIFF | {"neutral_max_a": 20}, control={"limit": 1})
    loaded = evengrid.build_grid(
        site.model_dump(exclude_unset=True, by_alias=True)
        | {"buses": [{"id": "A"}, {"id": "B", "load_l1_kw": 6, "load_l2_kw": 6, "load_l3_kw": 6}]}
    )
    violation = evengrid.fallback(loaded).violations[0]
    assert "alone, overloaded: A-B (neutral) at 1.299" in violation


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_no_mix_of_sun_and_load_breaks_a_limit(seed):
    draw = random.Random(seed)
    ids = [f"house-{i}" for i in range(6)]
    cable = {"max_a": 63, "r_ohm": 0.04, "x_ohm": 0.006}
    parts = [
        make(f"{make.__name__}-{bus}", draw.choice(["L1", "L2", "L3"]), bus, draw.uniform(4, 9))
        for bus in ids
        for make in (roof, heater)
    ]
    site = evengrid.build_grid(
        {
            "format": 2,
            "voltage_kv": 0.4,
            "buses": [{"id": "A"}, *({"id": bus, "load_l2_kw": 0.3} for bus in ids)],
            "lines": [{"from": a, "to": b, **cable} for a, b in zip(["A", *ids], ids, strict=False)],
            "devices": [MAINS, *parts],
            "control": {"limit": 1},
        }
    )
    found = evengrid.fallback(site)
    assert sum(found.limits_kw.values()) > 15
    steady = SteadySite(Network(site))
    for _ in range(150):
        for part in site.devices[1:]:
            p_kw = draw.choice([0, 1]) * found.limits_kw[part.id] * (1 if part.role == "pv" else -1)
            steady.equipment.impose_range(part.id, PowerRange(min(p_kw, 0), max(p_kw, 0), p_kw), {})
        for bus in ids:
            steady.equipment.set_value(Target(bus=bus), "load_l2_kw", draw.choice([0, 0.3]))
        steady.settle()
        assert steady.point().violations == []
