import json
import math
import re

import numpy as np
import pytest
from pytest import approx

import evengrid
from evengrid.cli.main import main
from tests import harness


def two_suppliers(*, coupling_kw=1000, capacity_kw=30, buses=(), lines=(), **fields):
    supplier = {"p_kw": 10, "min_kw": 0, "max_kw": 40, "droop_kw_per_hz": 20}
    rating = {"capacity_kw": capacity_kw, "coupling_kw": coupling_kw}
    return evengrid.build_grid(
        {
            "buses": [
                {"id": "A", "supplier": supplier},
                {"id": "Küche 2", "load_kw": 20},
                {"id": "_B", "supplier": supplier},
                *buses,
            ],
            "lines": [
                {"from": "A", "to": "Küche 2", **rating},
                {"from": "Küche 2", "to": "_B", **rating},
                *(rating | line for line in lines),
            ],
            **fields,
        }
    )


def step(at_s, load_kw, **more):
    return {"at_s": at_s, "bus": "Küche 2", "load_kw": load_kw, **more}


def row(table, label):
    """The cells of the first row with that label."""
    line = next(line for line in str(table).splitlines() if line.strip().startswith(label))
    return [cell.strip() for cell in line.split(label)[1].split("  ") if cell.strip()]


@pytest.fixture(scope="module")
def example():
    done = harness.evengrid("compare", "--json")
    # A busy machine takes long enough for progress to be printed.
    complaints = re.sub(r"(?m)^evengrid: \S+: \d+% done, .*\n", "", done.stderr)
    assert (done.returncode, complaints) == (0, "")
    return json.loads(done.stdout)["controllers"]


# From a linear program and from separate integrations of the model, not from this code.
@pytest.mark.slow
@pytest.mark.parametrize(
    ("controller", "before", "after", "peak", "overloaded_s"),
    [
        ("none", 0.833333, 1.106250, 1.106, 5.8),
        ("central", 0.657895, 0.828947, 1.064, 1.26),
        ("consensus", 0.6579, 0.8289, 0.968, 0),
    ],
)
def test_the_example_gives_the_reference_table(example, controller, before, after, peak, overloaded_s):
    score = example[controller]
    assert [value["t_s"] for value in score["steady"]] == [6, 12, 18]
    assert [value["loading"] for value in score["steady"]] == approx([before, after, before], rel=1e-3)
    assert score["peak_loading"] == approx(peak, rel=0.02)
    assert score["overloaded_s"] == approx(overloaded_s, rel=0.02)
    assert score["verdict"] == ("overloaded" if overloaded_s else "no overload")


@pytest.mark.slow
def test_the_exact_law_reaches_the_optimum_of_either_band(example):
    assert list(example) == ["none", "central", "consensus", "exact"]
    steady = example["exact"]["steady"]
    assert [value["loading"] for value in steady] == approx([0.657895, 0.828947, 0.657895], rel=1e-3)
    assert example["exact"]["verdict"] == "no overload"
    nominal = evengrid.compare(harness.example(frequency_band_hz=0), "exact", duration_s=11).scores["exact"]
    assert [value.loading for value in nominal.steady] == approx([0.666667, 0.975], rel=1e-3)


def test_the_example_names_its_worst_uncontrollable_line_and_counts_the_delay_as_settling(example):
    for score in example.values():
        assert (score["worst_uncontrollable_line"], score["worst_uncontrollable_loading"]) == (
            "R3-R4",
            approx(28 / 40),
        )
    assert example["central"]["settling_s"] > 1.5 > example["exact"]["settling_s"]
    # The reference has 1.0888 at 0.5 s after the step, which is outside 1% of 1.10625, and 1.1054 at 1 s.
    assert 0.5 < example["none"]["steady"][1]["settling_s"] < 1


def test_the_stall_shows_the_gap_and_the_frequency(capsys):
    assert main(["compare", "stall", "--no-figures"]) == 0
    table = capsys.readouterr().out
    assert row(table, "Loading at the end") == ["0.7500", "0.4500", "0.6000", "0.4500", "0.4500"]
    assert row(table, "gap to the optimum") == ["+0.3000", "+0.0000", "+0.1500", "+0.0000"]
    assert row(table, "frequency offset, Hz") == ["+0.0000", "+0.0000", "+0.0500", "+0.0000"]
    assert "consensus: ends 0.1500 above the optimum" in table
    assert "outside the band" in " ".join(table.split())


def test_under_a_limit_only_loading_above_the_limit_is_a_gap():
    grid = evengrid.with_settings(evengrid.read_grid("stall"), limit=0.7)
    comparison = evengrid.compare(grid, ["none", "consensus", "exact"])
    assert row(comparison, "Loading at the end") == ["0.7500", "0.6000", "0.7000", "0.7000"]
    assert row(comparison, "gap to the optimum") == ["+0.0500", "+0.0000", "+0.0000"]
    assert comparison.runs["consensus"].as_json()["gap"] == approx(0, abs=1e-9)
    assert "up to the limit of 0.7 counts as optimal" in str(comparison)


