import pytest
import simbench

from benchmarks.importing import dc_gap
from evengrid.configuring.settings import with_settings
from evengrid.simulation.simulating import new_run, simulate_run
from evengrid_grid.errors import GridError
from evengrid_grid.minimax.solution import solve_grid
from evengrid_importers import from_pandapower
from evengrid_importers.formats import simbench_code
from tests.harness import live_grid, settles_at
from tests.importers.support import read, refusal

CODE = "1-LV-rural1--2-sw"
pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::evengrid_grid.notes.AssumptionWarning")]


@pytest.fixture(scope="module")
def rural():
    return simbench.get_simbench_net(CODE)


def test_every_simbench_code_is_recognised():
    assert all(simbench_code(code) == code for code in simbench.collect_all_simbench_codes())
    assert "did you mean" in refusal("1-LV-rural9--0-sw")


def test_a_simbench_code_has_pandapowers_dc_flows(rural):
    assert dc_gap(rural, read(CODE).imported) < 1e-6


def test_a_simbench_day_has_simbenchs_powers_and_is_kept_out_of_overload(rural):
    with pytest.raises(GridError, match="do not hold 2024-06-21"):
        from_pandapower(rural, day="2024-06-21")
    grid = from_pandapower(rural, day="2016-06-21", speed_up=1800)
    assert (grid.scenario.start, grid.scenario.speed_up) == ("2016-06-21 00:00+02:00[Europe/Berlin]", 1800)
    noon = list(rural.profiles["load"].time).index("21.06.2016 12:00")
    theirs_mw = simbench.get_absolute_values(rural, profiles_instead_of_study_cases=True)

    def theirs_kw(*tables):
        return sum(1000 * theirs_mw[table, "p_mw"].iloc[noon].sum() for table in tables)

    def ours_kw(quantity):
        return sum(each.values_kw[48] for each in grid.scenario.profiles if each.quantity == quantity)

    assert ours_kw("load_kw") == pytest.approx(theirs_kw("load", "storage"), abs=1e-4)
    assert ours_kw("max_kw") == pytest.approx(theirs_kw("sgen"), abs=1e-4)
    runs = {law: new_run(with_settings(grid, law=law)) for law in ("none", "exact")}
    for run in runs.values():
        simulate_run(run)
    assert runs["exact"].facts.duration_s == 48
    assert runs["exact"].facts.peak_loading < 1 < runs["none"].facts.peak_loading


async def test_cigre_mv_reaches_its_optimum_live(cigre_mv):
    grid = read(cigre_mv).grid
    async with live_grid(grid, agents_per_process=8) as live:
        await settles_at(live.operator, solve_grid(grid).worst_loading, hold_s=0.5)
        assert live.operator.state.frequency_hz == pytest.approx(50, abs=0.01)
