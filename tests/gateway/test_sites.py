"""Other sites than the farm through gateway and emulator, against the central optimum."""

from typing import Literal

import pytest

from benchmarks.site_quality import quality_of
from evengrid.solving.optimum import optimum_at
from evengrid_grid.devices.pv import Pv
from evengrid_grid.devices.registry import registered
from evengrid_grid.network import Network
from evengrid_grid.random_grids import random_site
from tests.gateway.rig import Rig, wired

pytestmark = pytest.mark.slow


def assert_near_the_optimum(rig):
    found = quality_of(rig.truth)
    best = quality_of(optimum_at(Network(rig.site), rig.emulator.plant.snapshot()))
    assert found.keeps_limits_like(best)
    assert found.cost <= 1.03 * best.cost + 0.003
    assert rig.summary.ac.gateways.troubles == []


@pytest.mark.parametrize("seed", range(5))
def test_a_random_site_reaches_its_optimum_and_again_from_its_fallback(seed):
    rig = Rig(wired(random_site(seed, 12)))
    rig.run(40)
    assert_near_the_optimum(rig)
    rig.gateways = []
    rig.run(30)
    rig.start_gateways()
    rig.run(60)
    assert_near_the_optimum(rig)


@pytest.mark.parametrize("quirks", ["", "coarse", "overshoots"])
def test_pv_that_wakes_at_its_fallback_is_let_up_to_the_sun(quirks):
    rig = Rig(wired(**{"barn-roof": {"fallback_kw": 20}, "shed-roof": {"available_kw": 10}}), quirks)
    rig.type("set barn-roof available_kw=0")
    rig.run(10)
    rig.type("set barn-roof available_kw=60")
    assert rig.run(1).devices["barn-roof"].p_kw < 22
    assert rig.run(45).devices["barn-roof"].p_kw == pytest.approx(60, abs=0.1)


def test_a_load_with_reactive_power_is_dimmed_by_just_enough():
    dusk = {"barn-roof": {"available_kw": 1}, "shed-roof": {"available_kw": 1}}
    rig = Rig(wired(**dusk, chargers={"demand_kw": 66, "power_factor": 0.85}))
    rig.run(25)
    assert rig.run_safely(5).dimmed_kw > 1
    assert_near_the_optimum(rig)


def test_a_full_battery_that_cannot_keep_its_schedule_is_not_at_fault():
    rig = Rig(wired(battery={"soc": 1, "schedule_kw": -10}))
    rig.run(30)
    assert rig.truth.devices["battery"].asked.p_kw == -10
    assert rig.summary.ac.gateways.troubles == []


def test_a_kind_that_is_no_role_is_limited_and_reported_by_its_role():
    class Wind(Pv):
        kind: Literal["tidal"]

    with registered(Wind):
        rig = Rig(wired(**{"shed-roof": {"kind": "tidal"}}))
        rig.run(15)
        assert rig.run_safely(2).devices["shed-roof"].p_kw == pytest.approx(31.39, abs=0.15)
        summary = rig.summary.ac
    assert (summary.devices["shed-roof"].kind, summary.devices["shed-roof"].role) == ("tidal", "pv")
    assert summary.curtailed_kw == pytest.approx(36 - 31.39, abs=0.15)
