"""One entry in MEASURES is all that a new measure needs. The page has its own test, in a browser."""

import json

import pytest
from matplotlib.text import Text
from pytest import approx

import evengrid
from evengrid.cli.main import main
from evengrid.views.text.live import summary_text
from evengrid_grid.measures import MEASURES, Measure
from evengrid_plant.core import Plant
from tests.evengrid.views.strained import yard
from tests.evengrid.views.test_compare import row
from tests.sites import MAINS, PV, two_buses

FIXED_LOAD = Measure(
    key="fixed_load_kw",
    label="Fixed load",
    unit="kW",
    description="What all buses draw besides their devices.",
    value_of=lambda found: sum(found.state.loads_kw),
)


@pytest.fixture(params=[yard(load_kw=39), two_buses(MAINS, PV, load_kw=39)], ids=["paper", "site"])
def grid(request):
    MEASURES.append(FIXED_LOAD)
    yield request.param
    MEASURES.remove(FIXED_LOAD)


def test_it_reaches_the_text_and_the_json(grid, tmp_path, capsys):
    def printed(command, *words):
        assert main([command, str(tmp_path / "grid.yaml"), *words]) == 0
        return capsys.readouterr().out

    evengrid.write_grid(grid, tmp_path / "grid.yaml")
    assert "Fixed load: 39.00 kW." in printed("solve")
    assert "Fixed load: 39.00 kW." in printed("simulate", "--duration", "1")
    assert json.loads(printed("solve", "--json"))["fixed_load_kw"] == approx(39)
    assert json.loads(printed("simulate", "--duration", "1", "--json"))["final"]["fixed_load_kw"] == approx(
        39
    )


def test_it_reaches_a_comparison(grid):
    comparison = evengrid.compare(grid, ["none", "exact"], duration_s=1)
    assert row(comparison, "Fixed load at the end, kW") == ["39.00", "39.00"]
    assert comparison.as_json()["controllers"]["none"]["final_fixed_load_kw"] == approx(39)


def test_it_reaches_the_terminal(grid):
    assert "Fixed load: 39.00 kW" in summary_text(Plant(grid).summary())


def test_it_reaches_the_figures(grid):
    for subject in (evengrid.solve(grid), evengrid.simulate(grid, "none", duration_s=1)):
        texts = [text.get_text() for text in evengrid.plot(subject).findobj(Text)]
        assert any("fixed load" in " ".join(text.lower().split()) for text in texts), texts
