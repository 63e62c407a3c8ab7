"""What a gateway makes of its readings, against the emulator's power flow."""

import random

import pytest
from pytest import approx

from evengrid_gateway.emulator.sunspec_map import SunSpecMap
from evengrid_gateway.readings import DeviceError
from evengrid_gateway.sunspec.measurements import reading_of
from evengrid_gateway.sunspec.model_chain import ModelBlock
from evengrid_grid.random_grids import random_site
from tests.gateway.rig import Rig, wired


def polled_once(site, quirks="float"):
    rig = Rig(site, quirks, writes=False)
    rig.run(0.5)
    return rig


@pytest.mark.parametrize("seed", [0, 4, 11, 19, 21, 22, 29])
def test_whatever_is_reported_is_true(seed):
    """The sites have transformers and cables, each with a meter at either end or with none."""
    rng = random.Random(seed)
    site = random_site(seed, 9)
    meters = {
        line.name: {"sunspec": rng.choice([None, {"at": line.from_bus}, {"at": line.to_bus, "invert": True}])}
        for line in site.lines
    }
    rig = polled_once(wired(site, **meters))
    truth = rig.truth
    state = rig.state
    unread = {gap.name for gap in rig.summary.ac.gateways.missing}
    assert len(state.gaps.lines) < len(site.lines)
    for k, (line, true) in enumerate(zip(site.lines, truth.lines, strict=True)):
        assert (k in state.gaps.lines) == (line.name in unread)
        seen = (state.ac.loadings[k], state.flows_kw[k])
        assert line.name in unread or seen == approx((true.loading, true.flow_kw), rel=1e-3, abs=2e-3)
    for i, bus in enumerate(site.buses):
        assert (i in state.gaps.buses) == (bus.id in unread)
        assert bus.id in unread or state.voltages_pu[i] == approx(truth.voltages_pu[bus.id], abs=5e-5)


def test_two_meters_and_the_devices_give_the_whole_farm():
    unmetered = ["board-dairy", "board-barn", "barn-shed", "board-yard"]
    rig = polled_once(wired(**{name: {"sunspec": None} for name in unmetered}))
    assert rig.logged_with(f"estimated, as they have no meter: {', '.join(unmetered)}")
    assert rig.state.gaps.lines == rig.state.gaps.loads == []
    assert rig.state.ac.loadings == approx([each.loading for each in rig.truth.lines], abs=1e-3)
    assert rig.state.loads_kw == approx([0, 0, 4, 9, 0, 0, 0], abs=0.01)


def test_a_sleeping_inverter_is_no_zero_to_estimate_from():
    rig = polled_once(
        wired(
            **{
                "barn-shed": {"sunspec": None},
                "shed-roof": {"available_kw": 0},
                "board-barn": {"sunspec": None},
                "street-board": {"sunspec": None},
            }
        )
    )
    assert "line barn-shed" in [gap.title for gap in rig.summary.ac.gateways.missing]
    assert rig.summary.max_loading is None


def test_an_overload_is_told_even_while_other_lines_have_no_reading():
    rig = polled_once(wired(**{name: {"sunspec": None} for name in ("board-house", "board-dairy")}))
    assert (rig.summary.max_line, rig.summary.max_loading) == ("street-board", approx(1.22, abs=1e-3))


def test_a_lost_phase_and_a_wrong_scale_are_no_readings():
    rig = polled_once(wired(), "")
    unit = rig.emulator.units_of("street-board")[0]
    (location,) = unit.meters
    unit.meters.clear()
    for volts, reason in ((0, "phase B reads 0.00"), (23.0, "phase B reads 0.10")):
        unit.sunspec_map.put(location, {"PhVphA": 230, "PhVphB": volts, "PhVphC": 230})
        rig.run(1)
        assert rig.summary.ac.gateways.missing[0].reason == f"{reason} of the nominal voltage"


@pytest.mark.parametrize(
    ("values", "reason"),
    [
        ({"W": 0, "PhVphA": 0, "PhVphB": 0, "PhVphC": 0, "St": 7}, "a frame of zeros"),
        ({"W": 0, "PhVphA": 0, "PhVphB": 0, "PhVphC": 0, "St": 8}, "asleep"),
        ({"W": None, "PhVphA": 230, "PhVphB": 230, "PhVphC": 230, "St": 4}, "not implemented"),
    ],
)
def test_zeros_and_blanks_are_no_readings(values, reason):
    sunspec_map = SunSpecMap("high-first", is_odd=False)
    location = sunspec_map.add(103)
    sunspec_map.put(location, values)
    with pytest.raises(DeviceError, match=reason):
        reading_of(sunspec_map.block(location))


def test_a_value_without_its_scale_factor_is_none_and_an_idle_battery_is_a_true_zero():
    sunspec_map = SunSpecMap("high-first", is_odd=False)
    location = sunspec_map.add(103)
    sunspec_map.put(location, {"W": 0, "PhVphA": 230, "PhVphB": 230, "PhVphC": 230, "St": 2})
    assert reading_of(sunspec_map.block(location), may_sleep=False).p_kw == 0
    words = sunspec_map.block(location).words
    words[14:16] = [500, 0x8000]
    assert ModelBlock(location, words).value("W") is None
