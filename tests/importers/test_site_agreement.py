"""With no control, an imported site has the voltages and loadings of pandapower's power flow."""

import copy

import pandapower as pp
import pytest
from pandapower import networks
from pandapower.control import Characteristic

from benchmarks import agreement
from benchmarks.agreement import imported_site, net_gaps, solved, uncontrolled
from evengrid_grid.errors import GridError
from tests.importers.random_nets import random_net
from tests.importers.support import add_line, add_trafo, low_voltage_bus, noted, site_of

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")


def agreeing(net):
    imported = site_of(net)
    gaps = net_gaps(imported, solved(net))
    assert gaps.voltage_pu < 1e-6
    assert gaps.loading < 1e-5
    return imported


@pytest.mark.slow
@pytest.mark.parametrize("gaps", [agreement.farm_gaps, agreement.case33bw_gaps])
def test_the_farm_and_a_matpower_case(gaps):
    assert gaps().are_met


@pytest.mark.slow
@pytest.mark.parametrize("name", ["create_cigre_network_lv", "mv_oberrhein", "example_simple"])
def test_published_grids(name):
    agreeing(getattr(networks, name)())


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(24))
def test_random_nets(seed):
    net = random_net(seed)
    imported = imported_site(net, balanced=True)
    point = uncontrolled(imported.grid)
    referee = solved(net)
    # Where a current circulates, the promise is another: the line is full no later than a branch is.
    unlike = set()
    for link, line, flow in zip(imported.links, imported.grid.lines, point.lines, strict=True):
        if len(link.branches) > line.parallel and noted(imported, "circulates"):
            unlike.add(link.branches[0].element)
            fullest = referee.res_line.loading_percent[[each.element.key for each in link.branches]].max()
            assert flow.loading > 1 or not fullest > 100
    gaps = net_gaps(imported, referee, point, but=unlike)
    assert gaps.voltage_pu < 1e-6
    assert gaps.loading < agreement.TARGET_LOADING


def test_a_nameplate_is_kept_as_it_reads(net):
    add_trafo(net, 30, low_voltage_bus(net), tap_pos=2, vn_lv_kv=0.41, parallel=2)
    trafo = agreeing(net).grid.lines[-1]
    assert trafo.model_dump(exclude_defaults=True, exclude={"from_bus", "to_bus", "label"}) == {
        "parallel": 2,
        "rated_kva": 400,
        "vk_percent": 6,
        "vkr_percent": 1.2,
        "ratio": 1.05,
        "lv_kv": 0.41,
        "pfe_kw": 0.8,
        "i0_percent": 0.4,
    }


def test_a_tap_without_a_type_does_nothing_and_is_named_first(net):
    add_trafo(net, 30, low_voltage_bus(net), tap_pos=2, tap_changer_type=None)
    assert "tap_changer_type" in agreeing(net).notes[0]


def test_a_second_tap_changer(net):
    second = {"side": "lv", "pos": 3, "neutral": 0, "step_percent": 1, "changer_type": "Ratio"}
    add_trafo(
        net, 30, low_voltage_bus(net), tap_pos=1, **{f"tap2_{key}": each for key, each in second.items()}
    )
    assert agreeing(net).grid.lines[-1].ratio == pytest.approx(1.025 / 1.03)


def test_tables_of_tap_and_shunt_steps(net):
    import pandas

    add_trafo(net, 30, low_voltage_bus(net), tap_pos=1, tap_dependency_table=True, id_characteristic_table=0)
    steps = {"id_characteristic": 0, "step": [0, 1]}
    net["trafo_characteristic_table"] = pandas.DataFrame(
        steps | {"voltage_ratio": [1, 1.04], "angle_deg": 0, "vk_percent": [6, 9], "vkr_percent": [1, 2]}
    )
    pp.create_shunt(net, 40, 0.01, step_dependency_table=True, id_characteristic_table=0)
    net["shunt_characteristic_table"] = pandas.DataFrame(steps | {"q_mvar": [0, -0.07], "p_mw": 0.0})
    site = agreeing(net).grid
    assert site.lines[-1].vk_percent == 9
    assert site.buses[-1].shunt_kvar == -70


