"""No summary lets a sick grid look healthy."""

import json
import re

import pytest
from pytest import approx

import evengrid
from evengrid.cli.main import main
from evengrid.runs.curtailment import curtailment_of
from evengrid.views.text.live import faults_of, summary_text
from evengrid_grid.schema.scenario import Event
from evengrid_plant.core import Plant
from tests import harness
from tests.evengrid.views.days import morning
from tests.evengrid.views.sites import house
from tests.evengrid.views.strained import night, one_source, supplier, yard
from tests.evengrid.views.test_compare import row

pytestmark = pytest.mark.filterwarnings("ignore::evengrid.AssumptionWarning")

COMMANDS = {
    "solve": [],
    "simulate": ["--duration", "1"],
    "compare": ["--duration", "1", "--controllers", "none", "--no-figures"],
}
both_formats = pytest.mark.parametrize("flags", [[], ["--ac"]], ids=["paper", "site"])


@pytest.fixture
def said(capsys, tmp_path):
    def run(command, grid, *words):
        if not isinstance(grid, str):
            evengrid.write_grid(grid, tmp_path / "grid.yaml")
            grid = str(tmp_path / "grid.yaml")
        assert main([command, grid, *words]) == 0
        return capsys.readouterr().out

    return run


def needless_curtailment(grid):
    """What solve finds, and what simulate finds."""
    return [curtailment_of(evengrid.solve(grid)), evengrid.simulate(grid).needless_curtailment]


def flat(text):
    return " ".join(str(text).split())


@both_formats
@pytest.mark.parametrize("command", COMMANDS)
def test_a_line_that_no_supplier_can_relieve_leads(command, flags, said, tmp_path):
    first = said(command, one_source(tmp_path), *COMMANDS[command], *flags).splitlines()[0]
    assert " 1.50" in first and " on 1-2" in first and "OVERLOADED" in first
    assert command == "solve" or "at 0.00 s" in first


def test_the_keys_of_the_controllable_lines_keep_their_meaning(said, tmp_path):
    result = json.loads(said("simulate", one_source(tmp_path), "--duration", "2", "--json"))
    assert (result["peak_loading"], result["overloaded_s"], result["final"]["worst_loading"]) == (0, 0, 0)
    assert (result["max_loading"], result["any_line_overloaded_s"]) == approx((1.5, 2))
    plant = Plant(evengrid.read_grid(one_source(tmp_path)))
    assert summary_text(plant.summary()).startswith("OVERLOAD 1.500 on 1-2; ")


@both_formats
def test_unrated_lines_and_buses_left_out_outlive_an_import(flags, said, tmp_path):
    path = str(tmp_path / "imported.yaml")
    said("import", one_source(tmp_path, rating_mva=0, in_service=0), "-o", path, *flags)
    for command, words in COMMANDS.items():
        head = said(command, path, *words).split("\n\n")[0]
        assert "NOT KNOWN: 1 line without a rating may be overloaded: 1-2" in head
        assert "LEFT OUT: 1 bus that no supply reaches: 3" in head
        result = json.loads(said(command, path, *words, "--json"))
        assert (result["unrated"], result["left_out"]) == (["1-2"], ["3"])
    assert row(evengrid.compare(path, "none", duration_s=1), "and") == ["UNRATED LINES"]
    summary = summary_text(Plant(evengrid.read_grid(path)).summary())
    assert summary.split("; ")[1:-1] == ["1 line UNRATED", "1 bus LEFT OUT"]


def test_a_rating_from_the_command_line_is_a_rating(said, tmp_path):
    result = json.loads(said("solve", one_source(tmp_path, rating_mva=0), "--rating", "300", "--json"))
    assert result["unrated"] == []


def test_pv_that_delivers_at_night_is_no_healthy_grid(said):
    text = said("simulate", night())
    assert "SUPPLY WAS SHORT by up to 19 kW" in text.splitlines()[1]
    assert "PV delivers 14.25 kW on a set-point of 0, above its maximum of 0" in text.splitlines()[2]
    assert row(text, "Battery") == ["0.000", "20.000", "24.750", "4.750 kW OVER"]
    comparison = evengrid.compare(night(), ["none", "exact"])
    assert row(comparison, "Verdict") == ["SUPPLY SHORT"] * 2
    assert "BEYOND LIMITS" in str(comparison)
    strain = comparison.as_json()["controllers"]["exact"]["supply_strain"]
    assert (strain["lacking_kw"], strain["lasted_s"]) == approx((19, 2), abs=0.03)
    assert [each["output_kw"] for each in strain["suppliers_beyond_limits"]] == approx([14.25, 24.75])


def test_watch_says_what_droop_asks_of_the_suppliers():
    plant = Plant(night())
    plant.start()
    assert faults_of(plant.summary()) == []
    plant.advance(2)
    assert "SUPPLY SHORT by 19.0 kW; suppliers BEYOND LIMITS: PV by +29.25 kW" in summary_text(
        plant.summary()
    )
    assert "peak 0.565 on Grid-Farm at 0.0 s" in summary_text(plant.summary())
    plant.perform(Event(at_s=0, bus="Farm", load_kw=-60))
    plant.advance(3)
    assert "SUPPLY TOO HIGH by 40.0 kW" in summary_text(plant.summary())
    assert "FREQUENCY 51.50 Hz" in summary_text(plant.summary())


def test_a_surplus_on_one_island_does_not_cover_what_another_lacks():
    buses = [
        {"id": "A", "load_kw": 15, "supplier": supplier(10, 0, 10, 100)},
        {"id": "B", "load_kw": 1, "supplier": supplier(10, 4, 50, 100)},
    ]
    solution = evengrid.solve(evengrid.build_grid({"buses": buses})).as_json()
    assert (solution["lacking_kw"], solution["surplus_kw"]) == approx((5, 3))


