"""What a study's text and report say: the savings, the limits, the worst days and the bottlenecks."""

import json
from dataclasses import replace

import pytest

import evengrid
from evengrid.views.study import charts, summary
from evengrid.views.study.bottlenecks import bottleneck_tables, bottlenecks_of
from evengrid.views.study.days import Calendar, worst_days_table
from evengrid.views.study.variants import findings, side_by_side
from evengrid_grid.files.grid_file import grid_data
from evengrid_grid.notes import Caveat
from tests.evengrid.studying.support import RATED_KW, hourly, stiff_site
from tests.sites import CHARGER, MAINS, PV, substation

DAY_S = 86_400
ROOF = PV | {"rated_kva": 100, "max_kvar": 0}


def sunny(*available_kw, load_kw=0, **roof):
    profiles = [hourly(*available_kw, device="pv", quantity="available_kw")]
    return stiff_site(ROOF | roof, profiles=profiles, load_kw=load_kw)


def behind_a_transformer():
    """The mains holds its bus 0.03 pu from an end of its band, which is nearer than the other bus comes."""
    data = grid_data(
        stiff_site(profiles=[hourly(10, 120, 101, bus="B")], mains=MAINS | {"voltage_pu": 1.025})
    )
    data["buses"][0].update(voltage_kv=20, voltage_band_pu=[0.965, 1.055])
    data["buses"][1].update(label="Main board")
    data["lines"] = [
        {"from": "A", "to": "B", "rated_kva": 90, "vk_percent": 4, "vkr_percent": 1, "label": "T1"}
    ]
    return evengrid.study(evengrid.build_grid(data), "none")


def test_the_lead_tells_the_hours_and_the_energy_that_control_saves():
    site = sunny(RATED_KW + 10, 60, fallback_kw=50)
    lead, against_none, against_fixed = summary.savings(evengrid.study(site, ["none", "fallback", "newton"]))
    assert lead == (
        "Control by newton cuts the time outside the limits from 1 h to zero, "
        "and saves 29.3 kWh of PV that fixed limits would curtail."
    )
    assert against_none == "Against no control, newton curtails 10.0 kWh more PV (7.2% against 0.0%)."
    assert against_fixed == "Against fixed limits, newton curtails 29.3 kWh less PV (7.2% against 28.2%)."


@pytest.mark.parametrize(
    ("site", "controllers", "lead"),
    [
        (sunny(10, 20), ["none", "newton"], "The site keeps its limits even without control"),
        (sunny(0, 0, load_kw=90), ["none", "newton"], "Control by newton does NOT shorten the 2 h"),
        (sunny(90, 0), ["none"], "Without control, the site is outside its limits for 1 h."),
        (sunny(90, 0), ["newton"], "Under newton, the site is within its limits throughout."),
        (sunny(90, 0), ["volt-var", "none"], "Control by volt-var does NOT shorten the 1 h"),
        (
            sunny(50, 50, load_kw=90, fallback_kw=1),
            ["none", "fallback"],
            "The site keeps its limits without control, but under fallback it is outside them for 2 h.",
        ),
    ],
)
def test_the_lead_claims_no_saving_that_there_is_not(site, controllers, lead):
    assert summary.savings(evengrid.study(site, controllers))[0].startswith(lead)


def test_the_lead_tells_of_load_that_is_never_served_and_of_lines_that_nobody_checked():
    demand = hourly(RATED_KW + 10, RATED_KW + 10, device="charger", quantity="demand_kw")
    data = grid_data(stiff_site(CHARGER, profiles=[demand]))
    lead = summary.savings(evengrid.study(evengrid.build_grid(data), ["none", "newton"]))[0]
    assert lead.endswith("to zero; but 20.0 kWh of deferred load is never made up.")
    data["lines"][0]["unrated"] = True
    assert summary.savings(evengrid.study(evengrid.build_grid(data), "none"))[0].endswith(
        "(with 1 line UNRATED)."
    )


def test_a_study_without_dates_counts_its_days_from_the_scenario_s_start():
    study = evengrid.study(stiff_site(profiles=[hourly(*[1] * 96, bus="B")]), "none", start="day 3 05:00")
    assert [row.label for row in worst_days_table(study, Calendar(study)).rows] == ["day 3", "day 4"]


def test_the_limits_are_given_in_numbers():
    cut = {"at_s": 60, "device": "mains", "max_export_kw": 30}
    site = stiff_site(profiles=[], events=[cut], mains=MAINS | {"max_export_kw": 60})
    assert summary.limits_text(site) == (
        "The limits are a loading of at most 1, a voltage band of 0.9 to 1.1 pu (360 to 440 V) "
        "and 30 kW to 60 kW of export at mains."
    )


def test_a_transformer_is_called_one_and_a_bus_that_the_mains_holds_is_no_bottleneck():
    study = behind_a_transformer()
    (line,), (bus,) = (table.rows for table in bottleneck_tables(study, bottlenecks_of(study)))
    assert (line.label, line.note) == ("1. A-B", "transformer, T1")
    assert line.cells[0].text == f"{study.controllers['none'].worst_loading.value:.3f}"
    assert line.cells[0].remark == "2.00 h in all above 1"
    assert (bus.label, bus.note) == ("A. B", "Main board, band 0.9 to 1.1 pu")
    assert "A-B = transformer, T1" in str(study)
    data = charts.chart_data(study, Calendar(study), first_day=0, variants=1)
    assert data["in_time"][1]["limits"] == (0.9, 1.1)


