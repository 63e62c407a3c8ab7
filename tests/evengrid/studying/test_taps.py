"""Tap changers in a study, with pandapower's `DiscreteTapControl` as the referee."""

import numpy as np
import pandapower
import pytest
from pandapower.control import DiscreteTapControl
from pytest import approx

import evengrid
from evengrid.cli.main import main
from evengrid.studying import timetable
from tests.evengrid.studying.support import hourly
from tests.sites import BATTERY, PV, point_at, running, substation

pytestmark = pytest.mark.filterwarnings("ignore")


def net_with_a_controller(**tap):
    net = pandapower.create_empty_network()
    high, low, far = (
        pandapower.create_bus(net, kv, name=name) for name, kv in (("H", 20), ("L", 0.4), ("F", 0.4))
    )
    pandapower.create_ext_grid(net, high, name="mains")
    nameplate = {"sn_mva": 0.4, "vn_hv_kv": 20, "vn_lv_kv": 0.4, "vk_percent": 6, "vkr_percent": 1.2}
    taps = {
        "tap_side": "hv",
        "tap_neutral": 5,
        "tap_min": 1,
        "tap_max": 9,
        "tap_pos": 6,
        "tap_step_percent": 1.5,
    }
    pandapower.create_transformer_from_parameters(
        net, high, low, pfe_kw=1, i0_percent=0.4, tap_changer_type="Ratio", **nameplate, **taps | tap
    )
    pandapower.create_line(net, low, far, 0.1, "NAYY 4x150 SE")
    pandapower.create_load(net, far, 0.15, 0.05)
    DiscreteTapControl(net, 0, vm_lower_pu=0.99, vm_upper_pu=1.015)
    return net


@pytest.mark.slow
@pytest.mark.parametrize("tap", [{}, {"tap_side": "lv"}, {"tap_step_percent": -1.5}])
def test_positions_voltages_and_loadings_are_pandapower_s(tap, tmp_path, monkeypatch):
    monkeypatch.setattr(timetable, "MOST_STEPS", 3)
    monkeypatch.setattr(timetable, "FEWEST_STEPS", 3)
    net = net_with_a_controller(**tap)
    pandapower.to_json(net, tmp_path / "net.json")
    mains_pu = np.random.default_rng(1).uniform(0.93, 1.1, 4).repeat(2) + np.tile([0, 0.008], 4)
    changes = {"site.scenario": {"profiles": [hourly(*mains_pu, device="mains", quantity="voltage_pu")]}}
    result, saved = (
        evengrid.study(source, "none", ac=True, set=changes, detail=True).controllers["none"]
        for source in (net, tmp_path / "net.json")
    )
    assert saved.taps == result.taps
    wanted = [net.trafo.tap_pos[0]]
    for step, voltage_pu in enumerate(mains_pu):
        net.ext_grid["vm_pu"] = voltage_pu
        pandapower.runpp(net, run_control=True, numba=False)
        wanted.append(net.trafo.tap_pos[0])
        assert result.detail.voltage_pu[step] == approx(net.res_bus.vm_pu.to_numpy(), abs=1e-7)
        assert 100 * result.detail.loading[step].min() == approx(net.res_trafo.loading_percent[0], abs=1e-4)
    sign = np.sign(net.trafo.tap_step_percent[0])
    assert (5 + sign * result.series.tap_positions[:, 0]).tolist() == wanted[1:]
    assert result.tap_operations == np.abs(np.diff(wanted)).sum() > 5


@pytest.mark.slow
def test_a_copy_of_the_net_carries_the_tap_that_solve_found(tmp_path, capsys):
    net = net_with_a_controller()
    net.ext_grid["vm_pu"] = 0.98
    pandapower.to_json(net, tmp_path / "net.json")
    assert (
        main(["solve", str(tmp_path / "net.json"), "--ac", "--write-back", str(tmp_path / "back.json")]) == 0
    )
    assert "Tap positions: -2 on H-L" in capsys.readouterr().out
    assert pandapower.from_json(tmp_path / "back.json").trafo.tap_pos[0] == 3


def test_a_controller_that_cannot_be_carried_over_is_named():
    with pytest.warns(evengrid.AssumptionWarning, match="shifts the phase stays where it is: trafo 0"):
        site = evengrid.from_pandapower(net_with_a_controller(tap_step_degree=30), ac=True)
    assert not any(line.tap_changer for line in site.lines)


def test_simbench_s_marks_count_only_with_auto_tap_which_a_note_offers():
    net = net_with_a_controller()
    net.controller = net.controller.iloc[:0]
    with pytest.raises(evengrid.GridError, match="--auto-tap finds no transformer"):
        evengrid.from_pandapower(net, ac=True, auto_tap=True)
    net.trafo = net.trafo.assign(autoTap=1, autoTapSide="lv", autoTapSetp=1.025, tap_changer_type=None)
    with pytest.warns(evengrid.AssumptionWarning, match="add --auto-tap"):
        assert not any(line.tap_changer for line in evengrid.from_pandapower(net, ac=True).lines)
    (line,) = (
        each for each in evengrid.from_pandapower(net, ac=True, auto_tap=True).lines if each.tap_changer
    )
    assert (line.ratio, line.tap_changer.position, line.tap_changer.target_pu) == (None, 1, 1.025)


def test_short_steps_wait_for_the_delay_as_the_plant_does():
    profile = {
        "device": "mains",
        "quantity": "voltage_pu",
        "times_s": [0, 10, 30, 40],
        "values": [1, 1.05, 1, 1.05],
    }
    site = substation(scenario={"profiles": [profile], "duration_s": 200})
    found = evengrid.study(site, "none", step="10s").controllers["none"].series.tap_positions[:, 0]
    plant = running(site)
    assert found.tolist() == [point_at(plant, t_s).taps["HV-LV"].position for t_s in range(5, 200, 10)]
    assert found[[6, 7, -1]].tolist() == [0, 1, 3]


def sunny_day(**changer):
    """The inverter's reactive power pulls the transformer's voltage out of the tap changer's band."""
    pv = PV | {"rated_kva": 80, "max_kvar": 50}
    profile = hourly(0, 30, 60, 60, 30, 0, device="pv", quantity="available_kw")
    return substation(pv, BATTERY, changer=changer, scenario={"profiles": [profile]})


@pytest.mark.slow
def test_newton_blocks_the_steps_that_would_work_against_it():
    blocked, free = (
        evengrid.study(sunny_day(blocking=blocking), "newton").controllers["newton"]
        for blocking in (True, False)
    )
    assert blocked.violations == free.violations == []
    assert blocked.tap_operations == 0
    assert free.taps["HV-LV"].lowest < 0
    assert free.curtailed_kwh > blocked.curtailed_kwh + 10
    assert evengrid.solve(sunny_day(), at="02:30").taps["HV-LV"].operations == 0


@pytest.mark.slow
def test_simulated_agents_meet_the_same_taps():
    site = substation(
        PV | {"available_kw": 1},
        scenario={"profiles": [hourly(1, 1.05, 0.97, device="mains", quantity="voltage_pu")]},
    )
    none, exact = evengrid.study(site, ["none", "exact"]).controllers.values()
    assert exact.series.tap_positions.tolist() == none.series.tap_positions.tolist() == [[0], [3], [-2]]
