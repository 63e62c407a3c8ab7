"""The farm's day, beside figures from pandapower and IPOPT, and beside the agents."""

import numpy as np
import pytest

import evengrid
from tests.sites import farm


@pytest.fixture(scope="module")
def day():
    return evengrid.study("farm", detail=True)


def test_without_control_it_is_the_day_that_pandapower_finds(day):
    none = day.controllers["none"]
    assert (none.overloaded_h, none.voltage_violated_h) == (6.5, 4.5)
    assert none.worst_loading.value == pytest.approx(1.5086, abs=5e-5)
    assert none.series.lowest_voltage_pu.min() == pytest.approx(0.9619, abs=5e-5)
    assert none.worst_voltage.value == pytest.approx(1.1178, abs=5e-5)
    assert (none.pv_kwh, none.losses_kwh) == pytest.approx((815.7, 52.4), abs=0.05)
    assert none.violations == [
        "overloaded for 6 h 30 min, at worst 1.5086 on street-board at 20:15",
        "outside the voltage band for 4 h 30 min, at worst 1.1178 pu at shed at 13:00",
    ]


@pytest.mark.parametrize("name", ["none", "volt-var", "fallback", "newton"])
def test_energy_balances(day, name):
    data = day.as_json()["controllers"][name]
    given = (
        data["import_kwh"] + data["pv_available_kwh"] - data["curtailed_kwh"] + data["battery_discharged_kwh"]
    )
    served = data["load_kwh"] + data["flexible_demand_kwh"] - data["never_made_up_kwh"]
    assert given == pytest.approx(
        served + data["export_kwh"] + data["battery_charged_kwh"] + data["losses_kwh"], rel=1e-6
    )
    assert abs(data["imbalance_kwh"]) < 1e-6 * given
    battery = data["devices"]["battery"]
    assert battery["left_kwh"] == pytest.approx(
        20 + 0.95 * battery["charged_kwh"] - battery["discharged_kwh"] / 0.95, abs=1e-3
    )


def test_only_newton_and_fallback_keep_the_limits_and_newton_throws_away_less(day):
    assert [bool(each.violations) for each in day.controllers.values()] == [True, True, False, False]
    newton, fallback = (day.controllers[name] for name in ("newton", "fallback"))
    assert 0 < newton.curtailed_kwh < fallback.curtailed_kwh / 2
    assert newton.never_made_up_kwh == 0 < newton.deferred_kwh
    assert fallback.never_made_up_kwh > 30


@pytest.mark.slow
def test_the_agents_reach_the_same_all_day(day):
    run = evengrid.simulate("farm", duration_s=240, sample_s=0.05)
    series = evengrid.time_series(run)
    account = day.controllers["newton"]
    totals = run.as_json()["ac"]
    # Each quarter hour's step of the sun waits under a ceiling, for minutes of the sped-up day.
    assert account.curtailed_kwh < totals["curtailed_kwh"] < 1.3 * account.curtailed_kwh
    assert totals["losses_kwh"] == pytest.approx(account.losses_kwh, rel=0.02)
    # A quarter of an hour is 50 frames, and the agents have settled by its last.
    settled_kw = series.device_p_kw[:-1].reshape(96, 50, -1)[:, -1]
    misses_kw = np.abs(settled_kw - account.detail.p_kw).max(axis=1)
    assert np.median(misses_kw) < 0.02
    assert misses_kw.mean() < 0.4  # the battery fills a little sooner


@pytest.mark.slow
def test_volt_var_rests_where_its_agents_do():
    site = farm(scenario={"profiles": [{"bus": "house", "times_s": [0], "values": [4]}], "duration_s": 40})
    final = evengrid.simulate(site, "volt-var").final
    detail = evengrid.study(site, "volt-var", detail=True).controllers["volt-var"].detail
    assert detail.p_kw[0] == pytest.approx([each.p_kw for each in final.devices.values()], abs=0.02)
    assert detail.q_kvar[0] == pytest.approx([each.q_kvar for each in final.devices.values()], abs=0.02)
    assert final.curtailed_kw > 10


def test_fallback_holds_each_device_to_the_limit_that_solve_gives(day):
    limits_kw = evengrid.fallback("farm").limits_kw
    most_kw = np.abs(day.controllers["fallback"].detail.p_kw).max(axis=0)
    assert most_kw[1:] == pytest.approx([limits_kw[part.id] for part in day.site.devices[1:]])


def test_solve_at_eight_in_the_evening_is_the_optimum_that_ipopt_finds():
    solution = evengrid.solve("farm", at="20:00")
    assert solution.uncontrolled.max_loading == pytest.approx(1.4774, abs=5e-5)
    assert solution.devices["battery"].p_kw == pytest.approx(15)
    assert solution.devices["chargers"].p_kw == pytest.approx(-51.84, abs=0.02)


def test_a_finer_step_changes_nothing_without_control_and_a_coarser_one_is_questioned(day):
    finer = evengrid.study("farm", "none", step="5min")
    assert (len(finer.times), finer.notes) == (288, [])
    assert finer.controllers["none"].losses_kwh == pytest.approx(day.controllers["none"].losses_kwh)
    assert "may miss a peak" in evengrid.study("farm", "none", step="1h").notes[0]
