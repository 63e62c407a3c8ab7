from itertools import combinations
from typing import Literal

import matplotlib
import numpy as np
import pytest
from pytest import approx

import evengrid
from evengrid.cli.main import main
from evengrid.views.figures.scenes import run_scene
from evengrid.views.figures.style import ALARM
from evengrid.views.figures.symbols import ROLE_STYLES, TRANSFORMER
from evengrid_grid.devices.pv import Pv
from evengrid_grid.devices.registry import registered
from evengrid_grid.measures import MEASURES, Measure
from tests.evengrid.views.sites import CABLE, FORMER, MAINS, ROOF, house, town
from tests.evengrid.views.test_plots import assert_fits, legend, svg_texts, texts
from tests.evengrid.views.test_site_compare import SICK

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(scope="module")
def noon():
    farm = evengrid.build_grid(dict(evengrid.read_grid("farm")) | {"scenario": {"duration_s": 2}})
    return evengrid.compare(farm, ["none", "exact"])


def panel(figure, label):
    """By the start of its axis label, or of its legend's title."""

    def names(axes):
        return [axes.get_ylabel(), *([axes.get_legend().get_title().get_text()] if axes.get_legend() else [])]

    return next(axes for axes in figure.axes if any(name.startswith(label) for name in names(axes)))


def has_curve(axes, values):
    return any(np.array_equal(line.get_ydata(), values, equal_nan=True) for line in axes.lines)


def limits(axes):
    return sorted(line.get_ydata()[0] for line in axes.lines if line.get_color() == ALARM)


def marked(figure, marker):
    return sum(len(line.get_xdata()) for line in figure.axes[1].lines if line.get_marker() is marker)


def test_the_overview_has_each_controllers_loading_voltages_and_curtailment(noon):
    figure = evengrid.plot(noon)
    for run in noon.runs.values():
        series = evengrid.time_series(run)
        assert has_curve(panel(figure, "current"), series.max_loading)
        assert has_curve(panel(figure, "voltage"), series.voltages_pu.max(axis=1))
        assert has_curve(panel(figure, "voltage"), series.voltages_pu.min(axis=1))
        assert has_curve(panel(figure, "PV curtailed"), series.curtailed_kw)
    assert limits(panel(figure, "voltage")) == [0.9, 1.1]
    assert legend(figure)[0] == "no control: OVERLOADED for 2.00 s, VOLTAGE OUT for 2.00 s"
    assert legend(figure)[1].endswith("8% of PV curtailed")
    assert_fits(figure)


@pytest.mark.slow
def test_the_panels_set_output_beside_set_point_and_wish_and_show_an_islands_frequency():
    run = evengrid.simulate("island", "exact", duration_s=9, sample_s=0.1)
    series = evengrid.time_series(run)
    figure = evengrid.plot(run)
    for values in (series.device_p_kw, series.device_setpoints_kw, series.device_wishes_kw):
        assert has_curve(panel(figure, "diesel"), values[:, 0])
    assert "dimmed" in legend(panel(figure, "ice-plant"))
    assert has_curve(panel(figure, "reactive"), series.device_q_kvar[:, 0])
    assert has_curve(panel(figure, "charge"), 100 * series.device_soc[:, 1])
    assert has_curve(panel(figure, "frequency"), 50 + series.frequency_offset_hz)
    assert_fits(figure)


def test_a_day_is_drawn_in_the_sites_hours():
    run = evengrid.simulate(house(scenario={"duration_s": 4, "speed_up": 21_600}), "none", sample_s=1)
    bottom = evengrid.plot(run).axes[-1]
    ticks = dict(
        zip((label.get_text() for label in bottom.get_xticklabels()), bottom.get_xticks(), strict=True)
    )
    assert ticks["12 h"] == approx(2)


@pytest.mark.slow
@pytest.mark.parametrize("verdict", SICK)
def test_every_figure_names_a_violation_that_no_frame_saw(verdict):
    comparison = evengrid.compare(SICK[verdict], "none", sample_s=1)
    run = comparison.runs["none"]
    assert verdict.upper() in legend(evengrid.plot(comparison))[0]
    assert verdict.upper() in evengrid.plot(run).get_suptitle()
    assert any(verdict.upper() in text for text in texts(evengrid.plot(run, at_s=0)))


