import json
import math
import sys

import pandapower as pp
import pytest
from pandapower import networks

from benchmarks.importing import dc_gap
from evengrid_grid.errors import GridError
from evengrid_grid.notes import AssumptionWarning
from evengrid_importers import from_pandapower
from tests.importers.support import add_line, imported, loads_kw, noted, read, refusal, saved

LINE_KW = math.sqrt(3) * 20 * 200


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "load_kw"),
    [
        (lambda: networks.create_cigre_network_mv(with_der="all"), 44_742.15),
        (networks.create_cigre_network_lv, 686.6),
        (networks.mv_oberrhein, 37_116),
        (networks.ieee_european_lv_asymmetric, 57.358),
    ],
)
def test_published_grids_have_pandapowers_dc_flows(make, load_kw):
    result = imported(net := make())
    assert sum(loads_kw(result.grid).values()) == pytest.approx(load_kw, abs=1e-3)
    assert dc_gap(net, result) < 1e-6


def test_a_net_gives_the_grid_of_its_file_and_warns_of_assumptions(net):
    pp.create_sgen(net, 20, 0.5)
    with pytest.warns(AssumptionWarning) as caught:
        grid = from_pandapower(net, droop_percent=2)
    result = imported(net, droop_percent=2)
    assert grid == result.grid
    assert [str(each.message) for each in caught] == result.notes
    assert grid.control.law == "exact"
    assert grid.suppliers["B"].droop_kw_per_hz == 500


def test_every_kind_of_power_counts_as_in_a_power_flow(net):
    pp.create_load(net, 20, -0.2, scaling=0.5)
    pp.create_load(net, 20, 9, in_service=False)
    pp.create_asymmetric_load(net, 20, 0.01, 0.02, 0.03)
    pp.create_asymmetric_sgen(net, 30, 0.01, 0, 0.01)
    pp.create_motor(net, 20, 0.1, 0.9, efficiency_percent=80, loading_percent=50)
    pp.create_shunt(net, 30, 0, p_mw=0.01, vn_kv=10, step=2, max_step=2)
    pp.create_ward(net, 30, 0.1, 0, 0.05, 0)
    pp.create_sgen(net, 30, -0.03)
    pp.create_gen(net, 30, 0.4, scaling=0.5)
    pp.create_storage(net, 20, 0.3, 1, sn_mva=0.5)
    pp.create_dcline(net, 10, 30, 0.2, 5, 0.01, 1, 1)
    result = imported(net)
    battery = result.grid.suppliers["B"]
    assert (battery.p_kw, battery.min_kw, battery.max_kw) == (-300, -500, 500)
    assert noted(result, "out of service", "load 2")
    assert dc_gap(net, result) < 1e-9


def test_unequal_parallel_lines_are_full_when_the_first_is(net):
    twin = pp.create_bus(net, 20, name="B2")
    pp.create_switch(net, 20, twin, "b")
    add_line(net, twin, 10, km=3)
    net.line.loc[1, ["parallel", "df"]] = 2, 0.8
    result = imported(net)
    assert [line.capacity_kw for line in result.grid.lines] == pytest.approx([LINE_KW / 0.75, LINE_KW * 1.6])
    assert dc_gap(net, result) < 1e-9


def test_unequal_transformers_share_as_in_a_power_flow(net):
    high = pp.create_bus(net, 110)
    net.ext_grid["bus"] = high
    pp.create_transformer(net, high, 10, "25 MVA 110/20 kV", tap_pos=3)
    pp.create_transformer(net, high, 10, "40 MVA 110/20 kV", parallel=2, df=0.9)
    assert dc_gap(net, imported(net)) < 1e-9


def test_external_grids_in_one_island_share_through_a_three_winding_transformer(net):
    high = pp.create_bus(net, 110)
    low = pp.create_bus(net, 10)
    pp.create_transformer3w(net, high, 30, low, "63/25/38 MVA 110/20/10 kV")
    pp.create_ext_grid(net, high, va_degree=0.5)
    pp.create_load(net, low, 4)
    result = imported(net)
    assert [line.capacity_kw for line in result.grid.lines[2:]] == [63_000, 25_000, 38_000]
    assert dc_gap(net, result) < 1e-9


