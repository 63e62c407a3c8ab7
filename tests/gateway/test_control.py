"""The farm through gateway and emulator, in virtual time."""

import pytest
from pytest import approx

import evengrid
from tests.gateway.rig import Rig, wired

pytestmark = pytest.mark.slow

OPTIMUM_PER_H = evengrid.solve(evengrid.read_grid("farm")).cost_per_h
LIMITS_KW = evengrid.fallback(evengrid.read_grid("farm")).limits_kw
INVERTERS = ("barn-roof", "shed-roof", "battery")


def settled(quirks="", site=None, **more):
    rig = Rig(site or wired(), quirks, **more)
    rig.run(15)
    return rig


def for_inverters(**keys):
    return wired(**{name: {"sunspec": keys} for name in INVERTERS})


def is_at_the_optimum(point):
    powers_kw = [point.devices[name].p_kw for name in INVERTERS]
    return not point.violations and powers_kw == approx([70, 31.39, -15], abs=0.15)


@pytest.mark.parametrize(
    "quirks", ["", "legacy float", "legacy odd-map no-timer", "shifting-scale zero-frames"]
)
def test_the_farm_comes_within_its_limits_at_the_optimum(quirks):
    rig = Rig(wired(), quirks)
    assert (rig.truth.max_loading, rig.truth.voltages_pu["shed"]) == approx((1.22, 1.118), abs=1e-3)
    rig.run(15)
    assert rig.run_safely(10).cost_per_h == approx(OPTIMUM_PER_H, rel=0.01)
    assert rig.summary.max_loading == approx(rig.truth.max_loading, abs=5e-4)


@pytest.mark.parametrize("quirk", ["overshoots", "undershoots"])
def test_devices_that_miss_their_set_points_are_steered_by_the_lines_meters(quirk):
    rig = settled(quirk)
    rig.run(5)
    assert rig.run_safely(20).cost_per_h == approx(OPTIMUM_PER_H, rel=0.03)


def test_coarse_readings_and_limits_cost_a_little_and_come_to_rest():
    rig = settled("coarse no-timer")
    rig.written.clear()
    assert rig.run_safely(30).cost_per_h < 1.08 * OPTIMUM_PER_H
    assert {name for _, name, *_ in rig.written} == {"chargers"}  # whose timer is refreshed


@pytest.mark.parametrize("max_a", [99.96, 100.03])
def test_a_meter_that_rounds_hides_no_overload(max_a):
    rig = settled({"street-board": {"coarse"}}, wired(**{"street-board": {"max_a": max_a}}))
    assert 0.997 < rig.run_safely(10).max_loading < 0.9995


def test_the_worst_phase_is_guarded():
    rig = settled("unbalanced")
    rig.run(20)  # barn-roof is curtailed at first, and must show its sun again
    truth = rig.run_safely(5)
    assert (1.1 * truth.max_loading, 1.005 * truth.voltages_pu["shed"]) == approx((1, 1.1), abs=1e-3)


def test_meters_at_either_end_with_either_sign():
    site = wired(
        **{
            "street-board": {"sunspec": {"at": "board", "invert": True}},
            "board-barn": {"sunspec": {"invert": True, "invert_kvar": True}},
            "barn-shed": {"sunspec": {"at": "shed", "word_order": "low-first"}},
            "shed-roof": {"sunspec": {"invert_kvar": True, "word_order": "low-first"}},
        }
    )
    assert is_at_the_optimum(settled(site=site).truth)
    # The entries are what counts: on devices that are wired as usual, they are found out.
    rig = Rig(site, emulated=wired())
    rig.run(12)
    assert "board: its readings do not add up" in " ".join(rig.summary.ac.gateways.troubles)


def test_a_reversed_meter_is_not_steered_by():
    rig = Rig(wired(), {"street-board": {"reversed"}})
    rig.run(45)
    assert rig.logged_with("board: its readings do not add up")
    assert rig.run_safely(2).devices["shed-roof"].p_kw <= LIMITS_KW["shed-roof"]


def test_read_only_writes_nothing_and_keeps_showing_the_optimum():
    rig = Rig(wired(), writes=False)
    assert rig.run(40).max_loading == approx(1.22, abs=1e-3)
    assert rig.written == []
    (would,) = rig.logged_with("would set shed-roof")
    assert would.startswith("would set shed-roof to at most 31.3")
    assert "WMaxLimPct=78" in would
    summary = rig.summary
    assert summary.ac.devices["barn-roof"].asked.p_kw > 70  # a shed that seemed stuck would get it limited
    assert (summary.ac.gateways.read_only, summary.ac.gateways.troubles, summary.ac.curtailed_kw) == (
        True,
        [],
        0,
    )
    assert not any(agent.status(rig.now_s).device_stuck for agent in rig.agents.values())