def test_lost_synchronism_is_never_a_good_result():
    grid = two_suppliers(coupling_kw=15, scenario={"duration_s": 3, "events": [step(1, 35)]})
    comparison = evengrid.compare(grid, ["none", "exact"])
    for score in comparison.scores.values():
        assert score.peak_loading < 1
        assert score.verdict == "lost synchronism"
        assert (score.gap, score.settling_s, score.steady[-1].loading) == (None, None, None)
    assert row(comparison, "Verdict") == ["LOST SYNCHRONISM"] * 2
    assert row(comparison, "Loading at the end") == ["DARK", "DARK", "-"]
    assert row(comparison, "Time overloaded, s") == ["!0.00"] * 2
    json.dumps(comparison.as_json(), allow_nan=False)


@pytest.mark.parametrize("sample_s", [0.02, 1])
def test_a_dark_spell_counts_even_if_it_is_over_and_no_frame_saw_it(sample_s):
    switching = [{"at_s": at_s, "line": ["A", "C"], "closed": on} for at_s, on in ((1.2, False), (1.6, True))]
    grid = two_suppliers(
        buses=[{"id": "C", "load_kw": 5}],
        lines=[{"from": "A", "to": "C"}],
        scenario={"duration_s": 4, "events": switching},
    )
    comparison = evengrid.compare(grid, "none", sample_s=sample_s)
    assert comparison.scores["none"].verdict == "dark buses"
    assert "dark: C" in str(comparison)


def test_a_relay_that_sheds_the_load_does_not_improve_the_score():
    grid = two_suppliers(capacity_kw=8, relay={"trip_s": 0.05}, scenario={"duration_s": 2})
    score = evengrid.compare(grid, "none").scores["none"]
    assert (score.verdict, score.dark, score.gap) == ("dark buses", ["Küche 2"], None)
    assert "the relay tripped" in score.faults[0]


def test_an_overload_that_no_supplier_can_influence_is_still_an_overload():
    grid = two_suppliers(
        buses=[{"id": "C", "load_kw": 6}], lines=[{"from": "A", "to": "C", "capacity_kw": 4}]
    )
    comparison = evengrid.compare(grid, "exact", duration_s=1)
    score = comparison.scores["exact"]
    assert score.peak_loading < 1
    assert (score.verdict, score.worst_uncontrollable_loading) == ("overloaded", approx(1.5))
    assert "A-C is OVERLOADED" in str(comparison)


def test_such_an_overload_counts_and_is_named_even_if_no_frame_saw_it():
    spike = [{"at_s": at_s, "bus": "D", "load_kw": load_kw} for at_s, load_kw in ((1.2, 6), (1.6, 1))]
    grid = two_suppliers(
        buses=[{"id": "C", "load_kw": 3}, {"id": "D", "load_kw": 1}],
        lines=[{"from": "A", "to": bus, "capacity_kw": 4} for bus in "CD"],
        scenario={"duration_s": 4, "events": spike},
    )
    comparison = evengrid.compare(grid, "none", sample_s=1)
    score = comparison.scores["none"]
    assert (score.verdict, score.worst_uncontrollable_loading) == ("overloaded", approx(1.5))
    assert "A-D is OVERLOADED" in str(comparison)


def test_a_loading_that_is_still_moving_is_marked():
    grid = two_suppliers(scenario={"duration_s": 3, "events": [step(1, 40, ramp_s=10)]})
    assert row(evengrid.compare(grid, "none"), "Loading at the end")[0] == "~0.4000"
    slow = evengrid.compare("cigre-microgrid", "consensus", duration_s=0.5)
    assert slow.scores["consensus"].settling_s is None
    assert row(slow, "Settling time, s") == ["not settled"]


def test_a_drift_between_quick_changes_does_not_pass_for_steady():
    """The law takes over a second from the schedule, but moves by only 2% between two of these."""
    data = dict(harness.example())
    events = [{"at_s": tenths / 10, "bus": "R11", "load_kw": 25} for tenths in range(1, 6)]
    grid = evengrid.build_grid(data | {"scenario": {"duration_s": 3, "events": events}})
    score = evengrid.compare(grid, "consensus").scores["consensus"]
    assert [value.settling_s is None for value in score.steady] == [True] * 5 + [False]
    assert score.settling_s == score.steady[-1].settling_s