def test_an_extreme_between_two_frames_is_drawn_within_the_panel():
    comparison = evengrid.compare(SICK["overloaded"], "none", sample_s=1)
    score = comparison.scores["none"]
    figure = evengrid.plot(comparison)
    for label, value in (("current", score.max_loading), ("voltage", score.lowest_voltage.voltage_pu)):
        low, high = panel(figure, label).get_ylim()
        assert has_curve(panel(figure, label), [value])
        assert low < value < high


def test_the_drawing_of_the_farm_has_the_reference_values_without_control():
    figure = evengrid.plot(evengrid.read_grid("farm"))
    assert {
        "OVERLOADED: 1.2202 on street-board", "VOLTAGE OUT: 1.1178 pu at shed", "1.118 pu > 1.1",
        "122 A", "(1.22)", "Machine shed (old)", "50% charged", "load 9.0 kW",
    } <= set(texts(figure))  # fmt: skip
    counts = {kind: marked(figure, look.outline) for kind, look in ROLE_STYLES.items()}
    assert counts == {"grid": 1, "pv": 2, "battery": 1, "generator": 0, "load": 1}
    assert limits(panel(figure, "voltage")) == [0.9, 1.1]


def test_the_drawing_of_a_point_says_what_is_curtailed(noon):
    point = noon.runs["exact"].final
    shed = point.devices["shed-roof"]
    assert f"{36 - shed.p_kw:.1f} kW curtailed" in texts(evengrid.plot(point))


@pytest.mark.slow
def test_captions_keep_clear_of_each_other():
    site = town(villages=2, houses=4)
    figure = evengrid.plot(site)
    assert_fits(figure)
    boxes = [text.get_window_extent().padded(-1) for text in figure.axes[1].texts if text.get_text()]
    assert len(boxes) > 3 * len(site.buses)
    assert not any(one.overlaps(other) for one, other in combinations(boxes, 2))


def test_labels_stay_plain_text_on_one_line(tmp_path):
    site = house(
        bus={"label": "$\\frac{1}{$ <b>\n&\x07"},
        line={"label": "$x_1$"},
        devices=[MAINS, ROOF | {"id": "_roof", "label": "$5 to $6"}],
    )
    with matplotlib.rc_context({"text.usetex": True}):
        evengrid.plot(site, tmp_path / "site.svg")
    assert {"$\\frac{1}{$ <b> &\\x07", "$x_1$", "$5 to $6", "_roof"} <= set(svg_texts(tmp_path / "site.svg"))


@pytest.mark.slow
def test_a_large_site_keeps_every_symbol_each_band_and_a_page():
    site = town(duration_s=0.2)
    comparison = evengrid.compare(site, "none", sample_s=0.1)
    run = comparison.runs["none"]
    drawing = evengrid.plot(run.final)
    panels = evengrid.plot(run)
    assert sum(marked(drawing, look.outline) for look in ROLE_STYLES.values()) == len(site.devices) > 100
    assert marked(drawing, TRANSFORMER) == 6
    assert legend(panel(panels, "voltage, pu\n144 buses"))[0] == run.final.out_of_band[0]
    series = evengrid.time_series(run)
    is_pv = [device.kind == "pv" for device in site.devices]
    assert has_curve(panel(panels, "PV, sum of"), series.device_p_kw[:, is_pv].sum(axis=1))
    for figure in (drawing, panels):
        assert limits(panel(figure, "voltage, pu\n7 buses, 20 kV")) == [0.965, 1.055]
        assert max(figure.get_size_inches()) < 17
        assert_fits(figure)


def test_with_many_bands_each_voltage_is_scaled_to_its_own():
    highs_pu = {"a": 1.02, "b": 1.05, "c": 1.08}
    site = house(
        devices=[MAINS | {"voltage_pu": 1.05}],
        buses=[
            {"id": "street"},
            *({"id": bus, "voltage_band_pu": [0.9, pu]} for bus, pu in highs_pu.items()),
        ],
        lines=[{"from": "street", "to": bus} | CABLE for bus in highs_pu],
    )
    axes = panel(evengrid.plot(evengrid.simulate(site, "none", duration_s=0.1)), "voltage")
    assert legend(axes) == ["a", "b", "c", "street"]
    assert [line.get_ydata()[0] for line in axes.lines[:4]] == approx([1.5, 1, 2 / 3, 0.5], abs=1e-4)
    assert limits(axes) == [-1, 1]


