"""What `--ac` makes of pandapower's generators, storage, loads and limits, and of the options."""

import pandapower as pp
import pytest

import evengrid
from benchmarks.agreement import uncontrolled
from evengrid_grid.errors import GridError
from tests.importers.support import (
    CASE,
    add_line,
    add_trafo,
    command,
    devices_of,
    low_voltage_bus,
    noted,
    read,
    refusal,
    saved,
    site_of,
)


def test_kinds_follow_limits_and_names(net):
    pp.create_sgen(net, 20, 0.1, name="plain")
    pp.create_sgen(net, 20, 0.1, name="roof", type="PV", max_p_mw=0.3)
    pp.create_sgen(net, 20, 0.1, name="CHP 1")
    pp.create_sgen(net, 20, 0.1, name="raisable", max_p_mw=0.3)
    pp.create_sgen(net, 20, 0.1, name="must run", type="PV", min_p_mw=0.05)
    pp.create_load(net, 20, 0.2, 0.15, name="pump", controllable=True, min_p_mw=0.05, max_p_mw=0.3)
    devices = devices_of(site_of(net).grid)
    assert [name for name, each in devices.items() if each.kind == "pv"] == ["plain", "roof"]
    assert (devices["raisable"].max_kw, devices["must run"].min_kw, devices["CHP 1"].max_kw) == (300, 50, 100)
    pump = devices["pump"]
    assert (pump.demand_kw, pump.floor_kw, pump.rated_kw, pump.power_factor) == (200, 50, 300, 0.8)


def test_reactive_control_needs_limits_or_a_power_factor(net):
    pp.create_sgen(net, 20, 0.09, -0.01, name="bare")
    pp.create_sgen(net, 20, 0.1, name="rated", sn_mva=0.2)
    pp.create_storage(net, 20, 0.1, 1, name="limited", min_q_mvar=-0.02, max_q_mvar=0.05)

    def ranges(**options):
        devices = devices_of(site_of(net, **options).grid)
        return [devices[name].kvar_range for name in ("bare", "rated", "limited")]

    assert ranges() == [None, None, (-50, 20)]
    assert ranges(power_factor=0.6) == [(-120, 120), (-160, 160), (-50, 20)]


def test_storage_keeps_the_energy_that_it_can_use(net):
    pp.create_storage(net, 20, -0.1, max_e_mwh=1.0, min_e_mwh=0.2, soc_percent=80, efficiency_percent=90)
    battery = site_of(net).grid.devices[1]
    assert (battery.capacity_kwh, battery.soc, battery.efficiency, battery.schedule_kw) == (
        800,
        0.75,
        0.9,
        100,
    )


def test_empty_storage_still_delivers_what_the_file_says(net):
    pp.create_storage(net, 20, -0.1, max_e_mwh=1.0, soc_percent=0)
    imported = site_of(net)
    assert uncontrolled(imported.grid).devices["storage 0"].p_kw == 100
    assert "too empty" in imported.notes[0]


def test_the_limits_of_the_source_are_kept_even_where_it_breaks_them(net):
    net.ext_grid = net.ext_grid.assign(max_p_mw=0.5, min_p_mw=-0.2)
    net.bus = net.bus.assign(min_vm_pu=[0.0, 0.95, 0.95], max_vm_pu=[2.0, 1.05, 1.05])
    pp.create_switch(net, 30, pp.create_bus(net, 20, min_vm_pu=0.9995, max_vm_pu=1.08), "b")
    site = site_of(net).grid
    assert site.bands_pu == [(0.9, 1.1), (0.95, 1.05), (0.9995, 1.05)]
    assert site.devices[0].max_export_kw == 200
    point = uncontrolled(site)
    assert (point.beyond_limits, point.out_of_band) == (["ext_grid 0"], ["C"])


def test_what_changes_the_result_is_named_first(net):
    pp.create_sgen(net, 20, 0.1)
    pp.create_load(net, pp.create_bus(net, 20, name="cut off"), 0.3)
    pp.create_svc(net, 30, 1, -10, 1.0, 145)
    pp.create_asymmetric_load(net, 30, 0.01)
    pp.set_user_pf_options(net, enforce_q_lims=True)
    net.line["max_loading_percent"] = 60.0
    notes = site_of(net, balanced=True).notes
    for words in ("cut off", "svc 0", "asymmetric_load 0", "enforce_q_lims", "max_loading_percent 60"):
        assert any(words in note for note in notes[:5])
    assert len(notes) > 5