@pytest.mark.parametrize(
    ("events", "between", "expected_s"),
    [
        ([], None, [(0, 6)]),
        ([step(0, 21), step(2, 22), step(2, 23), step(9, 24)], None, [(0, 2), (2, 6)]),
        ([step(1, 25, ramp_s=2), {"at_s": 2, "bus": "A", "max_kw": 30}], None, [(0, 1), (3, 6)]),
        ([step(6, 25)], None, [(0, 6), (6, 6)]),
        ([], "hold", [(0, 4), (4, 6)]),
        ([], "linear", [(0, 2), (4, 6)]),
    ],
)
def test_stretches_end_where_steps_ramps_and_profiles_begin(events, between, expected_s):
    profile = {"bus": "Küche 2", "times_s": [0, 2, 4], "values_kw": [20, 20, 26], "between": between}
    scenario = {"duration_s": 6, "events": events, "profiles": [profile] if between else []}
    run = evengrid.simulate(two_suppliers(scenario=scenario), "none", sample_s=0.1)
    stretches = run.timeline.intervals
    assert [each[:2] for each in stretches] == expected_s
    for each in stretches:
        assert len({tuple(frame.plant.loads_kw) for frame in run.frames[each.frames]}) == 1


def test_settling_is_the_time_to_stay_within_one_percent():
    """With one line the step response is known: a lag of droop / (4 pi coupling), for small angles."""
    supplier = {"p_kw": 0, "min_kw": -9, "max_kw": 9, "droop_kw_per_hz": 200}
    grid = evengrid.build_grid(
        {
            "buses": [{"id": bus, "supplier": supplier} for bus in "AB"],
            "lines": [{"from": "A", "to": "B", "capacity_kw": 2, "coupling_kw": 50}],
            "scenario": {"duration_s": 6, "events": [{"at_s": 1, "bus": "B", "load_kw": 2}]},
        }
    )
    expected_s = 200 / (4 * math.pi * 50) * math.log(100)
    assert evengrid.compare(grid, "none").scores["none"].settling_s == approx(expected_s, abs=0.03)


def test_a_long_profile_keeps_the_table_short_and_the_json_whole():
    profile = {"bus": "Küche 2", "times_s": list(range(20)), "values_kw": list(range(10, 30))}
    comparison = evengrid.compare(two_suppliers(scenario={"duration_s": 20, "profiles": [profile]}), "none")
    assert str(comparison).count("Loading before") == 6
    assert "6 of 19 changes" in str(comparison)
    loadings = [value["loading"] for value in comparison.as_json()["controllers"]["none"]["steady"]]
    assert loadings == approx(np.arange(10, 30) / 2 / 30, abs=1e-4)


def test_a_single_bus_has_nothing_to_overload():
    supplier = {"p_kw": 5, "min_kw": 0, "max_kw": 9, "droop_kw_per_hz": 10}
    grid = evengrid.build_grid({"buses": [{"id": "A", "load_kw": 4, "supplier": supplier}]})
    comparison = evengrid.compare(grid, duration_s=3)
    assert row(comparison, "Verdict") == ["no overload"] * 4
    assert row(comparison, "frequency offset, Hz") == ["+0.1000", "+0.0000", "+0.1000", "+0.0000"]


@pytest.mark.slow
def test_controllers_are_chosen_by_flag_and_may_be_ones_own(tmp_path):
    (tmp_path / "mine.py").write_text("from evengrid import Law\n\n\nclass Idle(Law):\n    pass\n")
    words = ["--controllers", "none, secondary,none", "--controller", "mine:Idle", "--duration", 1]
    done = harness.evengrid("compare", "stall", "--json", *words, cwd=tmp_path)
    scores = json.loads(done.stdout)["controllers"]
    assert list(scores) == ["none", "secondary", "mine:Idle"]
    assert scores["mine:Idle"]["steady"] == scores["none"]["steady"]
    assert not list(tmp_path.glob("compare-*"))


def test_the_network_flags_and_the_seed_reach_every_run(capsys):
    def output(*words):
        assert main(["compare", "stall", "--json", "--duration", "2", "--controllers", "exact", *words]) == 0
        return json.loads(capsys.readouterr().out)["controllers"]

    lossy = output("--loss", "0.3", "--seed", "1")
    assert lossy == output("--loss", "0.3", "--seed", "1")
    assert output("--seed", "1") != lossy != output("--loss", "0.3", "--seed", "2")


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--controllers", "none,exakt"], "did you mean 'exact'"),
        (["--controllers", ","], "at least one controller"),
        (["--controllers", "json:loads"], "not a subclass"),
        (["--out", "taken"], "taken: is not a folder"),
        (["--out", "taken/below"], "taken: is not a folder"),
        (["--out", "figure.svg"], "--format svg"),
        (["--out", "figures", "--no-figures"], "--no-figures"),
        (["--at", "99"], "lasts 10 s"),
    ],
)
def test_bad_input_is_refused_before_anything_is_written(words, message, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "taken").write_text("mine")
    assert main(["compare", "stall", *words]) == 2
    printed = capsys.readouterr()
    assert message in printed.err
    assert not printed.out
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]
