"""The queue's rules, and what `solve` and studies make of them."""

import random

import numpy as np
import pytest
from pytest import approx

import evengrid
from benchmarks.charging import lossless, most_kwh
from benchmarks.depots import seeded_depot
from evengrid_grid.charging.claims import Need, claim_of
from evengrid_grid.charging.queue import allot, by_phase_kw
from evengrid_grid.charging.rooms import PhaseRoom
from evengrid_grid.schema.changes import with_changes
from tests.charging.support import KW_PER_A, pausing_loads, van, yard
from tests.sites import two_buses

pytestmark = pytest.mark.filterwarnings("ignore:without r0_ohm")


def under_newton(site, **options):
    return evengrid.study(site, ["newton"], **options).controllers["newton"]


def test_grants_fit_the_room_and_leave_nothing_that_a_claim_could_use():
    rng = random.Random(0)
    for _ in range(300):
        claims = []
        for _ in range(rng.randint(1, 12)):
            phases = rng.randint(1, 7)
            most_kw = 3.7 * phases.bit_count()
            need = Need(rng.uniform(1, 40), 40, rng.uniform(0, 12), most_kw)
            options = {"least_kw": 0.375 * most_kw, "most_kw": most_kw, "is_running": rng.random() < 0.5}
            claims.append(claim_of(phases=phases, cost_per_kwh=1, need=need, **options))
        room = PhaseRoom([rng.uniform(-1, 20) for _ in range(3)], rng.uniform(0, 50))
        granted_kw = allot(claims, room)
        used_kw = by_phase_kw(claims, granted_kw)
        assert all(used <= max(most, 0) + 1e-9 for used, most in zip(used_kw, room.phases_kw, strict=True))
        assert sum(granted_kw) <= room.total_kw + 1e-9
        left = PhaseRoom(np.subtract(room.phases_kw, used_kw), room.total_kw - sum(granted_kw))
        for claim, kw in zip(claims, granted_kw, strict=True):
            assert kw == 0 or claim.least_kw <= kw <= claim.most_kw
            assert kw == claim.most_kw or left.most_kw(claim) < (1e-6 if kw else claim.least_kw)


def test_solve_runs_as_many_pausing_loads_as_fit():
    best = evengrid.solve(pausing_loads())
    drawn_kw = sorted(-each.p_kw for name, each in best.devices.items() if name != "mains")
    assert drawn_kw == approx([0] * 3 + [4.35] * 5, abs=0.01)
    assert best.max_loading == approx(0.9, abs=1e-4)
    assert {str(each.limits[0]) for each in best.yields} == {"line main-yard"}


def test_solve_gives_the_van_with_the_least_slack_all_that_it_takes():
    best = evengrid.solve(yard([van(0, 20), van(1, 40), van(2, 10)], import_kw=17), at="18:00")
    assert [-best.devices[f"bay-{i}"].p_kw for i in range(3)] == approx([5.89, 48 * KW_PER_A, 0], abs=0.02)


def test_the_depot_fills_every_van_within_its_limits():
    result = under_newton("depot", detail=True)
    report = result.as_json()
    assert (report["violations"], report["sessions_short"], report["short_kwh"]) == ([], 0, 0)
    assert [each["delivered_kwh"] for each in report["sessions"]] == approx(
        [each["wanted_kwh"] for each in report["sessions"]]
    )
    assert (len(report["sessions"]), result.flexible_kwh) == (24, approx(809.4))
    assert 124 < report["peak_import_kw"] <= 125 and report["max_loading"] <= 0.9
    # Only in the step in which a van becomes full may its mean be below the minimum.
    for session, drawn_kw in zip(
        evengrid.read_grid("depot").scenario.sessions, -result.detail.p_kw[:, 1:].T, strict=True
    ):
        assert drawn_kw[drawn_kw > 0][:-1].min() >= 6 * KW_PER_A * session.phases - 1e-6


def test_a_shortfall_is_shared_by_what_each_wants():
    result = under_newton(with_changes(evengrid.read_grid("depot"), {"mains.max_import_kw": 70}, []))
    shares = [each.short_kwh / each.wanted_kwh for each in result.sessions]
    assert not result.violations and result.sessions_short == 24
    assert np.std(shares) < 0.06 and min(shares) > 0.15
    assert result.flexible_kwh > 0.99 * 40 * 13.5


@pytest.mark.parametrize("max_pauses", [0, 1])
def test_a_session_is_paused_no_more_than_its_charger_allows(max_pauses):
    urgent = [van(1, 11, f"{hour}:00", f"{hour + 1}:00") for hour in (19, 21)]
    site = yard([van(0, 40, departure="08:00"), *urgent], import_kw=11.2, charger={"max_pauses": max_pauses})
    slow, *others = under_newton(site).sessions
    assert (slow.pauses, slow.short_kwh) == (max_pauses, 0)
    assert [each.short_kwh > 3 for each in others] == [max_pauses == 0, True]


