"""Charge and deferred load are carried from step to step, and trouble of every kind shows."""

import numpy as np
import pytest

import evengrid
from evengrid.studying import timetable
from tests.evengrid.studying.support import RATED_KW, hourly, stiff_site
from tests.sites import BATTERY, CHARGER, MAINS, PV, two_buses


def newton(site, **more):
    return evengrid.study(site, "newton", **more).controllers["newton"]


def test_a_battery_takes_the_surplus_until_it_is_full_and_gives_it_back_afterwards():
    sun = hourly(RATED_KW + 4, RATED_KW + 4, 0, 0, 0, 0, device="pv", quantity="available_kw")
    account = newton(stiff_site(PV | {"rated_kva": 100, "max_kvar": 0}, BATTERY, profiles=[sun]))
    assert account.battery_charged_kwh == pytest.approx(5 / 0.9, abs=1e-3)
    assert account.curtailed_kwh == pytest.approx(8 - 5 / 0.9, abs=0.03)
    assert account.battery_discharged_kwh == pytest.approx(5 * 0.9, abs=1e-3)
    assert account.series.curtailed_kw[:5] == pytest.approx(0)
    assert account.violations == []


def test_an_overload_that_outlasts_the_battery_is_reported_from_then_on():
    account = newton(stiff_site(BATTERY, profiles=[hourly(*[RATED_KW + 4.4] * 3, bus="B")]))
    assert account.overloaded_h == 2
    assert account.devices["battery"].left_kwh == pytest.approx(0, abs=1e-6)


def test_deferred_load_is_made_up_when_there_is_room_and_else_reported():
    demand = hourly(RATED_KW + 10, RATED_KW + 10, 0, device="charger", quantity="demand_kw")
    site = stiff_site(CHARGER, profiles=[demand])
    whole = newton(site)
    assert (whole.deferred_kwh, whole.never_made_up_kwh) == pytest.approx((20, 0), abs=0.03)
    assert whole.flexible_kwh == pytest.approx(2 * RATED_KW + 20)
    assert whole.series.max_loading.max() <= 1
    cut = evengrid.study(site, "newton", end="02:00")
    assert cut.controllers["newton"].never_made_up_kwh == pytest.approx(20, abs=0.03)
    assert "20.0 kWh of deferred load is never made up" in str(cut)


def test_an_event_sets_a_backlog_and_clearing_one_forgets_the_highest_demand():
    demand = hourly(1000, 5, 5, 5, device="charger", quantity="demand_kw")
    events = [
        {"at_s": 3600 * hour, "device": "charger", "deferred_kwh": kwh} for hour, kwh in ((1, 0), (2, 17))
    ]
    drawn_kw = newton(stiff_site(CHARGER, profiles=[demand], events=events)).series.flexible_kw
    assert drawn_kw[4:] == pytest.approx([5] * 4 + [22] * 4 + [5] * 4, abs=1e-3)


@pytest.mark.slow
def test_solving_steps_together_gives_what_one_step_after_another_gives(monkeypatch):
    together = evengrid.study("farm", ["fallback", "newton"], step="30min", detail=True)
    monkeypatch.setattr(timetable, "FEWEST_STEPS", 1)
    monkeypatch.setattr(timetable, "MOST_STEPS", 1)
    for name, account in evengrid.study(
        "farm", ["fallback", "newton"], step="30min", detail=True
    ).controllers.items():
        assert len(account.totals.pieces) == 48
        assert together.controllers[name].detail.p_kw == pytest.approx(account.detail.p_kw, abs=2e-3)


def test_a_schedule_that_empties_the_battery_is_named():
    plan = hourly(9, 9, device="battery", quantity="schedule_kw")
    refill = {"at_s": 5400, "device": "battery", "soc": 0.1}
    study = evengrid.study(stiff_site(BATTERY, profiles=[plan], events=[refill]), "none")
    assert study.controllers["none"].series.battery_kw == pytest.approx([9, 9, 0, 0, 0, 0, 3.6, 0])
    assert study.notes == [
        "batteries that were empty or full missed at least 12.6 kWh of their schedules: battery"
    ]


def test_an_island_goes_dark_when_its_battery_is_empty_and_returns_with_the_mains():
    former = BATTERY | {"forming": True, "droop_kw_per_hz": 20}
    outage = [{"at_s": 3600 * hour, "device": "mains", "online": on} for hour, on in ((1, False), (3, True))]
    study = evengrid.study(stiff_site(former, profiles=[hourly(4, 4, 4, 4, bus="B")], events=outage))
    for account in study.controllers.values():
        assert (account.dark_h, account.unserved_kwh) == (1, 4)
        assert account.violations == ["dark for 1 h, first at 02:00: A, B"]
        assert account.imbalance_kwh == pytest.approx(0, abs=1e-6)
    assert str(study).count("NOT WITHIN LIMITS") == 4


def test_a_voltage_collapse_is_darkness_and_not_a_low_loading():
    site = two_buses(MAINS, scenario={"profiles": [hourly(10, 900, 10, bus="B")]})
    data = evengrid.study(site, "none").as_json()["controllers"]["none"]
    assert (data["dark_h"], data["unserved_kwh"], data["load_kwh"]) == (1, 900, 20)
    assert data["violations"][0].startswith("dark for 1 h, first at 01:00")


def test_an_open_line_darkens_what_is_behind_it():
    cut = [{"at_s": 3600, "line": ["A", "B"], "closed": False}]
    account = newton(stiff_site(PV, profiles=[hourly(5, 5, bus="B")], events=cut))
    assert (account.pv_kwh, account.curtailed_kwh, account.unserved_kwh) == (30, 0, 5)
    assert account.violations == ["dark for 1 h, first at 01:00: B"]


def test_the_limits_of_the_mains_count():
    site = stiff_site(
        PV,
        mains=MAINS | {"max_export_kw": 20},
        profiles=[hourly(30, 10, device="pv", quantity="available_kw")],
    )
    accounts = evengrid.study(site).controllers
    assert accounts["none"].violations == ["beyond the mains' limits for 1 h, first at 00:00"]
    assert (accounts["newton"].violations, accounts["newton"].curtailed_kwh) == (
        [],
        pytest.approx(10, abs=0.01),
    )


def test_what_is_unknown_qualifies_a_good_verdict():
    site = stiff_site(profiles=[hourly(5, 5, bus="B")], left_out=["C"])
    assert "none: within limits, but for 1 bus LEFT OUT" in str(evengrid.study(site, "none"))


def test_a_site_of_one_bus_has_no_loading_to_show():
    data = {"format": 2, "voltage_kv": 0.4, "buses": [{"id": "A"}], "devices": [MAINS, PV | {"bus": "A"}]}
    study = evengrid.study(evengrid.build_grid(data | {"scenario": {"profiles": [hourly(40, 10, bus="A")]}}))
    for account in study.controllers.values():
        assert (account.import_kwh, account.export_kwh, account.worst_loading) == (10, 20, None)
    assert np.isfinite(study.controllers["newton"].series.band_excess_pu).all()
