"""SimBench's study cases, days and flexible loads in a site."""

import copy

import pandapower as pp
import pytest

import evengrid
from benchmarks.agreement import imported_site, net_gaps, solved, study_case_gaps
from evengrid_grid.errors import GridError
from evengrid_grid.network import Network
from evengrid_grid.points import site_point_of
from tests.importers.support import command, noted, saved

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
DAY = "2016-01-02"


@pytest.fixture(scope="module")
def rural():
    import simbench

    net = simbench.get_simbench_net("1-LV-rural1--2-sw")
    net["profiles"] = {name: table.head(3 * 96) for name, table in net.profiles.items()}
    return net


@pytest.mark.slow
@pytest.mark.parametrize("case", ["hL", "lW", "lPV"])
def test_a_study_case_is_simbenchs_own(rural, case):
    assert study_case_gaps(rural, case).are_met


@pytest.mark.slow
def test_an_unknown_study_case_lists_the_known(rural):
    with pytest.raises(GridError, match="no study case 'hl'; this grid has hL, n1"):
        imported_site(rural, study_case="hl")


@pytest.mark.slow
def test_the_copy_carries_the_study_case(rural, tmp_path, capsys):
    path = saved(tmp_path, "net.json", pp.to_json(rural))
    out = tmp_path / "out.json"
    assert command(capsys, "solve", path, "--study-case", "lPV", "--write-back", out)[0] == 0
    written = pp.from_json(str(out))
    assert list(written.load.p_mw) == pytest.approx(list(rural.load.p_mw / 10))
    assert list(written.ext_grid.vm_pu) == [1.055]


@pytest.mark.slow
@pytest.mark.parametrize("flexible", [False, True])
def test_a_day_has_pandapowers_power_flow_at_each_step(rural, flexible):
    import simbench

    net = copy.deepcopy(rural)
    net.storage["max_e_mwh"] *= 10  # SimBench's own would run empty
    # A bus whose only load is idle all day must not keep the file's value.
    net.load.loc[net.load.bus == 10, "profile"] = "idle"
    net.profiles["load"] = net.profiles["load"].assign(idle_pload=0.0, idle_qload=0.0)
    imported = imported_site(net, day=DAY, speed_up=9000, flexible=flexible)
    assert imported.grid.scenario.speed_up == 9000
    run = evengrid.simulate(imported.grid, "none", sample_s=0.05)
    values = simbench.get_absolute_values(net, profiles_instead_of_study_cases=True)
    for step in (3, 48, 75, 95):
        for (table, column), by_step in values.items():
            if len(net[table]):
                net[table][column] = by_step.iloc[96 + step]
        frame = min(run.frames, key=lambda frame: abs(frame.plant.t_s - (step + 0.5) / 10))
        gaps = net_gaps(imported, solved(net), site_point_of(Network(imported.grid), frame.plant))
        assert gaps.voltage_pu < 1e-6
        assert gaps.loading < 1e-5


def test_storage_that_its_profile_empties_is_named(rural):
    net = copy.deepcopy(rural)
    net.storage["max_e_mwh"] /= 100
    assert noted(imported_site(net, day=DAY), "too small for its profile")


def test_only_chargers_and_heat_pumps_become_flexible(rural):
    imported = imported_site(rural, flexible=True, floor_kw=4.2)
    loads = [device for device in imported.grid.devices if device.kind == "load"]
    households = rural.load.profile.str.match("H0|L[0-2]")
    assert [device.id for device in loads] == list(rural.load.name[~households])
    assert {device.floor_kw for device in loads} == {4.2}
    assert sum(bus.load_kw for bus in imported.grid.buses) == pytest.approx(
        1000 * rural.load.p_mw[households].sum()
    )
