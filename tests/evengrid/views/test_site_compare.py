import json

import numpy as np
import pytest
from msgspec.structs import replace
from pytest import approx

import evengrid
from evengrid.cli.main import main
from evengrid.views import comparison as controllers
from evengrid.views.comparison import site_controllers
from evengrid_grid.controllers import CONTROLLERS, controllers_of
from evengrid_grid.state import AcTotals, Unread
from tests.evengrid.views.sites import FORMER, MAINS, ROOF, house, town
from tests.evengrid.views.test_compare import row, two_suppliers


def for_a_moment(change, back):
    """Between the frames of a run that is sampled each second."""
    return [{"at_s": 1.2, **change}, {"at_s": 1.6, **change, **back}]


def load_of(load_kw):
    return for_a_moment({"bus": "house", "load_kw": load_kw}, {"load_kw": 5})


SICK = {
    "voltage collapse": house(events=load_of(5000)),
    "dark buses": house(events=for_a_moment({"device": "mains", "online": False}, {"online": True})),
    "overloaded": house(events=load_of(100)),
    "voltage out": house(events=load_of(70), bus={"voltage_band_pu": [0.99, 1.1]}),
    "mains over limit": house(events=load_of(60), devices=[MAINS | {"max_import_kw": 30}, ROOF]),
    "frequency out": house(events=load_of(20), devices=[FORMER]),
}


@pytest.fixture(scope="module")
def day():
    return evengrid.compare("farm", ["none", "exact"], sample_s=0.5)


@pytest.mark.parametrize("verdict", SICK)
def test_each_broken_limit_is_the_verdict_even_if_it_is_over_and_no_frame_saw_it(verdict):
    comparison = evengrid.compare(SICK[verdict], "none", sample_s=1)
    score = comparison.scores["none"]
    assert score.verdict == verdict
    assert score.violations == [verdict, *["dark buses"] * (verdict == "voltage collapse")]
    assert row(comparison, "Verdict") == [verdict.upper()]
    assert row(comparison, "At the end") == ["no overload"]
    json.dumps(comparison.as_json(), allow_nan=False)


@pytest.mark.parametrize("verdict", list(SICK)[1:])
def test_the_frames_alone_convict_a_recording_whose_totals_were_never_written(verdict):
    run = evengrid.simulate(SICK[verdict], "none")
    whole = evengrid.Comparison(run.grid, {"none": run}).scores["none"]
    run.facts = type(run.facts)(format=2, mode="live", controller="none", ac=AcTotals())
    run.notices = []
    score = evengrid.Comparison(run.grid, {"none": run}).scores["none"]
    assert score.violations == [verdict]
    for key in ("dark_s", "any_line_overloaded_s", "voltage_violated_s", "beyond_limits_s", "max_loading"):
        assert getattr(score, key) == approx(getattr(whole, key), abs=0.021)
    assert score.lowest_voltage.voltage_pu == approx(whole.lowest_voltage.voltage_pu)
    assert bool(score.furthest_out) == (verdict == "voltage out")


def test_a_healthy_site_has_no_violation_and_no_note():
    comparison = evengrid.compare(house(), "none")
    score = comparison.scores["none"]
    assert (score.verdict, score.violations, score.final_violations) == ("no overload", [], [])
    assert str(comparison).splitlines()[-1].split() == ["against", "the", "optimum", "as", "good"]


@pytest.mark.slow
def test_the_farms_day_gives_the_reference_figures(day):
    """From pandapower, on each quarter of an hour."""
    assert row(day, "Verdict") == ["OVERLOADED"] * 2
    assert row(day, "and") == ["VOLTAGE OUT"]
    score = day.as_json()["controllers"]["none"]
    assert (score["max_loading"], score["max_line"]) == (approx(1.5086, abs=1e-4), "street-board")
    assert score["any_line_overloaded_s"] * 360 / 3600 == approx(6.5)
    assert score["voltage_violated_s"] * 360 / 3600 == approx(4.5)
    assert score["losses_kwh"] == approx(52.4, abs=0.15)
    assert [row(day, f"{end} voltage, pu")[0] for end in ("Lowest", "Highest")] == ["0.9619", "1.1178"]
    assert row(day, "Time overloaded")[0] == "6 h 30 min"
    exact = day.scores["exact"]
    assert exact.curtailed_kwh > 10
    assert exact.curtailed_share == approx(exact.curtailed_kwh / 815.7, rel=0.01)