def test_open_switches_and_dead_elements(net):
    pp.create_switch(net, 10, add_line(net, 10, 30), "l", closed=False)
    dark = pp.create_bus(net, 20, name="dark")
    dead = pp.create_bus(net, 20, in_service=False)
    add_line(net, 30, dark, in_service=False)
    add_line(net, 30, dead)
    pp.create_switch(net, 20, dark, "b", closed=False)
    pp.create_load(net, dark, 0.07)
    pp.create_load(net, dead, 0.01)
    result = imported(net)
    assert [(line.name, line.closed) for line in result.grid.lines] == [
        ("A-B", True),
        ("B-C", True),
        ("A-C", False),
    ]
    assert noted(result, "no supply", "dark", "70 kW")
    assert noted(result, "bus that is out of service", "load 2")


def test_a_line_without_length_or_rating_is_named(net):
    net.line.loc[0, "length_km"] = 0
    net.line.loc[1, "max_i_ka"] = 99999
    result = imported(net)
    assert noted(result, "no reactance", "A-B")
    assert noted(result, "no rating", "B-C", "unlimited")
    assert imported(net, headroom=1.25).grid.lines[1].capacity_kw == 1250
    rated = imported(net, rating_kw=900, ratings_kw={"B-A": 50}).grid
    assert [line.capacity_kw for line in rated.lines] == [50, 900]


@pytest.mark.parametrize(
    ("names", "ids"),
    [
        ([None, 7, 7.5], ["10", "7", "7.5"]),
        (["x", "x", "x 10"], ["x 10_2", "x 20", "x 10"]),
        (["a/b", "a_b", None], ["a_b 10", "a_b", "30"]),
        (["Küche 2", "01", "NO"], ["Küche 2", "01", "NO"]),
    ],
)
def test_names_become_unique_ids(net, names, ids):
    net.bus["name"] = net.bus["name"].astype(object)
    for index, name in zip(net.bus.index, names, strict=True):
        net.bus.at[index, "name"] = name
    assert list(loads_kw(imported(net).grid)) == ids


def test_a_loop_is_refused_with_the_switches_that_open_it(net):
    far = pp.create_bus(net, 20, name="D")
    pp.create_switch(net, 30, far, "b", name="coupler")
    pp.create_switch(net, 10, add_line(net, far, 10), "l", name="S1")
    with pytest.raises(GridError, match=r"1 loop.*D - C - B - A - D.*switch 1 \(S1\), switch 0 \(coupler\)"):
        imported(net)
    assert [line.closed for line in imported(net, open=["S1"]).grid.lines] == [True, True, False]
    assert list(loads_kw(imported(net, open=["switch 0"]).grid)) == ["A", "B", "C", "D"]


def test_an_island_needs_enough_supply(net):
    pp.create_sgen(net, 20, 0.4)
    with pytest.raises(GridError, match="600 kW too little supply"):
        imported(net, island=True)
    grid = imported(net, island=True, suppliers={"C": 800}).grid
    assert {bus: each.p_kw for bus, each in grid.suppliers.items()} == {"B": 400, "C": 600}


def test_what_is_not_modelled_is_named(net):
    pp.create_svc(net, 20, 1, -10, 1, 145, name="fast")
    assert noted(imported(net), "not modelled", "svc 0 (fast)")


def test_a_module_that_the_file_names_is_not_imported(net, tmp_path):
    document = json.loads(pp.to_json(net))
    document["_object"]["extra"] = {"_module": "this", "_class": "s", "_object": "{}"}
    assert len(read(saved(tmp_path, "net.json", json.dumps(document))).grid.buses) == 3
    assert "this" not in sys.modules


def test_older_layouts_are_told_how_to_save_again(net, tmp_path):
    bare = json.loads(pp.to_json(net))["_object"]
    as_text = {"_module": "pandapower.auxiliary", "_class": "pandapowerNet", "_object": json.dumps(bare)}
    for old in (bare, as_text):
        assert "pandapower.to_json(" in refusal(saved(tmp_path, "old.json", json.dumps(old)))


@pytest.mark.parametrize(
    ("table", "column", "value", "cause"),
    [
        ("load", "p_mw", math.nan, "load[0].p_mw: has no value"),
        ("load", "bus", 99, "load[0].bus: there is no bus 99"),
        ("line", "max_i_ka", -1, "line[0].max_i_ka: must not be negative"),
        ("load", "p_mw", 1e5, "cannot synchronise; check the units"),
    ],
)
def test_faults_name_their_place(net, tmp_path, table, column, value, cause):
    net[table].loc[0, column] = value
    message = refusal(saved(tmp_path, "net.json", pp.to_json(net)))
    assert "net.json" in message
    assert cause in message
