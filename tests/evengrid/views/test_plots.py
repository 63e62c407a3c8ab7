import json
import sys
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pytest
from matplotlib.collections import LineCollection
from matplotlib.colors import to_rgba
from pytest import approx

import evengrid
from evengrid.cli.main import main
from evengrid.views.figures.style import ALARM
from evengrid_grid.random_grids import random_feeder
from tests.evengrid.views.test_compare import step, two_suppliers

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(scope="module")
def comparison():
    """Has an overload, an uncontrollable line, an open tie, a second island and awkward ids."""
    supplier = {"p_kw": 2, "min_kw": 0, "max_kw": 4, "droop_kw_per_hz": 4}
    grid = two_suppliers(
        buses=[{"id": "x_1_2", "load_kw": 3}, {"id": "far", "load_kw": 2, "supplier": supplier}],
        lines=[{"from": "A", "to": "x_1_2"}, {"from": "far", "to": "_B", "closed": False}],
        scenario={"duration_s": 3, "events": [step(1, 62), step(2, 20)]},
    )
    return evengrid.compare(grid, ["none", "exact"])


def legend(owner):
    (found,) = owner.legends if hasattr(owner, "legends") else [owner.get_legend()]
    return [text.get_text() for text in found.get_texts()]


def texts(figure):
    return [text.get_text() for axes in figure.axes for text in axes.texts]


def svg_texts(path):
    return [each.text for each in ElementTree.parse(path).iter("{http://www.w3.org/2000/svg}text")]


def assert_fits(figure):
    figure.draw_without_rendering()
    drawn = figure.get_tightbbox()
    page = figure.bbox_inches.padded(0.02)
    assert page.contains(*drawn.min)
    assert page.contains(*drawn.max)


def test_the_overview_draws_each_controllers_worst_loading_and_says_who_overloads(comparison):
    figure = evengrid.plot(comparison)
    curves = [line.get_ydata() for line in figure.axes[0].lines]
    for run in comparison.runs.values():
        assert any(np.array_equal(curve, evengrid.time_series(run).worst_loading) for curve in curves)
    overloaded_s = comparison.runs["none"].overloaded_s
    assert legend(figure)[0] == f"no control: OVERLOADED for {overloaded_s:.2f} s, FREQUENCY OUT to 48.87 Hz"
    assert "optimum" in legend(figure)
    assert_fits(figure)


def test_the_panels_hold_loadings_estimates_and_set_points_under_the_ids_as_written(comparison):
    run = comparison.runs["exact"]
    loadings, estimates, setpoints = evengrid.plot(run).axes
    assert set(legend(loadings)) == {"A-Küche 2", "Küche 2-_B", "worst uncontrollable line"}
    assert legend(estimates) == legend(setpoints)[:-1] == ["A", "_B", "far"]
    assert legend(setpoints)[-1] == "output, after droop"
    ends_kw = [*run.final.setpoints_kw.values(), *run.final.outputs_kw.values()]
    assert [line.get_ydata()[-1] for line in setpoints.lines] == approx(ends_kw)
    assert [line.get_ydata()[-1] for line in estimates.lines] == [
        run.frames[-1].estimates[i] for i in (0, 2, 4)
    ]


def test_the_drawing_marks_overloads_uncontrollable_lines_and_kinds_of_bus(comparison):
    figure = evengrid.plot(comparison.runs["none"], at_s=1.9)
    axes = figure.axes[1]
    _, solid, dotted, tie = (each for each in axes.collections if isinstance(each, LineCollection))
    assert [tuple(colour) == to_rgba(ALARM) for colour in solid.get_colors()] == [False, True]
    assert [each.get_linestyle()[0][1] is None for each in (solid, dotted, tie)] == [True, False, False]
    assert {line.get_marker(): len(line.get_xdata()) for line in axes.lines} == {"^": 2, "v": 2, "D": 1}
    assert {"32.5 kW", "(1.08)", "29.5 kW", "(0.98)", "Küche 2", "_B"} <= set(texts(figure))
    assert_fits(figure)


@pytest.mark.slow
def test_ids_stay_text_whatever_the_users_settings_and_none_of_those_change(comparison, tmp_path):
    with matplotlib.rc_context({"text.usetex": True}):
        before = dict(matplotlib.rcParams.copy())
        evengrid.plot(comparison.grid, tmp_path / "grid.svg")
        evengrid.plot(comparison.runs["none"], tmp_path / "panels.svg")
        assert dict(matplotlib.rcParams.copy()) == before
    assert {"Küche 2", "_B", "x_1_2"} <= set(svg_texts(tmp_path / "grid.svg"))
    assert "_B" in svg_texts(tmp_path / "panels.svg")
    pyplot = sys.modules.get("matplotlib.pyplot")
    assert not (pyplot and pyplot.get_fignums())