def test_without_its_gateway_the_farm_is_safe_even_in_its_worst_case_and_control_returns():
    rig = settled()
    rig.gateways = []
    rig.run_safely(26)
    assert rig.summary.max_loading is None
    rig.type("set barn-roof available_kw=75")
    rig.type("set shed-roof available_kw=40")
    truth = rig.run_safely(2)
    assert {name: truth.devices[name].p_kw for name in INVERTERS} == approx(
        {name: LIMITS_KW[name] for name in INVERTERS}, abs=0.02
    )
    rig.type("set barn-roof available_kw=70")
    rig.start_gateways()
    assert is_at_the_optimum(rig.run(45))


def test_a_set_point_that_comes_while_the_gateway_leaves_does_not_undo_the_fallback():
    rig = settled("legacy")
    for bus in rig.gateways[0].buses.values():
        bus.leave()
    rig._tick = lambda gateway: None
    assert rig.run(6).devices["shed-roof"].asked.p_kw == approx(LIMITS_KW["shed-roof"], abs=0.01)


def test_a_restart_of_the_gateway_moves_nothing():
    rig = settled()
    rig.start_gateways()
    assert is_at_the_optimum(rig.run_safely(10))


def test_a_silent_agents_devices_stay_at_their_fallback_even_if_the_gateway_then_dies():
    rig = settled("legacy")
    assert rig.logged_with(
        "shed-roof has no fallback value in model 123: if the gateway dies it RETURNS TO FULL POWER"
    )
    rig.silenced = {"shed", "barn"}
    rig.run_safely(22)
    assert rig.logged_with("without set-points, devices go to their fallback at")
    rig.gateways = []
    assert rig.run_safely(40).devices["shed-roof"].p_kw == approx(LIMITS_KW["shed-roof"], abs=0.01)


@pytest.mark.parametrize(
    ("revert", "warning", "is_safe"),
    [(True, "RETURNS TO FULL POWER", False), (False, "KEEPS ITS LAST", True)],
)
def test_what_is_said_of_model_123_is_what_happens(revert, warning, is_safe):
    rig = settled("legacy", for_inverters(revert=revert))
    assert len(rig.logged_with(warning)) >= 2
    rig.gateways = []
    assert (not rig.run(30).violations) == is_safe


def test_an_unplugged_meter_is_estimated_or_else_its_buses_fall_back():
    rig = settled()
    rig.type("unplug street-board")
    assert is_at_the_optimum(rig.run_safely(5))
    gateways = rig.summary.ac.gateways
    assert ([gap.title for gap in gateways.missing], gateways.estimated) == (
        ["the meter of street-board"],
        ["street-board"],
    )
    rig.type("unplug board-house")
    assert rig.run_safely(35).devices["shed-roof"].p_kw == approx(LIMITS_KW["shed-roof"], abs=0.01)
    summary = rig.summary
    assert (summary.max_loading, summary.dark) == (None, [])
    assert not {"street", "house"} & summary.ac.voltages_pu.keys()
    rig.type("plug street-board")
    rig.type("plug board-house")
    assert is_at_the_optimum(rig.run(20))
    assert rig.summary.ac.gateways.missing == []


def test_an_unplugged_inverter_is_planned_round_and_taken_up_where_it_stands():
    rig = settled()
    rig.type("unplug shed-roof")
    rig.run(30)
    assert "shed-roof" not in rig.summary.ac.devices
    rig.type("plug shed-roof")
    assert rig.run_safely(60).devices["shed-roof"].p_kw == approx(31.39, abs=0.15)
    assert rig.summary.ac.curtailed_kw == approx(36 - 31.39, abs=0.15)


@pytest.mark.parametrize("quirk", ["", "night-blank", "night-errors"])
def test_at_dusk_the_roofs_have_no_reading_and_the_chargers_are_dimmed(quirk):
    rig = Rig(wired(), quirk)
    for setting in (
        "barn-roof available_kw=0",
        "shed-roof available_kw=0",
        "chargers demand_kw=66",
        "dairy load_kw=25",
    ):
        rig.type(f"set {setting}")
    rig.run(20)
    truth = rig.run_safely(3)
    assert (truth.max_loading, truth.devices["battery"].p_kw) == approx((1, 15), abs=0.002)
    assert list(rig.summary.ac.devices) == ["mains", "battery", "chargers"]
    assert {gap.is_fault for gap in rig.summary.ac.gateways.missing} == {bool(quirk)}
    assert rig.summary.ac.dimmed_kw == approx(truth.dimmed_kw, abs=0.1)


