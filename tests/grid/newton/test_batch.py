"""Time steps that start from their neighbours' iterates."""

import pytest
from pytest import approx

import evengrid
from evengrid_grid.newton import batch


def farm_day(monkeypatch, **constants):
    """The result under `newton`, and how many iterations all its time steps took together."""
    rows = []
    step = batch._Batch._step
    with monkeypatch.context() as patch:
        for name, value in constants.items():
            patch.setattr(batch, name, value)
        patch.setattr(batch._Batch, "_step", lambda self, mu: rows.append(len(mu)) or step(self, mu))
        study = evengrid.study(
            "farm", "newton", start="10:00", end="15:00", step="3min", detail=True, set=STILL
        )
    return study.controllers["newton"], sum(rows)


STILL = {"battery.min_kw": 0, "battery.max_kw": 0}


@pytest.mark.slow
def test_warm_starts_end_where_cold_ones_do_in_far_fewer_iterations(monkeypatch):
    cold, cold_rows = farm_day(monkeypatch, SPACINGS=(1,))
    warm, warm_rows = farm_day(monkeypatch)
    given_up, _ = farm_day(monkeypatch, MOST_WARM_STEPS=1)
    assert cold.curtailed_kwh > 10
    assert warm_rows < 0.7 * cold_rows
    for each in (warm, given_up):
        assert each.detail.p_kw == approx(cold.detail.p_kw, abs=0.05)
        assert each.violations == []