def test_an_island_is_formed_by_what_can(net):
    pp.create_sgen(net, 20, 0.4, type="PV")
    with pytest.raises(GridError, match="no battery or generator to form it"):
        site_of(net, island=True)
    with pytest.raises(GridError, match="100 kW too little"):
        site_of(net, island=True, suppliers={"A": 500})
    site = site_of(net, island=True, suppliers={"A": 2000}, droop_percent=2).grid
    assert [(each.kind, each.can_form) for each in site.devices] == [("pv", False), ("generator", True)]
    assert (site.devices[1].schedule_kw, site.devices[1].droop_kw_per_hz) == (600, 2000)
    assert uncontrolled(site).violations == []


def test_ratings_change_no_impedance(net):
    net.line.loc[0, "max_i_ka"] = 99999
    net.load.loc[0, "q_mvar"] = 1.0
    add_trafo(net, 30, low_voltage_bus(net))
    plain = site_of(net)
    assert "no rating for 1 line" in plain.notes[0]
    before = uncontrolled(plain.grid)
    after = uncontrolled(site_of(net, headroom=1.25, ratings_kw={"C-D": 200}).grid)
    assert after.voltages_pu == pytest.approx(before.voltages_pu, abs=1e-9)
    expected = [0.8, before.lines[1].loading, 2 * before.lines[2].loading]
    assert [line.loading for line in after.lines] == pytest.approx(expected)
    assert site_of(net, rating_kw=700).grid.capacities_kw[0] == pytest.approx(700)


def test_external_grids_share_a_bus_but_no_island(net):
    net.ext_grid["max_p_mw"] = 1.0
    pp.create_ext_grid(net, 10, max_p_mw=2.0)
    assert [each.max_import_kw for each in site_of(net).grid.devices] == [3000]
    pp.create_ext_grid(net, 30)
    with pytest.raises(GridError, match=r"ext_grid 0 and ext_grid 2 .* --open"):
        site_of(net)
    assert len(site_of(net, open=("B-C",)).grid.devices) == 2


@pytest.mark.parametrize(
    ("table", "column", "value", "message"),
    [
        ("trafo", "vkr_percent", 7, r"trafo\[0\].vkr_percent: is a part of vk_percent"),
        ("trafo", "vn_lv_kv", 400, r"trafo 0.lv_kv: a winding for 400 kV is on a bus of 0.4 kV"),
        ("line", "r_ohm_per_km", float("nan"), r"line\[0\].r_ohm_per_km: has no value"),
        ("storage", "soc_percent", 120, r"storage\[0\].soc_percent: must be from 0 to 100"),
        ("ext_grid", "vm_pu", 20, r"ext_grid 0.voltage_pu: must be from 0.5 to 1.5"),
        ("bus", "min_vm_pu", 90, r"bus A.voltage_band_pu: the lower end comes first"),
    ],
)
def test_bad_values_are_refused_at_their_place(net, table, column, value, message):
    add_trafo(net, 30, low_voltage_bus(net))
    pp.create_storage(net, 20, 0.1, 1)
    net[table][column] = value
    with pytest.raises(GridError, match=message):
        site_of(net)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--power-factor 0.9", "--power-factor goes with --ac"),
        ("--flexible", "--flexible goes with --ac"),
        ("--ac --floor 4", "--floor goes with --flexible"),
        ("--ac --flexible", "no SimBench chargers"),
        ("--ac --droop 2", "the mains holds this grid"),
        ("--ac --study-case hL", "needs SimBench's study cases"),
        ("--ac --day 2016-06-21", "needs SimBench profiles"),
        ("--study-case hL --day 2016-06-21", "give one of them"),
    ],
)
def test_options_that_would_do_nothing_are_refused(tmp_path, capsys, flags, message):
    status, _, err = command(capsys, "import", saved(tmp_path, "case.m", CASE), *flags.split())
    assert status == 2
    assert message in err


def test_ac_is_harmless_on_a_site_and_refused_on_format_1():
    assert read("farm", ac=True).grid == read("farm").grid
    assert "format 1" in refusal("stall", ac=True)


def test_import_writes_the_site_and_only_the_lossless_one_points_to_ac(cigre_mv, tmp_path, capsys):
    status, out, err = command(capsys, "import", cigre_mv, "--ac", "-o", tmp_path / "site.yaml")
    assert status == 0
    assert "15 buses at 110/20 kV, 15 lines (3 open), 2 transformers, 16 devices" in out
    assert "--ac" not in err
    assert read(tmp_path / "site.yaml").grid == read(cigre_mv, ac=True).grid
    assert noted(read(cigre_mv), "lossless", "--ac")


def test_the_python_api_takes_ac(net):
    add_line(net, 30, pp.create_bus(net, 20))
    with pytest.warns(evengrid.AssumptionWarning, match="voltage limits"):
        site = evengrid.from_pandapower(net, ac=True)
    assert site == site_of(net).grid