def test_a_site_that_is_dark_throughout_says_so_and_why_in_every_figure():
    site = house(bus={"load_kw": 5000})
    comparison = evengrid.compare(site, "none", duration_s=0.2)
    run = comparison.runs["none"]
    overview = evengrid.plot(comparison)
    assert {"buses are dark", "a fault"} <= set(legend(overview))
    assert has_curve(panel(overview, "dark buses"), [2] * len(run.frames))
    assert "buses are dark" in legend(evengrid.plot(run).axes[0])
    for drawing in (evengrid.plot(run, at_s=0.2), evengrid.plot(site)):
        assert {"DARK BUSES: 2 of 2", "DARK", "roof: dark"} <= set(texts(drawing))
        assert any("voltage collapse" in text for text in texts(drawing))


def test_the_mains_limit_is_drawn_only_where_it_has_one():
    def mains_panel(site):
        return panel(evengrid.plot(evengrid.simulate(site, "none", sample_s=0.1)), "mains")

    assert limits(mains_panel(SICK["mains over limit"])) == [30]
    assert limits(mains_panel(house())) == []


def test_the_hardest_moment_may_lie_within_a_ramp_and_a_voltage_outweighs_a_safe_loading():
    sun = {"device": "roof", "quantity": "available_kw", "between": "linear"}
    sun |= {"times_s": [0, 1, 2], "values": [0, 45, 0]}
    site = house(
        bus={"voltage_band_pu": [0.9, 1.01]},
        devices=[MAINS, ROOF, FORMER | {"forming": False}],
        scenario={"duration_s": 4, "profiles": [sun], "events": [{"at_s": 3, "bus": "house", "load_kw": 60}]},
    )
    scene = run_scene(evengrid.simulate(site, "none", sample_s=0.1), None)
    assert scene.title.endswith("at 1 s")
    assert scene.assessment.out_of_band == [1]


@pytest.mark.slow
def test_plot_draws_a_recorded_site(noon, tmp_path, capsys):
    evengrid.write_run(noon.runs["none"], tmp_path)
    assert main(["plot", str(tmp_path), "--format", "svg"]) == 0
    assert len(capsys.readouterr().out.split()) == 3
    assert "1.118 pu > 1.1" in svg_texts(tmp_path / "grid-none.svg")
    assert "shed-roof (PV)" in svg_texts(tmp_path / "panels-none.svg")


@pytest.mark.parametrize("name", ["farm", "cigre-microgrid"])
def test_a_new_measure_reaches_the_heading_and_the_panels(name, request):
    def open_lines(found):
        return 7.0 + found.state.closed.count(False)

    MEASURES.append(Measure(key="open", label="Open", unit="lines", description="", value_of=open_lines))
    request.addfinalizer(MEASURES.pop)
    run = evengrid.simulate(name, "none", duration_s=0.1)
    value = open_lines(run.assessments[-1])
    assert any(f"Open: {value:.2f} lines" in text for text in texts(evengrid.plot(run.final)))
    axes = panel(evengrid.plot(run), "lines")
    assert legend(axes) == ["Open"]
    assert has_curve(axes, [value] * len(run.frames))


def test_the_panels_hold_each_built_in_measure_over_time(noon):
    series = evengrid.time_series(noon.runs["exact"])
    axes = evengrid.plot(noon.runs["exact"]).axes[-1]
    assert legend(axes) == ["Losses", "PV curtailed", "Loads dimmed"]
    for line, values in zip(
        axes.lines, (series.losses_kw, series.curtailed_kw, series.dimmed_kw), strict=True
    ):
        assert line.get_ydata() == approx(values)


@pytest.mark.slow
def test_a_new_kind_is_drawn_by_its_role_and_named_by_its_kind(tmp_path):
    class Tidal(Pv):
        kind: Literal["tidal"]

    with registered(Tidal):
        breeze = {"device": "mast", "quantity": "available_kw", "times_s": [0, 3600], "values": [20, 30]}
        devices = [MAINS, ROOF | {"id": "mast", "kind": "tidal"}]
        site = house(devices=devices, line={"max_a": 10}, scenario={"profiles": [breeze]})
        run = evengrid.simulate(site, "none", duration_s=0.1)
        drawing = evengrid.plot(run.final)
        panels = evengrid.plot(run)
        study = evengrid.study(site, ["none", "newton"], end="1h")
        study.write_html(tmp_path / "report.html")
    assert marked(drawing, ROLE_STYLES["pv"].outline) == 1
    assert "mast (tidal)" in texts(drawing)
    assert has_curve(panel(panels, "mast (tidal)"), [20] * len(run.frames))
    for report in (str(study), (tmp_path / "report.html").read_text(encoding="utf-8")):
        assert "mast (tidal)" in report.partition("Curtailed, kWh")[2]
