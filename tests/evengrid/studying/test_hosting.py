"""Hosting capacity, on sites whose right answer follows from the line's rating."""

import pytest

import evengrid
from evengrid_grid.files.grid_file import grid_data
from tests.evengrid.studying.support import RATED_KW, hourly, stiff_site
from tests.sites import CHARGER, PV

ROOF = PV | {"max_kvar": 0}
SUN = hourly(0, 20, 20, 40, 20, 0, device="pv", quantity="available_kw")


def within_precision(found_kw, right_kw):
    return right_kw / 1.011 <= found_kw <= right_kw * 1.001


def test_pv_fits_until_the_line_is_full_or_the_share_is_curtailed():
    hosting = evengrid.study(stiff_site(ROOF, profiles=[SUN], load_kw=5), hosting="pv").hosting
    none, newton = (hosting.controllers[name] for name in ("none", "newton"))
    assert within_precision(none.total_kw, RATED_KW + 5)
    assert none.added_kw == none.total_kw - 40
    assert none.limited_by == "A-B is overloaded at 03:00"
    # Of the day's 2.5 hours at full power, 3% is lost in the one hour of the peak.
    assert within_precision(newton.total_kw, (RATED_KW + 5) / (1 - 0.03 * 2.5))
    assert newton.limited_by == "more than 3% is curtailed"
    # A fixed limit cannot count on the load.
    assert within_precision(hosting.controllers["fallback"].total_kw, RATED_KW / (1 - 0.03 * 2.5))


def test_a_sample_of_days_only_guides_the_search():
    # The sample takes every eleventh day, and those are the dull ones.
    peaks_kw = [30 if day % 11 == 0 else 40 for day in range(66)]
    times_s = [86_400 * day + offset_s for day in range(66) for offset_s in (0, 3600)]
    sun = SUN | {"times_s": times_s, "values": [kw for peak_kw in peaks_kw for kw in (peak_kw, 0)]}
    found = evengrid.study(stiff_site(ROOF, profiles=[sun]), "newton", hosting="pv").hosting.controllers[
        "newton"
    ]
    assert within_precision(found.total_kw, RATED_KW / (1 - 0.03 * (60 + 6 * 0.75) / 60))


def test_a_new_system_at_one_bus_may_itself_lose_no_more_than_the_share():
    site = stiff_site(ROOF, profiles=[SUN])
    hosting = evengrid.study(site, ["none", "newton"], hosting="pv", bus="B", max_curtailment=0.1).hosting
    assert within_precision(hosting.controllers["none"].added_kw, RATED_KW - 40)
    assert within_precision(hosting.controllers["newton"].added_kw, RATED_KW / (1 - 0.1 * 2.5) - 40)
    beside_a_large_one = stiff_site(
        ROOF | {"bus": "A", "rated_kva": 4000},
        profiles=[SUN | {"values": [100 * kw for kw in SUN["values"]]}],
    )
    hosting = evengrid.study(beside_a_large_one, "newton", hosting="pv", bus="B").hosting
    assert within_precision(hosting.controllers["newton"].added_kw, RATED_KW / (1 - 0.03 * 2.5))
    at_mains = evengrid.study(site, "none", hosting="pv", bus="A")
    assert at_mains.hosting.controllers["none"].limited_by is None
    assert "none: no limit was found" in str(at_mains)


def test_a_site_without_pv_gets_clear_days_and_is_told_so():
    study = evengrid.study(stiff_site(profiles=[hourly(*[5] * 24, bus="B")]), "none", hosting="pv")
    assert within_precision(study.hosting.controllers["none"].added_kw, RATED_KW + 5)
    assert "clear summer day" in study.hosting.how


@pytest.mark.parametrize("has_chargers", [True, False])
def test_load_fits_until_the_line_is_full_or_the_share_is_deferred(has_chargers):
    if has_chargers:
        site = stiff_site(
            CHARGER, profiles=[hourly(15, 30, 15, 0, device="charger", quantity="demand_kw")], load_kw=10
        )
    else:
        site = stiff_site(profiles=[hourly(5, 10, 5, 0, bus="B")])
    found = evengrid.study(site, ["none", "newton"], hosting="load").hosting.controllers
    assert within_precision(found["none"].total_kw, RATED_KW - 10)
    assert within_precision(found["newton"].total_kw, (RATED_KW - 10) / (1 - 0.03 * 2))


@pytest.mark.slow
def test_a_sick_site_has_no_room_and_the_size_that_is_reported_holds_in_a_study_of_its_own():
    study = evengrid.study("farm", ["none", "fallback"], hosting="pv")
    none, fallback = study.hosting.controllers.values()
    assert (none.total_kw, none.added_kw, fallback.added_kw) == (None, 0, 0)
    assert "even with next to none, street-board is overloaded at 18:30" in str(study)
    for margin, fits in ((1, True), (1.01, False)):
        factor = margin * fallback.total_kw / 115
        data = grid_data(study.site)
        for part in data["devices"][1:3]:
            part |= {key: factor * part[key] for key in ("available_kw", "rated_kva", "max_kvar")}
        for each in data["scenario"]["profiles"]:
            if each.get("quantity") == "available_kw":
                each["values_kw"] = [factor * kw for kw in each["values_kw"]]
        account = evengrid.study(evengrid.build_grid(data), "fallback").controllers["fallback"]
        assert (account.curtailed_kwh <= 0.03 * account.pv_available_kwh) == fits
