"""The fixed margins of `control`, in `solve`, a study, the fallback limits and among the agents."""

import pytest
from pytest import approx

import evengrid
from evengrid.solving.fallback import work_out_fallback
from evengrid_grid.errors import GridError
from tests.agents.laws.newton.support import TellingWorld
from tests.sites import CHARGER, GENERATOR, LINE, MAINS, PV, two_buses

LONG = LINE | {"r_ohm": 0.5}
FORMING = GENERATOR | {"bus": "A", "forming": True, "droop_kw_per_hz": 25}
HOURS = {"speed_up": 3600, "profiles": [{"bus": "B", "times_s": [0, 1, 2], "values": [0, 0, 0]}]}


def high_voltage(margin_pu, **more):
    return two_buses(MAINS, PV | {"max_kvar": 0}, line=LONG, control={"voltage_margin_pu": margin_pu}, **more)


def limited_mains(margin_kw, device, **more):
    mains = MAINS | {"max_import_kw": 25, "max_export_kw": 31}
    return two_buses(mains, device, control={"mains_margin_kw": margin_kw}, **more)


def island(reserve_kw):
    return two_buses(FORMING, CHARGER | {"cost": 5}, load_kw=10, control={"reserve_kw": reserve_kw})


def by_agents(site):
    return TellingWorld(site).settled()


@pytest.mark.parametrize("optimum", [evengrid.solve, by_agents])
def test_each_margin_is_kept_where_the_limit_itself_would_not_bind(optimum):
    assert optimum(high_voltage(0)).curtailed_kw == 0
    assert optimum(high_voltage(0.04)).voltages_pu["B"] == approx(1.06, abs=1e-4)
    assert optimum(limited_mains(0, PV)).curtailed_kw == 0
    assert optimum(limited_mains(5, PV)).devices["mains"].p_kw == approx(-26, abs=0.02)
    assert optimum(limited_mains(5, CHARGER)).devices["mains"].p_kw == approx(20, abs=0.02)
    assert optimum(island(0)).dimmed_kw == 0
    assert optimum(island(12)).devices["generator"].p_kw == approx(28, abs=0.05)


def test_a_margin_that_cannot_be_kept_is_no_violation():
    best = evengrid.solve(limited_mains(5, CHARGER, load_kw=18))
    assert (best.devices["charger"].p_kw, best.violations) == (-4, [])
    assert [each.is_broken for each in best.bindings] == [False]


def test_a_reserve_beyond_half_the_range_is_kept_for_more_load():
    assert evengrid.solve(island(24)).devices["generator"].p_kw == approx(16, abs=0.05)


def test_the_fallback_limits_keep_the_margins():
    assert work_out_fallback(high_voltage(0.04)).cases["supply"].voltages_pu["B"] == approx(1.06, abs=1e-4)
    mains = work_out_fallback(limited_mains(5, CHARGER)).cases["demand"].devices["mains"]
    assert mains.p_kw == approx(20, abs=0.02)


@pytest.mark.parametrize("site", [high_voltage(0.04, scenario=HOURS), limited_mains(5, PV, scenario=HOURS)])
def test_a_study_keeps_the_margins(site):
    newton = evengrid.study(site, ["newton"]).as_json()["controllers"]["newton"]
    assert newton["curtailed_kwh"] == approx(3 * evengrid.solve(site).curtailed_kw, rel=1e-3)
    assert newton["curtailed_kwh"] > 9


def test_a_voltage_margin_that_leaves_no_band_is_refused():
    with pytest.raises(GridError, match="voltage_margin_pu: 2 leaves nothing of the band of bus A"):
        high_voltage(2)
