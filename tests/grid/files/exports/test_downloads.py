"""Exports that were once misread or refused, through a whole study."""

import os
from pathlib import Path

import pytest

import evengrid

FOLDER = Path(__file__).parents[5] / "shared" / "faults" / "profiles"
BY_LOAD_KWH = {
    2: "counter",
    4: "from-to preamble time-spelling",
    5: "newest-first",
    6: "compact-stamp end-stamp green-button utc-heading",
    8: "tariff-columns",
    9: "index-as-time footer text-gap time-last",
    12: "dst-pairs time-range",
    38: "energy-daily",
    96: "day-per-row hour-number",
    100: "energy-heading unit-column mw-heading unit-row",
    192: "date-dropped date-word",
}
BY_PV_KWH = {
    6: "pvgis",
    9: "watt-heading",
    90: "energy-daily",
    320: "clock-range clock-with-dot clock-no-colon",
}


@pytest.mark.skipif(not (FOLDER.exists() or os.environ.get("CI")), reason="needs the sample exports")
@pytest.mark.filterwarnings("ignore::evengrid.AssumptionWarning")
@pytest.mark.parametrize(
    ("name", "key", "kwh"),
    [
        (name, key, kwh)
        for key, by_kwh in (("load_kwh", BY_LOAD_KWH), ("pv_kwh", BY_PV_KWH))
        for kwh, names in by_kwh.items()
        for name in names.split()
    ],
)
def test_a_study_finds_the_energy_and_says_that_it_read_it(name, key, kwh):
    data = evengrid.study(FOLDER / name / "site.yaml", "none").as_json()
    assert data["controllers"]["none"][key] == pytest.approx(kwh)
    assert kwh in [each["energy_kwh"] for each in data["profiles"]]
