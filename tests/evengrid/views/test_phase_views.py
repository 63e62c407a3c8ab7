"""An unbalanced site in text, figures and recordings: each names the conductor that is worst."""

import json

import pytest
from msgspec import to_builtins
from pytest import approx

import evengrid
from evengrid.cli.main import main
from evengrid.views.diagram import diagram_of
from evengrid.views.figures.captions import bus_caption, line_caption
from evengrid.views.text.live import summary_text
from evengrid_importers.sources import read_grid
from tests.sites import MAINS, PV, point_at, running, two_buses

STREET = ["street", "--controller", "none", "--duration", "0.2"]


def test_watch_names_the_conductor_and_spans_all_phases():
    text = summary_text(running(read_grid("street")).summary())
    assert text.startswith(
        "OVERLOAD 1.456 on corner-no-2 (neutral); VOLTAGE OUTSIDE its band: no-6 (L1) at 1.129"
    )
    assert "0.928 to 1.129 pu" in text
    assert "Voltage unbalance: 2.17 %, ABOVE the standard's 2 %" in text


def test_a_line_has_bars_only_where_its_conductors_differ():
    def captions(phases):
        found = point_at(running(two_buses(MAINS, PV | {"phases": phases}))).assessment
        route = diagram_of(found.network, device_feeders=False).lines[0]
        return [each.bar for each in line_caption(found, 0, route)], len(bus_caption(found, 1))

    assert captions(["L1", "L2", "L3"]) == ([None, None], 2)
    assert captions(["L3"]) == (approx([0, 0, 1.179, 1.179], abs=2e-3), 4)


@pytest.mark.slow
def test_a_recorded_run_keeps_its_phases(tmp_path, capsys):
    assert main(["simulate", *STREET, "--out", str(tmp_path / "run")]) == 0
    lead, voltages = capsys.readouterr().out.splitlines()[:2]
    assert "1.4561 on corner-no-2 (neutral)" in lead
    assert voltages.startswith("Voltages: 0.9283 pu at no-6 (L2) to 1.1289 pu at no-6 (L1).")
    run = evengrid.read_run(tmp_path / "run")
    live = running(read_grid("street")).snapshot()

    def rounded(state):
        return json.loads(
            json.dumps(to_builtins([state.phases, state.devices])),
            parse_float=lambda text: round(float(text), 6),
        )

    assert rounded(run.frames[0].plant) == rounded(live)
    assert evengrid.time_series(run).neutral_a[-1, 1] == approx(91.7, abs=0.05)
    assert main(["plot", str(tmp_path / "run"), "--format", "svg"]) == 0
    assert len(list((tmp_path / "run").glob("*.svg"))) == 3
