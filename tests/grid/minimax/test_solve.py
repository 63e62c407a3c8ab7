"""The central optimum: the reference cases, and the exact arithmetic against HiGHS."""

import json
import math

import pytest
from pytest import approx

from benchmarks.common import STEPPED_KW
from benchmarks.optimality import difference_from_lp
from evengrid.configuring.settings import with_settings
from evengrid_grid.files.grid_file import grid_data
from evengrid_grid.minimax.solution import solve_grid
from evengrid_grid.random_grids import random_feeder, random_grid
from evengrid_grid.schema.building import build_grid
from evengrid_grid.schema.forest import forest_of
from tests.harness import evengrid, example, hopeless_spurs, supplier, with_loads


@pytest.mark.parametrize("method", ["exact", "lp"])
@pytest.mark.parametrize(
    ("name", "loads_kw", "band_hz", "optimum"),
    [
        ("cigre-microgrid", {}, 0.2, 0.657895),
        ("cigre-microgrid", STEPPED_KW, 0.2, 0.828947),
        ("cigre-microgrid", {}, 0, 0.666667),
        ("cigre-microgrid", STEPPED_KW, 0, 0.975),
        ("stall", {}, 0, 0.45),
        ("stall", {}, 0.2, 0.375),
        ("stuck-line", {}, 0, 1.5),
    ],
)
def test_reference_optima(method, name, loads_kw, band_hz, optimum):
    solution = solve_grid(with_loads(example(name, frequency_band_hz=band_hz), loads_kw), method)
    assert solution.worst_loading == approx(optimum, abs=1e-6)
    assert abs(solution.frequency_offset_hz) <= band_hz + 1e-9


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(120))
def test_exact_matches_the_linear_program(seed):
    grid = random_grid(seed)
    assert difference_from_lp(grid) < 1e-6
    assert difference_from_lp(with_settings(grid, limit=0.6)) < 1e-6


@pytest.mark.parametrize("band_hz", [0, 0.05, math.inf])
def test_exact_matches_the_linear_program_on_a_large_feeder(band_hz):
    assert difference_from_lp(with_settings(random_feeder(600), frequency_band_hz=band_hz)) < 1e-5


def test_a_hopeless_line_excuses_no_other():
    solution = solve_grid(example("stuck-line"))
    assert [line.loading for line in solution.lines] == approx([40 / 55, 40 / 55, 1.5])
    assert [each.lines for each in solution.bottlenecks] == [["S2-F"], ["S1-L", "L-S2"]]
    assert solution.shed_kw == approx({"F": 10})
    assert solution.at_limits == {"F": "max"}


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(40))
def test_exact_matches_the_linear_program_with_many_levels(seed):
    assert difference_from_lp(with_settings(random_grid(seed, 40), limit=0.1)) < 1e-6


def test_every_hopeless_spur_is_named_with_its_area():
    solution = solve_grid(hopeless_spurs(30))
    assert [(each.loading, each.lines, each.area, each.cause) for each in solution.bottlenecks[:30]] == [
        (approx(1.3 + number / 100), [f"{number}-F{number}"], [f"F{number}"], "shortage")
        for number in reversed(range(30))
    ]
    assert solution.lines[0].loading < 1


@pytest.mark.parametrize("seed", range(40))
def test_a_bottleneck_has_its_lines_at_its_loading_and_its_suppliers_at_their_limits(seed):
    solution = solve_grid(with_settings(random_grid(seed, 30), limit=0.2))
    loadings = {line.name: line.loading for line in solution.lines if line.controllable}
    for each in solution.bottlenecks:
        assert [loadings.pop(name) for name in each.lines] == approx([each.loading] * len(each.lines))
        ends = {solution.at_limits.get(bus) for bus in each.area if bus in solution.setpoints_kw}
        assert ends <= {"fixed", "max" if each.cause == "shortage" else "min"}
    assert max(loadings.values(), default=0) <= 0.2 + 1e-9


def test_a_copy_of_a_grid_gets_its_own_tree():
    grid = example("stall")
    lines = [line.model_copy(update={"closed": line.name != "B-D"}) for line in grid.lines]
    opened = grid.model_copy(update={"lines": tuple(lines)})
    assert [len(forest_of(each).islands) for each in (grid, opened, grid)] == [1, 2, 1]


def test_a_limit_moves_as_little_as_it_can():
    assert solve_grid(example("stuck-line", limit=0.9)).setpoints_kw == approx(
        {"S1": 22.5, "S2": 47.5, "F": 3}
    )
    assert solve_grid(example(limit=0.9)).redispatch_kw == 0


def test_a_band_that_cannot_be_kept_gives_the_least_offset_and_the_shortfall():
    solution = solve_grid(with_loads(example("stall"), {"E": 69}))
    assert solution.shortfall_kw == approx(35 + 69 - 96)
    assert solution.frequency_offset_hz == approx(-8 / 160)
    assert set(solution.at_limits.values()) == {"max"}


@pytest.mark.parametrize("seed", [seed for seed in range(80) if solve_grid(random_grid(seed)).shed_kw])
def test_the_shedding_advice_ends_every_overload_and_less_would_not(seed):
    grid = random_grid(seed)
    loads_kw = {bus.id: bus.load_kw for bus in grid.buses}
    shed_kw = solve_grid(grid).shed_kw

    def is_sound_after(share):
        relieved = solve_grid(
            with_loads(grid, {bus: loads_kw[bus] - share * kw for bus, kw in shed_kw.items()})
        )
        worst = max(relieved.worst_loading, relieved.worst_uncontrollable_loading)
        return worst <= 1 + 1e-6 and abs(relieved.shortfall_kw) < 1e-6

    assert is_sound_after(1.0)
    assert not is_sound_after(0.95)


@pytest.mark.parametrize("method", ["exact", "lp"])
def test_one_supplier_has_nothing_to_optimise(method):
    buses = [{"id": "A", "load_kw": 12}, {"id": "B", "supplier": supplier(12)}]
    grid = build_grid(
        {"buses": buses, "lines": [{"from": "A", "to": "B", "capacity_kw": 10, "coupling_kw": 99}]}
    )
    solution = solve_grid(grid, method)
    assert (solution.worst_loading, solution.worst_uncontrollable_loading) == (0, approx(1.2))
    assert solution.lines[0].flow_kw == approx(-12)
    assert solution.shed_kw == approx({"A": 2})


@pytest.mark.parametrize("method", ["exact", "lp"])
def test_each_island_balances_by_itself(method):
    data = grid_data(example("stall"))
    data["buses"] += ({"id": "Z", "load_kw": 7, "supplier": supplier(5)},)
    solution = solve_grid(build_grid(data), method)
    assert (solution.worst_loading, solution.setpoints_kw["Z"]) == approx((0.45, 7))


@pytest.mark.slow
def test_the_command_explains_itself_and_prints_json_alone():
    text = evengrid("solve", "stuck-line").stdout
    assert "Bottleneck at 1.500000: S2-F" in text
    assert "shed 10.000 kW of load: 10.000 kW at F" in text
    result = json.loads(
        evengrid("solve", "stall", "--json", "--frequency-band", "inf", "--method", "lp").stdout
    )
    assert {"worst_loading", "frequency_offset_hz", "setpoints_kw", "lines"} <= result.keys()
    assert result["worst_loading"] <= 0.375 + 1e-9
