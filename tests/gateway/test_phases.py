"""An unbalanced site behind a gateway. The emulator's three-phase power flow is the referee."""

import copy
from functools import cache

import numpy as np
import pytest
from pytest import approx

from evengrid_grid.files.grid_file import grid_data
from evengrid_grid.schema.building import build_grid
from evengrid_importers.sources import read_grid
from tests.gateway.rig import Rig, wired
from tests.gateway.test_commissioning import Commissioning

NO_METER = {"sunspec": None}


@cache
def _street():
    return {key: value for key, value in grid_data(read_grid("street")).items() if key != "scenario"}


def street(**changes):
    return wired(build_grid(copy.deepcopy(_street())), **changes)


def read(site, quirks=None, **options):
    rig = Rig(site, quirks, writes=False, **options)
    rig.run(3)
    return rig


def assert_sees_the_truth(rig, *, within_a=0.1, within_pu=1e-3):
    seen = rig.state.phases
    true = rig.emulator.plant.snapshot().phases
    assert rig.state.gaps.lines == rig.state.gaps.buses == []
    assert np.array(seen.currents_a) == approx(np.array(true.currents_a), abs=within_a)
    assert np.array(seen.voltages_pu) == approx(np.array(true.voltages_pu), abs=within_pu)
    assert np.array(seen.flows_kw) == approx(np.array(true.flows_kw), abs=0.25 * within_a)
    assert np.array(seen.loadings) == approx(np.array(true.loadings), abs=0.035)
    assert rig.troubles == []


@pytest.mark.parametrize("quirks", ["", "float legacy"])
def test_the_monitor_has_each_phase_and_names_the_worst(quirks):
    rig = read(street(), quirks)
    assert_sees_the_truth(rig)
    true = rig.emulator.plant.summary()
    assert rig.summary.max_conductor == true.max_conductor
    assert rig.summary.ac.worst_phases == true.ac.worst_phases


def test_the_agent_gets_its_loads_and_lines_by_phase():
    rig = read(street())
    ac = rig.gateways[0].tick(rig.now_s).meters["no-2"].ac
    assert ac.phases.loads_kw == approx((0, 2, 0), abs=0.03)
    assert ac.phases.lines["no-4"].p_kw[0] < -10 < 7 < ac.phases.lines["no-4"].p_kw[1]
    assert ac.devices["roof-2"].phases == ("L3",)


@pytest.mark.parametrize("template", ["eastron-sdm630", "carlo-gavazzi-em"])
def test_a_template_reads_each_phase(template):
    meter = NO_METER | {"modbus": {"template": template, "host": "127.0.0.1", "port": 999}}
    assert_sees_the_truth(read(street(**{"corner-no-2": meter})))


def behind_a_transformer(group="Dyn5", at="board", **changes):
    site = {
        "format": 2,
        "voltage_kv": 0.4,
        "buses": [
            {"id": "mv", "voltage_kv": 20},
            {"id": "board"},
            {"id": "house", "load_l1_kw": 9},
            {"id": "barn"},
        ],
        "lines": [
            {
                "from": "mv",
                "to": "board",
                "rated_kva": 50,
                "vk_percent": 4,
                "vkr_percent": 1.5,
                "vector_group": group,
            },
            {"from": "board", "to": "house", "max_a": 63, "r_ohm": 0.05, "x_ohm": 0.01},
            {"from": "board", "to": "barn", "max_a": 63, "r_ohm": 0.05, "x_ohm": 0.01},
        ],
        "devices": [
            {"id": "mains", "bus": "mv", "kind": "grid"},
            {"id": "pv", "bus": "barn", "kind": "pv", "phases": ["L3"], "available_kw": 7, "rated_kva": 7},
        ],
    }
    return wired(build_grid(site), **{"mv-board": {"sunspec": {"at": at}}} | changes)


@pytest.mark.parametrize("group", ["Dyn5", "Dyn11", "YNyn0"])
def test_unmetered_lines_are_estimated_by_phase_through_a_transformer(group):
    rig = read(behind_a_transformer(group, **{"mv-board": NO_METER, "board-barn": NO_METER}))
    assert rig.summary.ac.gateways.estimated == ["mv-board", "board-barn"]
    assert_sees_the_truth(rig, within_a=0.6, within_pu=0.015)


def test_the_phases_cross_the_border_between_gateways():
    site = behind_a_transformer(**{"board-barn": NO_METER})
    assert_sees_the_truth(
        read(site, groups=[["mv", "board", "barn"], ["house"]]), within_a=0.6, within_pu=0.015
    )


@pytest.mark.parametrize(
    ("quirk", "reason"),
    [("totals-only", "neither the power nor the current of each phase"), ("currents-only", "different ways")],
)
def test_a_meter_that_does_not_show_its_phases_is_no_reading(quirk, reason):
    rig = read(street(), {"no-4-no-6": {quirk}})
    gaps = {gap.kind: gap for gap in rig.summary.ac.gateways.missing}
    assert reason in gaps["meter"].reason
    assert (gaps["line"].name, rig.state.gaps.lines) == ("no-4-no-6", [3])
    assert "no-6" not in rig.gateways[0].tick(rig.now_s).meters


def test_currents_alone_do_while_the_phases_flow_one_way():
    assert_sees_the_truth(
        read(behind_a_transformer(), {"board-house": {"currents-only"}}), within_a=0.6, within_pu=0.015
    )


def test_a_meter_above_a_delta_winding_is_not_taken_for_the_low_side():
    rig = read(behind_a_transformer(at="mv", **{"board-house": NO_METER}))
    assert 0 in rig.state.gaps.lines
    assert rig.logged_with("high side does not show the low side's phases")
    assert rig.logged_with("bus board is NOT GUARDED")


def test_the_guard_names_a_device_on_another_phase():
    rig = Rig(street(), {"roof-4": {"phase:L2"}}, writes=False)
    rig.run(8)
    assert "no-4: its readings do not add up; suspect: roof-4 is on L2 (`phases`)" in rig.troubles[0]


def test_a_balanced_file_is_warned_of_plainly_unbalanced_currents():
    assert read(wired(), {"shed-roof": {"phase:L2"}}).logged_with("barn-shed is far from balanced")
    assert not read(wired(), "unbalanced").logged_with("far from balanced")


@pytest.mark.slow
def test_commission_finds_the_phase_and_harms_no_conductor():
    run = Commissioning(
        street(**{name: {"available_kw": 3} for name in ("roof-4", "roof-6")}), {"roof-2": {"phase:L2"}}
    )
    assert run.found.faults == ["roof-2 is on L2, and the file has it on L3"]
    assert [(each.name, each.key, each.value) for each in run.found.changes] == [("roof-2", "phases", ["L2"])]
    run.assert_harmless()


@pytest.mark.slow
def test_the_agents_bring_the_street_within_its_limits_through_the_gateway():
    rig = Rig(street(control={"limit": 0.95}))
    rig.emulator.plant.tick_s = 0.5
    assert rig.truth.violations
    rig.run(25)
    assert rig.run_safely(5).devices["bakery-roof"].p_kw > 15
    assert rig.troubles == []