def test_a_controller_that_is_safe_by_withholding_is_seen_to():
    nothing = evengrid.DeviceSetPoint(p_kw=0)

    class Miser(evengrid.Law):
        def decide(self, view):
            return evengrid.Decision(devices=dict.fromkeys(view.meter.ac.devices, nothing))

    car = {"id": "car", "bus": "house", "kind": "load", "demand_kw": 11, "floor_kw": 2}
    site = house(devices=[MAINS, ROOF, car], scenario={"duration_s": 10, "speed_up": 360})
    comparison = evengrid.compare(site, ["none", Miser])
    assert row(comparison, "Verdict") == ["no overload"] * 2
    assert [float(cell) for cell in row(comparison, "PV curtailed, kWh")] == approx([0, 20], abs=0.1)
    assert [float(cell) for cell in row(comparison, "Load left deferred, kWh")] == approx([0, 9], abs=0.1)
    assert "Miser: THROWS AWAY 100% of the PV's energy" in str(comparison)
    assert "kWh of load unserved" in str(comparison)


def test_a_battery_that_is_run_down_shows_in_the_table():
    store = FORMER | {"forming": False, "schedule_kw": 9, "efficiency": 0.9}
    site = house(devices=[MAINS, store], scenario={"duration_s": 10, "speed_up": 360})
    assert row(evengrid.compare(site, "none"), "Batteries gained, kWh") == ["-10.000"]


def test_a_line_beyond_control_counts_without_changing_what_the_older_keys_mean():
    comparison = evengrid.compare(house(devices=[MAINS], bus={"load_kw": 80}), "none")
    score = comparison.scores["none"]
    assert (score.verdict, score.peak_loading, score.overloaded_s) == ("overloaded", 0, 0)
    assert (score.max_line, score.any_line_overloaded_s) == ("street-house", approx(3))
    assert row(comparison, "Time overloaded, s") == ["3.00"]
    assert "street-house was OVERLOADED" in str(comparison)


def test_darkness_casts_doubt_on_every_figure_that_it_improves():
    comparison = evengrid.compare(house(events=[{"at_s": 1, "device": "mains", "online": False}]), "none")
    for label in ("Highest loading", "Time overloaded, s", "Time outside the band, s", "PV curtailed, kWh"):
        assert row(comparison, label)[0].startswith("!")
    assert row(comparison, "Time with dark buses, s") == ["2.00"]
    assert row(comparison, "highest loading") == ["DARK"]


def test_a_line_between_long_ids_is_named_by_both_ends():
    comparison = evengrid.compare(town(villages=1, houses=3), "none", duration_s=0.1)
    line = next(line for line in comparison.grid.lines if line.name == comparison.scores["none"].max_line)
    assert row(comparison, "on, from")[0][-6:] == line.from_bus[-6:]
    assert row(comparison, "to ")[0][-6:] == line.to_bus[-6:]


def test_a_site_is_compared_under_all_that_the_registry_has_for_it(capsys, monkeypatch):
    names = list(evengrid.compare(house(), duration_s=0.1).runs)
    assert (names[:2], sorted(names)) == (["none", "volt-var"], sorted(controllers_of(2)))
    assert main(["compare", "island", "--json", "--duration", "0.1"]) == 0
    assert list(json.loads(capsys.readouterr().out)["controllers"]) == names
    monkeypatch.setitem(CONTROLLERS, "newer", CONTROLLERS["exact"])
    assert site_controllers() == [*names, "newer"]