@pytest.mark.slow
def test_a_large_grid_names_only_its_worst_and_keeps_to_a_page():
    run = evengrid.simulate(random_feeder(300), "none", duration_s=0.1)
    panels = evengrid.plot(run)
    drawing = evengrid.plot(run.final)
    assert all(len(legend(axes)) <= 10 for axes in panels.axes)
    assert legend(panels.axes[2])[-2] == "52 more"
    worst = max(run.final.lines, key=lambda line: line.loading)
    assert f"1: {worst.name}, {worst.loading:.3f}" in legend(drawing)
    assert len(drawing.axes[1].texts) == 5
    assert max(drawing.get_size_inches()) < 12
    assert_fits(drawing)


def test_darkness_shows_in_every_figure():
    grid = two_suppliers(coupling_kw=15, scenario={"duration_s": 2, "events": [step(1, 35)]})
    comparison = evengrid.compare(grid, "none")
    run = comparison.runs["none"]
    overview = evengrid.plot(comparison)
    assert {"no control: LOST SYNCHRONISM, DARK BUSES", "buses are dark"} <= set(legend(overview))
    assert np.isnan(overview.axes[0].lines[0].get_ydata()[-1])
    assert "LOST SYNCHRONISM" in evengrid.plot(run).get_suptitle()
    for drawing in (evengrid.plot(run, at_s=2), evengrid.plot(run.final)):
        assert "DARK BUSES: 3 of 3" in texts(drawing)


@pytest.mark.slow
def test_one_bus_of_many_megawatts_can_be_drawn():
    supplier = {"p_kw": 5e4, "min_kw": 0, "max_kw": 9e4, "droop_kw_per_hz": 1e5}
    grid = evengrid.build_grid(
        {"name": "n" * 64, "buses": [{"id": "b" * 64, "load_kw": 5e4, "supplier": supplier}]}
    )
    comparison = evengrid.compare(grid, "none", duration_s=1)
    figures = [evengrid.plot(subject) for subject in (comparison.runs["none"], comparison, grid)]
    setpoints = figures[0].axes[2]
    assert (setpoints.get_ylabel(), setpoints.lines[0].get_ydata()[0]) == ("set-point, MW", 50)
    for figure in figures:
        assert_fits(figure)


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "start"), [("png", b"\x89PNG"), ("SVG", b"<?xml"), ("pdf", b"%PDF")])
def test_each_format_is_repeatable_to_the_byte(comparison, tmp_path, kind, start):
    paths = [tmp_path / f"{stem}.{kind}" for stem in ("one", "two")]
    for path in paths:
        evengrid.plot(comparison.grid, path)
    assert paths[0].read_bytes().startswith(start)
    assert paths[0].read_bytes() == paths[1].read_bytes()


@pytest.mark.slow
def test_compare_writes_its_figures_into_a_folder_named_after_the_grid(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["compare", "stall", "--controllers", "consensus", "--duration", "1"]) == 0
    assert "3 figures are in compare-stall" in capsys.readouterr().out
    names = {path.name for path in (tmp_path / "compare-stall").iterdir()}
    assert names == {"overview.png", "panels-consensus.png", "grid-consensus.png"}


@pytest.mark.slow
def test_plot_draws_an_interrupted_recording_at_its_hardest_steady_moment(comparison, tmp_path, capsys):
    evengrid.write_run(comparison.runs["none"], tmp_path)
    facts = json.loads((tmp_path / "run.json").read_text()) | {"complete": False, "controller": "../$a$"}
    (tmp_path / "run.json").write_text(json.dumps(facts))
    series = (tmp_path / "series.csv").read_bytes()[:-400]
    (tmp_path / "series.csv").write_bytes(series)
    assert main(["plot", str(tmp_path), "--format", "svg"]) == 0
    assert capsys.readouterr().out.split() == [
        str(tmp_path / name) for name in ("overview.svg", "panels-..-a-.svg", "grid-..-a-.svg")
    ]
    assert "grid: ../$a$, interrupted; at 1.98 s" in svg_texts(tmp_path / "grid-..-a-.svg")
    assert (tmp_path / "series.csv").read_bytes() == series


def test_bad_input_is_named_and_loses_nothing(comparison, tmp_path, capsys):
    assert main(["plot", str(tmp_path)]) == 2
    assert "not a recorded run" in capsys.readouterr().err
    evengrid.write_run(comparison.runs["none"], tmp_path / "run")
    assert main(["plot", str(tmp_path / "run"), "--at", "7", "--out", str(tmp_path / "new")]) == 2
    assert "--at 7 is after the end of the run, which lasts 3 s" in capsys.readouterr().err
    (tmp_path / "notes.txt").write_text("mine")
    for subject, name, message in (
        (comparison, "notes.txt", r"notes\.txt: .* must end in \.png"),
        (comparison.grid, "nowhere/grid.svg", r"grid\.svg: cannot write it"),
        ("stall", "grid.svg", "read_grid"),
    ):
        with pytest.raises(evengrid.EvengridError, match=message):
            evengrid.plot(subject, tmp_path / name)
    assert {path.name for path in tmp_path.iterdir()} == {"notes.txt", "run"}
    assert (tmp_path / "notes.txt").read_text() == "mine"