def test_the_examples_optimum_needs_three_suppliers_above_their_maximum(said):
    comparison = evengrid.compare("cigre-microgrid", "exact", duration_s=9, sample_s=0.1)
    score = comparison.scores["exact"]
    beyond = score.supply_strain.suppliers_beyond_limits
    assert {each.bus: each.output_kw / each.limit_kw for each in beyond} == approx(
        dict.fromkeys(["R16", "R17", "R18"], 1.16), abs=0.005
    )
    assert (score.verdict, row(comparison, "and")) == ("no overload", ["BEYOND LIMITS"])
    assert said("solve", comparison.runs["exact"].optimum.grid).splitlines()[1].count("16% above") == 3
    assert evengrid.solve(harness.example(frequency_band_hz=0)).supply.suppliers_beyond_limits == []


def test_an_absurd_frequency_is_a_verdict_although_the_supply_would_do():
    buses = [{"id": "A", "load_kw": 30, "supplier": supplier(10, 0, 100, 10)}]
    comparison = evengrid.compare(evengrid.build_grid({"buses": buses}), ["none", "exact"], duration_s=3)
    assert row(comparison, "Verdict") == ["FREQUENCY OUT", "no overload"]
    assert row(comparison, "and") == ["frequency spike"]
    assert comparison.scores["none"].furthest_offset_hz == approx(-2)


def test_minimax_says_what_it_curtails_and_a_limit_ends_that(said):
    sunny = yard(sun_kw=20, load_kw=2)
    curtailed_kw = 20 - evengrid.solve(sunny).setpoints_kw["PV"]
    assert curtailed_kw > 15
    for command in ("solve", "simulate"):
        text = said(command, sunny)
        assert f"Minimax curtails {curtailed_kw:.4g} of the 20 kW" in text
        assert "With --limit 0.9 it would be 0 kW, at a highest loading of 0.290" in text
    assert needless_curtailment(evengrid.with_settings(sunny, limit=0.9)) == [None, None]
    comparison = evengrid.compare(sunny, ["none", "consensus"])
    table = flat(comparison)
    assert "consensus: Minimax curtails" in table and "With --controller exact --limit 0.9" in table
    assert comparison.scores["none"].needless_curtailment is None


@pytest.mark.parametrize("grid", [yard(sun_kw=20, load_kw=2), house(control={"limit": 0})], ids=["1", "2"])
def test_beside_json_the_limit_is_suggested_on_standard_error(tmp_path, capsys, grid):
    evengrid.write_grid(grid, tmp_path / "grid.yaml")
    assert main(["solve", str(tmp_path / "grid.yaml"), "--json"]) == 0
    printed = capsys.readouterr()
    assert json.loads(printed.out)["max_loading"] < 0.9
    assert "With --limit 0.9 it would be 0 kW" in printed.err


def test_a_site_without_a_limit_says_so_too(said):
    for command in ("solve", "simulate"):
        assert "With --limit 0.9 it would be 0 kW" in said(command, house(control={"limit": 0}))
    assert needless_curtailment(house()) == [None, None]


def test_curtailment_that_keeps_the_frequency_is_not_blamed_on_minimax():
    buses = [{"id": "PV", "supplier": supplier(20, 0, 20, 30)}, {"id": "House", "load_kw": 2}]
    lines = [{"from": "PV", "to": "House", "capacity_kw": 50, "coupling_kw": 1000}]
    grid = evengrid.build_grid({"buses": buses, "lines": lines})
    assert evengrid.solve(grid).setpoints_kw["PV"] == approx(2)
    assert curtailment_of(evengrid.solve(grid)) is None


def steps(*loads_kw, every_s):
    return [{"at_s": every_s * (n + 1), "bus": "Farm", "load_kw": kw} for n, kw in enumerate(loads_kw)]


@pytest.mark.slow
@pytest.mark.parametrize("sample_s", [0.05, 0.7])
def test_many_spikes_are_not_one_lasting_overload(sample_s):
    def overloads(*spans_s):
        events = [
            {"at_s": at_s, "bus": "Farm", "load_kw": load_kw}
            for n, span_s in enumerate(spans_s)
            for at_s, load_kw in ((0.1 * n + 0.05, 90), (0.1 * n + 0.05 + span_s, 39))
        ]
        return evengrid.compare(yard(events=events, duration_s=4), "none", sample_s=sample_s)

    spikes = overloads(*[0.02] * 30)
    lasting = overloads(0.6)
    for each in (spikes, lasting):
        assert each.scores["none"].any_line_overloaded_s == approx(0.6, abs=0.1)
    assert row(spikes, "longest on end")[0] in ("spike, 19 ms", "spike, 20 ms")
    assert row(lasting, "longest on end") == ["0.60 s"]


@pytest.mark.parametrize("file_format", [1, 2])
def test_a_row_of_a_fast_profile_is_no_spike(file_format, tmp_path):
    comparison = evengrid.compare(morning(tmp_path, file_format, speed_up=36_000), "none", duration_s=1)
    assert row(comparison, "longest on end") == ["2 h"]
    assert row(comparison, "from") == ["08:00"]


def test_a_long_profile_shows_its_worst_stretch():
    loads_kw = [10 + n for n in range(20)]
    loads_kw[15] = 80
    comparison = evengrid.compare(
        yard(events=steps(*loads_kw, every_s=1), duration_s=21), "none", sample_s=0.2
    )
    assert float(row(comparison, "Loading before 17 s")[0]) == approx(80 / 69, abs=0.005)
    assert "Worst steady loading 1.1565 from 16.00 s to 17.00 s" in flat(comparison)
    assert re.findall(r"Loading before (\d+) s", str(comparison)) == ["1", "16", "17", "18", "19", "20"]