@pytest.mark.parametrize(
    "line",
    [{"length_m": 1500}, {"neutral_max_a": 10}, {"max_unbalance_kva": 2.5}],
    ids=lambda line: next(iter(line)),
)
def test_pausing_keeps_the_limits_that_the_minimum_alone_would_break(line):
    vans = [van(bay, 5, departure="08:00", phases=1) for bay in range(0, 12, 3)]
    study = evengrid.study(yard(vans, bays=10, line=line), ["none", "newton"])
    assert study.controllers["none"].violations
    assert (study.controllers["newton"].violations, study.controllers["newton"].sessions_short) == ([], 0)


@pytest.mark.parametrize("seed", range(3))
def test_a_seeded_depot_gets_nearly_what_a_linear_program_delivers(seed):
    site = seeded_depot(seed)
    result = under_newton(site)
    best_kwh = most_kwh(lossless(site))
    assert not result.violations and 0.98 * best_kwh <= result.flexible_kwh <= best_kwh + 1e-6


@pytest.mark.parametrize(("keys", "events"), [({"catch_up": False}, []), ({}, [{"online": False}])])
@pytest.mark.parametrize("can_pause", [False, True])
def test_what_a_load_cannot_make_up_is_missed(keys, events, can_pause):
    cars = {"id": "cars", "bus": "yard", "kind": "load", "rated_kw": 44, "can_pause": can_pause} | keys
    profile = {
        "device": "cars",
        "quantity": "demand_kw",
        "times_s": [0, 14400, 57600],
        "values_kw": [44, 0, 0],
    }
    events = [each | {"at_s": 14400, "device": "cars"} for each in events]
    result = under_newton(yard(bays=0, import_kw=11, others=[cars], profiles=[profile], events=events))
    assert (result.never_made_up_kwh, result.flexible_kwh) == approx((132, 44), abs=0.4)


def test_fallback_limits_are_off_or_at_least_the_minimum():
    site = yard([van(bay, 20, phases=1 + bay % 3) for bay in range(6)], bays=6, fuse_a=30)
    fallback = evengrid.fallback(site)
    assert sorted(each / KW_PER_A / 3 for each in fallback.limits_kw.values()) == approx(
        [0] * 2 + [6.7] * 4, abs=0.1
    )
    result = evengrid.study(site, ["fallback"]).controllers["fallback"]
    assert not (fallback.violations or result.violations) and result.flexible_kwh > 0


def test_a_study_that_cuts_a_session_does_not_call_it_short():
    result = under_newton(yard([van(0, 40, departure="06:00")], import_kw=5), start="21:00", end="23:00")
    (session,) = result.sessions
    assert (session.wanted_kwh, session.has_left, result.sessions_short) == (30, False, 0)


def test_the_highest_quarter_hour_is_a_mean_over_the_clock_s():
    result = evengrid.study(yard([van(0, 40, "18:10", "18:20")]), ["none"], start="18:10").controllers["none"]
    assert result.peak_import_kw == approx(11.09, abs=0.02)
    result = evengrid.study(yard([van(0, 40, "18:10", "18:20")], start="18:00", duration_s=1800), ["none"])
    assert result.controllers["none"].peak_import_kw == approx(11.09 / 3, abs=0.02)


def test_hosting_adds_vehicles_until_energy_is_missed():
    study = evengrid.study(yard([van(0, 20)], bays=1, import_kw=27), ["none", "newton"], hosting="load")
    assert {name: each.vehicles for name, each in study.hosting.controllers.items()} == {
        "none": 2,
        "newton": 5,
    }
    assert study.hosting.controllers["newton"].limited_by == "more than 3% is missed"


def test_a_depot_needs_no_line():
    bay = {"id": "bay-0", "bus": "main", "kind": "charger", "max_a": 16}
    mains = {"id": "mains", "bus": "main", "kind": "grid", "max_import_kw": 2}
    data = {"format": 2, "voltage_kv": 0.4, "buses": [{"id": "main"}], "devices": [mains, bay]}
    site = evengrid.build_grid(data | {"scenario": {"sessions": [van(0, 10, phases=1)]}})
    assert "1 of 1 session ends short, by 2.0 kWh" in str(evengrid.study(site, ["newton"]))


def test_a_single_phase_generator_gives_its_whole_rating_on_its_phase():
    generator = {"id": "set", "bus": "A", "kind": "generator", "forming": True, "droop_kw_per_hz": 5}
    generator |= {"max_kw": 6, "rated_kva": 6, "phases": ["L1"]}
    charger = {"id": "bay-0", "bus": "B", "kind": "charger", "max_a": 16, "phases": ["L1"]}
    site = two_buses(generator, charger, scenario={"sessions": [van(0, 10, departure="21:00")]})
    result = evengrid.study(site, ["newton"]).controllers["newton"]
    assert (result.violations, result.short_kwh) == ([], 0)