def test_a_tap_changer_s_operations_and_positions_are_shown():
    swing = hourly(1.0, 1.06, 1.0, device="mains", quantity="voltage_pu")
    study = evengrid.study(substation(scenario={"profiles": [swing]}), "none")
    record = study.controllers["none"].taps["HV-LV"]
    printed = [line.split() for line in str(study).splitlines()]
    assert record.operations == 2 * (record.highest - record.lowest) > 0
    assert ["Tap", "operations", str(record.operations)] in printed
    assert ["HV-LV", str(record.lowest), "to", str(record.highest)] in printed
    chart = charts.chart_data(study, Calendar(study), first_day=0, variants=1)["in_time"][-1]
    assert chart["title"] == "Tap position of HV-LV"
    assert sum(map(abs, chart["curves"][0]["values"]["differences"][1:])) == record.operations


def test_what_was_read_is_shown_and_a_doubt_about_it_comes_before_the_verdicts(tmp_path):
    (tmp_path / "sun.csv").write_text("time,pv\n2025-06-01 10:00,30\n2025-06-01 11:00,10\n")
    data = grid_data(sunny(0)) | {"scenario": {"profiles": [{"file": "sun.csv"}]}}
    (tmp_path / "site.json").write_text(json.dumps(data))
    study = evengrid.study(tmp_path / "site.json", "none")
    study = replace(study, assumptions=["a routine note", Caveat("it may be in W")])
    assert "  pv.available_kw from sun.csv, column pv, as kW (assumed)\n" in str(study)
    assert ": 40.0 kWh, peak 30.00 kW" in str(study)
    study.write_html(tmp_path / "report.html")
    opening, rest = (tmp_path / "report.html").read_text(encoding="utf-8").split('<div class="verdicts">')
    assert "it may be in W" in opening
    assert "a routine note" in rest
    assert "<small>sun.csv, column pv</small>" in rest


def test_the_worst_days_begin_with_an_outage_and_split_a_step_at_midnight():
    load = {"bus": "B", "times_s": [0, 22 * 3600, DAY_S + 3600, 4 * DAY_S], "values": [5, 90, 5, 5]}
    outage = [{"at_s": 2 * DAY_S + 1800 * k, "device": "mains", "online": bool(k)} for k in (0, 1)]
    study = evengrid.study(
        stiff_site(profiles=[load], events=outage, scenario={"duration_s": 4 * DAY_S}), "none"
    )
    rows = worst_days_table(study, Calendar(study)).rows
    assert [(row.label, row.cells[0].text, row.cells[0].remark) for row in rows] == [
        ("day 3", "0.50", "dark"),
        ("day 1", "2.00", "loading up to 1.299"),
        ("day 2", "1.00", "loading up to 1.299"),
    ]


def test_the_heat_map_loses_no_peak_and_leaves_no_hole():
    spike = {"bus": "B", "times_s": [0, 90_500, 90_510, 2 * DAY_S - 1], "values": [1, 90, 2, 2]}
    study = evengrid.study(stiff_site(profiles=[spike], scenario={"duration_s": 2 * DAY_S}), "none")
    cells = Calendar(study).highest(study.controllers["none"].series.load_kw)
    assert cells.tolist() == [[1] * 24, [1, 90] + [2] * 22]


def test_merged_steps_keep_their_peak(monkeypatch):
    monkeypatch.setattr(charts, "MOST_POINTS", 2)
    study = evengrid.study(
        stiff_site(profiles=[hourly(1, RATED_KW * 1.5, 1, 1, RATED_KW / 2, bus="B")]), "none"
    )
    data = charts.chart_data(study, Calendar(study), first_day=0, variants=1)
    assert data["merged_steps"] == 3
    assert data["in_time"][0]["curves"][0]["values"]["differences"] == pytest.approx([15_000, -10_000], abs=2)
    assert data["violations"][0]["intervals_s"] == [[[3600, 7200]]]


def test_variants_are_told_by_which_of_them_keep_the_limits():
    varied = evengrid.study(sunny(RATED_KW + 10, 60), ["none", "newton"], vary={"A-B.max_a": [100, 200]})
    small, large = (each.label for each in varied.variants)
    assert findings(varied.variants) == [
        f"Without control, the limits are kept only with {large}; "
        "under newton, every variant keeps the limits.",
        f"newton curtails least with {large} (0.0 kWh), and most with {small} (10.0 kWh).",
    ]
    shown = {table.title: table.rows for table in side_by_side(varied.variants)}
    assert [[cell.text for cell in row.cells] for row in shown["Outside any limit, h"]] == [
        ["1.00", "0"],
        ["0", "0"],
    ]
    assert "Fixed load served, kWh" not in shown
    assert "PV curtailed, kWh" in str(varied)
    assert "INTERRUPTED: variants may be missing" in str(replace(varied, complete=False))