def test_a_controller_of_the_other_format_is_refused_before_any_run(monkeypatch):
    monkeypatch.setattr(controllers, "simulate_run", lambda *_: pytest.fail("it ran"))
    with pytest.raises(evengrid.EvengridError, match="paper's model only"):
        evengrid.compare("farm", ["none", "central"])


def test_the_papers_model_names_its_highest_line_too():
    grid = two_suppliers(
        buses=[{"id": "C", "load_kw": 6}], lines=[{"from": "A", "to": "C", "capacity_kw": 4}]
    )
    comparison = evengrid.compare(grid, "none", duration_s=1)
    score = comparison.as_json()["controllers"]["none"]
    assert (score["max_loading"], score["max_line"]) == (approx(1.5), "A-C")
    series = evengrid.time_series(comparison.runs["none"])
    assert series.max_loading == approx(1.5)
    assert series.worst_loading.max() < 1


@pytest.mark.slow
def test_the_series_obey_the_physics(day):
    run = day.runs["exact"]
    series = evengrid.time_series(run)
    loads_kw = np.array([frame.plant.loads_kw for frame in run.frames]).sum(axis=1)
    assert series.device_p_kw.sum(axis=1) == approx(loads_kw + series.losses_kw, abs=1e-3)
    street_kv = 0.4 * series.voltages_pu[:, series.buses.index("street")]
    apparent_kva = np.hypot(series.flows_kw[:, 0], series.flows_kvar[:, 0])
    assert series.currents_a[:, 0] == approx(apparent_kva / (3**0.5 * street_kv), rel=1e-4)
    assert series.loadings[:, 0] == approx(series.currents_a[:, 0] / 100, rel=1e-4)
    assert series.device_q_kvar[:, 0] == approx(series.flows_kvar[:, 0], abs=1e-3)
    assert series.devices == ["mains", "barn-roof", "shed-roof", "battery", "chargers"]
    withheld_kw = series.device_wishes_kw - series.device_p_kw
    assert series.curtailed_kw == approx(withheld_kw[:, 1:3].sum(axis=1))
    assert series.dimmed_kw == approx(-withheld_kw[:, 4])
    assert series.device_soc[:, 3].max() == 1
    assert series.device_deferred_kwh[:, 4].max() > 10
    assert np.isnan(series.device_setpoints_kw[:, 0]).all()


def test_what_is_dark_is_nan_but_a_battery_keeps_its_charge():
    cut = {"at_s": 1, "line": ["street", "house"], "closed": False}
    site = house(events=[cut], devices=[MAINS, ROOF, FORMER | {"bus": "house", "forming": False}])
    series = evengrid.time_series(evengrid.simulate(site, "none"))
    assert np.isnan(series.voltages_pu[-1]).tolist() == [False, True]
    assert np.isnan(series.device_p_kw[-1]).tolist() == [False, True, True]
    assert np.isnan([series.currents_a[-1, 0], series.loadings[-1, 0]]).all()
    assert (series.device_soc[-1, 2], series.curtailed_kw[-1], series.dark[-1]) == (0.5, 0, True)


def test_an_unread_line_hides_no_overload_and_does_not_pass_for_a_healthy_one():
    run = evengrid.simulate(town(villages=1, houses=2), duration_s=0.1)
    frame = run.frames[-1]
    unread = Unread(buses=[], loads=[], lines=[0], devices=[])

    def max_loading(loadings):
        state = replace(frame.plant, ac=replace(frame.plant.ac, loadings=loadings, unread=unread))
        frames = [replace(frame, plant=state)]
        return evengrid.time_series(evengrid.Run(run.grid, run.facts, frames=frames)).max_loading[0]

    assert max_loading([0.0, 1.2, 0.1]) == 1.2
    assert np.isnan(max_loading([0.0, 0.2, 0.1]))
