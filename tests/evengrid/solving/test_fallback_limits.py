"""Fixed limits are safe, and no tighter than they must be."""

import random

import pytest
from pytest import approx

import evengrid
from benchmarks.site_net import power_flow
from evengrid.solving.fallback import fallback_in_use, work_out_fallback
from evengrid.solving.steady_site import SteadySite
from evengrid_grid.network import Network
from evengrid_grid.random_grids import random_site
from evengrid_grid.schema.scenario import Target
from tests.sites import BATTERY, CHARGER, MAINS, PV, two_buses


def test_the_farm_s_limits_just_fit_by_pandapower():
    found = work_out_fallback(evengrid.read_grid("farm"))
    limits_kw = found.limits_kw
    assert found.violations == []
    site = found.cases["supply"].grid
    buses = [each.model_copy(update={"load_kw": 0.0, "load_kvar": 0.0}) for each in site.buses]
    for bus, least_kw in ((2, 1.5), (3, 9.0)):
        kvar_per_kw = site.buses[bus].load_kvar / site.buses[bus].load_kw
        buses[bus] = buses[bus].model_copy(update={"load_kw": least_kw, "load_kvar": kvar_per_kw * least_kw})
    powers_kva = {name: complex(0 if name == "chargers" else each) for name, each in limits_kw.items()}
    flow = power_flow(site.model_copy(update={"buses": tuple(buses)}), powers_kva, ["mains"])
    assert 0.999 < max(flow.loadings) <= 1
    assert 1.0999 < max(flow.voltages_pu) <= 1.1


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(30))
def test_limits_that_are_called_safe_are_safe_anywhere_between_the_worst_cases(seed):
    sites = (random_site(seed + 100 * more) for more in range(100))
    cases = ((each, work_out_fallback(each)) for each in sites if each.devices[-1].kind == "grid")
    site, found = next(each for each in cases if not each[1].violations)
    rng = random.Random(seed)
    steady = SteadySite(Network(site))
    steady.ask(
        {name: steady.equipment.by_id[name].reading().held_to(each) for name, each in found.limits_kw.items()}
    )
    for _ in range(10):
        for bus in site.buses:
            steady.equipment.set_value(
                Target(bus=bus.id), "load_kw", bus.load_kw * rng.choice([0, rng.random(), 1])
            )
        for part in site.devices:
            if part.kind in ("pv", "load"):
                steady.equipment.set_value(
                    Target(device=part.id), part.quantities[0], part.size_kva * rng.choice([0, 1])
                )
        steady.settle()
        assert steady.point().violations == []


def test_a_stated_limit_is_kept_and_the_others_make_room_for_it():
    other = PV | {"id": "other", "rated_kva": 60}
    free = fallback_in_use(two_buses(MAINS, PV, other)).limits_kw
    assert free["other"] == approx(1.5 * free["pv"], rel=1e-3)
    stated = fallback_in_use(
        two_buses(MAINS, PV | {"fallback_kw": 5}, other, CHARGER | {"fallback_kw": -7})
    ).limits_kw
    assert (stated["pv"], stated["charger"]) == (5, 7)
    assert stated["other"] > free["other"] + 15


def test_an_island_that_no_limits_keep_alive_gets_none():
    former = BATTERY | {"bus": "A", "forming": True, "droop_kw_per_hz": 5}
    found = work_out_fallback(two_buses(former, PV, load_kw=30))
    assert found.limits_kw == {}
    assert found.violations[-1].startswith("with the most load, dark")


def test_a_guard_leaves_the_room_that_is_needed_further_out():
    found = work_out_fallback(evengrid.read_grid("farm"))
    supply = found.cases["supply"].voltages_pu
    assert found.uplinks["shed"] == "barn"
    assert found.guards_pu["shed"].high == approx(supply["barn"], abs=1e-4)
    assert supply["board"] + 0.02 < found.guards_pu["house"].high < 1.1