def test_an_impedance_characteristic_from_before_version_3(net):
    add_trafo(net, 30, low_voltage_bus(net), tap_pos=1)
    net.trafo = net.trafo.drop(columns="tap_dependency_table", errors="ignore")
    curve = Characteristic(net, [-2, 0, 2], [5, 6, 12])
    net.trafo = net.trafo.assign(tap_dependent_impedance=True, vk_percent_characteristic=curve.index)
    assert agreeing(net).grid.lines[-1].vk_percent == 9
    assert imported_site(net).grid.lines[-1].vk_percent == 9


def test_loads_that_depend_on_the_voltage(net):
    add_trafo(net, 30, low_voltage_bus(net), tap_pos=2)
    shares = {"const_z_p_percent": 30, "const_i_p_percent": 60, "const_i_q_percent": 100}
    pp.create_load(net, 40, 0.2, 0.1, **shares)
    pp.create_sgen(net, 40, 0.05)
    assert "depend on the voltage" in agreeing(net).notes[0]


def test_a_dc_line_holds_the_voltage_at_both_ends(net):
    pp.create_dcline(net, 20, 30, p_mw=0.5, loss_percent=2, loss_mw=0.01, vm_from_pu=0.999, vm_to_pu=0.998)
    assert noted(agreeing(net), "holds a voltage", "dcline 0")


@pytest.mark.slow
@pytest.mark.parametrize("unlike", [{"tap_pos": 1}, {"tap_pos": -1, "sn_mva": 0.25}, {"vk_percent": 4}])
def test_unlike_branches_never_hide_an_overload(net, unlike):
    add_trafo(net, 30, low_voltage_bus(net))
    add_trafo(net, 30, 40, **unlike)
    overloads = 0
    for p_mw in (-0.9, -0.6, 0.3, 0.5, 0.6, 0.7, 0.8):
        net.load.loc[1, ["p_mw", "q_mvar"]] = p_mw, abs(p_mw) / 3
        imported = imported_site(net)
        point = uncontrolled(imported.grid)
        referee = solved(net)
        assert net_gaps(imported, referee, point).voltage_pu < 1e-6
        if referee.res_trafo.loading_percent.max() > 100:
            overloads += 1
            assert point.lines[-1].loading > 1
    assert overloads >= 2


@pytest.mark.parametrize(
    ("unlike", "cause"), [({"shift_degree": 30}, "unequal phase shifts"), ({"tap_pos": 9}, "circulates")]
)
def test_parallel_branches_that_one_line_cannot_show_are_refused(net, unlike, cause):
    add_trafo(net, 30, low_voltage_bus(net))
    add_trafo(net, 30, 40, **unlike)
    with pytest.raises(GridError, match=f"{cause}.*--open 'trafo 1'"):
        site_of(net)
    assert site_of(net, open=("trafo 1",)).grid.lines[-1].vk_percent == 6


def test_a_tapped_transformer_that_switches_short_is_refused(net):
    pp.create_switch(net, 30, other := pp.create_bus(net, 20), "b")
    add_trafo(net, 30, other, tap_pos=2)
    with pytest.raises(GridError, match="short the two sides of trafo 0"):
        site_of(net)


def test_a_switch_that_is_opened_leaves_its_line_charged(net):
    net.line["c_nf_per_km"] = 300.0
    tie = add_line(net, 10, 30, km=20)
    net.line.loc[tie, "c_nf_per_km"] = 300.0
    pp.create_switch(net, 10, tie, "l")
    imported = site_of(net, open=("switch 0",))
    assert imported.grid.lines[tie].breaker_at == "A"
    referee = copy.deepcopy(net)
    referee.switch["closed"] = False
    assert net_gaps(imported, solved(referee)).loading < 1e-6
    assert site_of(net, open=("line 2",)).grid.lines[tie].breaker_at is None


def test_a_weak_switch_rates_its_line(net):
    pp.create_switch(net, 20, 1, "l", in_ka=0.025)
    loading = uncontrolled(site_of(net).grid).lines[1].loading
    assert loading > 1
    assert loading == pytest.approx(solved(net).res_switch.loading_percent[0] / 100)


def test_a_line_without_impedance_still_has_its_loading(net):
    net.line.loc[1, "length_km"] = 0
    first, second = uncontrolled(site_of(net).grid).lines
    assert second.loading == pytest.approx(first.loading, rel=1e-4)