@pytest.mark.parametrize(
    ("quirk", "fault"),
    [
        ("drops-writes", "it does not keep what is written"),
        ("no-effect", "the limit that was written has no effect"),
    ],
)
def test_a_write_without_effect_is_named_and_the_others_make_up_for_it(quirk, fault):
    rig = Rig(wired(), {"shed-roof": {quirk}})
    rig.run(45)
    assert f"shed-roof: {fault}" in rig.summary.ac.gateways.troubles[0]
    assert rig.run_safely(2).devices["shed-roof"].p_kw == 36
    (gateway,) = rig.gateways
    for bus in gateway.buses.values():
        bus.leave()
    rig.run(3)
    notices = [each.text for each in gateway.alarms.exit_notices(gateway.devices)]
    assert [text.split()[0] for text in notices if "could NOT be left" in text] == ["shed-roof"]


def test_an_inverter_that_hid_its_ratings_at_night_is_limited_once_it_wakes():
    rig = Rig(wired(), "legacy night-blank")
    rig.type("set shed-roof available_kw=0")
    sunspec_map = rig.emulator.units_of("shed-roof")[0].sunspec_map
    by_day = [*sunspec_map.words]
    sunspec_map.store(40124, [0] * 26)  # the points of model 120
    sunspec_map.store(40152, [0] * 30)  # and of 121
    rig.run(3)
    sunspec_map.words[:] = by_day
    rig.type("set shed-roof available_kw=36")
    assert is_at_the_optimum(rig.run(25))


def test_a_device_that_needs_its_enable_toggled_gets_that():
    assert is_at_the_optimum(settled("needs-toggle", for_inverters(toggle_enable=True)).truth)


def test_two_gateways_estimate_across_their_border():
    site = wired(
        **{name: {"sunspec": None} for name in ("street-board", "board-barn", "barn-shed", "board-yard")}
    )
    rig = Rig(site, groups=[["street", "board", "house", "dairy", "yard"], ["barn", "shed"]])
    assert is_at_the_optimum(rig.run(30))
    assert rig.summary.max_loading == approx(rig.truth.max_loading, abs=1e-3)


def test_lines_that_cannot_be_estimated_are_named_at_start_and_the_rest_is_guarded():
    rig = Rig(wired(**{"board-house": {"sunspec": None}, "board-dairy": {"sunspec": None}}))
    rig.run(1)
    assert [text.rpartition(": ")[2] for text in rig.logged_with("NOT GUARDED")] == [
        f"line board-{bus} has no meter and cannot be estimated" for bus in ("house", "dairy")
    ]
    assert is_at_the_optimum(rig.run(30))
    assert rig.summary.max_loading is None


def test_a_meter_of_the_mains_and_one_with_named_registers():
    def registers(*addresses, **keys):
        return [{"address": address, "type": "float32", "table": "input"} | keys for address in addresses]

    plain = {"host": "127.0.0.1", "port": 99, "at": "shed", "voltage_v": registers(0, 2, 4)}
    plain |= {"current_a": registers(6, 8, 10), "p_kw": registers(12, 14, 16, scale=0.001)}
    plain |= {"q_kvar": registers(60, type="int16", scale=-0.01)}
    site = wired(
        mains={"max_export_kw": 60, "sunspec": {"host": "127.0.0.1", "port": 98, "invert": True}},
        **{"barn-shed": {"sunspec": None, "modbus": plain}},
    )
    rig = settled(site=site)
    rig.run(8)
    assert rig.run_safely(2).devices["mains"].p_kw == approx(-60, abs=0.1)
    assert rig.state.ac.loadings[4] == approx(rig.truth.lines[4].loading, abs=1e-3)
    assert rig.summary.ac.gateways.troubles == rig.summary.ac.gateways.estimated == []


def test_the_mains_limit_is_kept_without_a_meter_of_its_own():
    rig = settled(site=wired(mains={"max_export_kw": 50}))
    rig.run(10)
    assert rig.run_safely(3).devices["mains"].p_kw == approx(-50, abs=0.1)
