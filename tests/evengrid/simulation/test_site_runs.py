"""What `simulate` and `solve` print and record for a site."""

import json

import msgspec
import pytest
from pytest import approx

import evengrid
from evengrid.cli.main import main


def printed(capsys, *words):
    assert main(list(map(str, words))) == 0
    return capsys.readouterr()


def test_the_json_of_a_site_has_devices_voltages_and_losses(capsys):
    words = ("simulate", "farm", "--controller", "none", "--no-scenario", "--duration", 2.5, "--json")
    result = json.loads(printed(capsys, *words).out)
    final = result["final"]
    assert (final["max_line"], final["max_loading"]) == ("street-board", approx(1.2202, abs=5e-5))
    assert (result["max_loading"], result["overloaded_s"]) == (final["max_loading"], 2.5)
    assert (result["ac"]["voltage_violated_s"], result["ac"]["furthest_out"]["bus"]) == (2.5, "shed")
    assert sum(each["p_kw"] for each in final["devices"].values()) == approx(13 + final["losses_kw"])
    assert (final["devices"]["barn-roof"]["q_kvar"], final["voltages_pu"]["street"]) == approx((0, 1.03))
    solved = json.loads(printed(capsys, "solve", "farm", "--json").out)
    assert solved.keys() >= final.keys()


def test_the_summary_of_a_sick_site_says_so_first(capsys):
    out = printed(
        capsys, "simulate", "farm", "--controller", "volt-var", "--no-scenario", "--duration", 5
    ).out
    assert "OUTSIDE THE BAND for" in out
    assert out.split("At the end:\n")[1].startswith("NOT WITHIN LIMITS: overloaded: street-board at 1.1")


@pytest.mark.slow
def test_a_frequency_that_strayed_for_an_instant_is_told(capsys):
    assert "THE FREQUENCY went as far as 48." in printed(capsys, "simulate", "island", "--sample", 7).out


def test_a_line_without_a_rating_is_never_called_healthy(tmp_path, capsys):
    (tmp_path / "buses.csv").write_text("id,vn_kv,kind,load_kw\nA,0.4,grid,\nB,0.4,,30\n")
    (tmp_path / "lines.csv").write_text("from,to,r_ohm,x_ohm\nA,B,0.01,0.01\n")
    printed(capsys, "import", tmp_path, "--ac", "-o", tmp_path / "site.yaml")
    out, err = printed(capsys, "solve", tmp_path / "site.yaml")
    assert "NOT KNOWN: 1 line without a rating may be overloaded." in out
    assert "Every line" not in out
    assert "marked unrated" in err
    assert "Every line" in printed(capsys, "solve", tmp_path, "--ac", "--rating", 50).out


def test_a_site_runs_under_the_newton_law_unless_it_names_another(capsys):
    out, err = printed(capsys, "simulate", "farm", "--no-scenario", "--duration", 1)
    assert out.startswith("farm under newton:")
    assert "At the end:\nEvery line and every voltage is within its limits." in out
    assert err == ""


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (("farm", "--controller", "central"), "runs on the paper's model only"),
        (("stall", "--controller", "volt-var"), "needs a site on AC physics"),
        (("farm", "--frequency-band", "0.1"), "a frequency band is for the paper's model"),
    ],
)
def test_a_setting_of_the_other_format_is_refused(capsys, words, cause):
    assert main(["simulate", *words]) == 2
    assert cause in capsys.readouterr().err


@pytest.mark.slow
def test_a_site_s_run_reads_back_whole_and_repeats(tmp_path, capsys):
    run = evengrid.simulate("island", sample_s=5)
    evengrid.write_run(run, tmp_path / "run")
    read = evengrid.read_run(tmp_path / "run")
    assert (read.grid, read.facts, read.facts.format) == (run.grid, run.facts, 2)

    def rounded(frames):
        return json.loads(msgspec.json.encode(frames), parse_float=lambda text: float(f"{float(text):.10g}"))

    assert rounded(read.frames) == rounded(run.frames)
    assert json.loads(printed(capsys, "simulate", tmp_path / "run", "--json").out) == run.as_json()


@pytest.mark.slow
def test_the_island_example_outlasts_its_diesel_set():
    final = evengrid.simulate("island", sample_s=5).final
    assert (final.violations, final.devices["diesel"].p_kw, final.devices["battery"].forming) == ([], 0, True)


def test_the_paper_s_model_has_the_highest_loading_too_and_counts_a_run_s_last_second():
    grid = evengrid.build_grid(
        {
            "buses": [
                {"id": "S", "supplier": {"p_kw": 12, "min_kw": 0, "max_kw": 20, "droop_kw_per_hz": 20}},
                {"id": "L", "load_kw": 12},
            ],
            "lines": [{"from": "S", "to": "L", "capacity_kw": 10, "coupling_kw": 500}],
        }
    )
    result = evengrid.simulate(grid, "none", duration_s=2.5).as_json()
    for part in (result, result["final"], evengrid.solve(grid).as_json()):
        assert (part["max_loading"], part["max_line"]) == (approx(1.2), "S-L")
    assert (result["final"]["worst_loading"], result["uncontrollable_overloaded_s"]) == (0, 2.5)
