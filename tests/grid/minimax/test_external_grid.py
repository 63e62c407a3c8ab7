"""Moving an external grid is neither cost nor redispatch, for `solve`, `exact` and `central` alike."""

import math

import pytest
from pytest import approx

from benchmarks.optimality import BAD_NETWORK, difference_from_lp
from evengrid.configuring.settings import with_settings
from evengrid.simulation.world import World
from evengrid_grid.minimax.solution import solve_grid
from evengrid_grid.network import Network
from evengrid_grid.points import point_of
from evengrid_grid.random_grids import random_grid
from evengrid_grid.schema.building import build_grid
from evengrid_grid.schema.steady_state import steady_state
from tests.harness import supplier


def street(order="GHP", house_kw=2, *, grid_min_kw=-700, **settings):
    """Grid - house - PV, scheduled for a house of 20 kW. `solve` takes the first supplier as its root."""
    buses = {
        "G": {"supplier": supplier(0, min_kw=grid_min_kw, max_kw=700, droop_kw_per_hz=7000, external=True)},
        "H": {"load_kw": house_kw},
        "P": {"supplier": supplier(20, min_kw=0, max_kw=20)},
    }
    lines = [{"from": a, "to": b, "capacity_kw": 69, "coupling_kw": 5000} for a, b in ("GH", "HP")]
    grid = build_grid({"buses": [{"id": name} | buses[name] for name in order], "lines": lines})
    return with_settings(grid, **{"limit": 0.9} | settings)


@pytest.mark.parametrize("band_hz", [0, 0.2, math.inf])
@pytest.mark.parametrize("order", ["GHP", "PHG"])
@pytest.mark.parametrize("method", ["exact", "lp"])
def test_the_external_grid_takes_a_change_of_load_alone(method, order, band_hz):
    solution = solve_grid(street(order, frequency_band_hz=band_hz), method)
    assert solution.setpoints_kw == approx({"G": -18, "P": 20})
    assert (solution.redispatch_kw, solution.frequency_offset_hz) == approx((0, 0), abs=1e-9)


@pytest.mark.parametrize("method", ["exact", "lp"])
def test_the_others_move_only_for_what_is_beyond_its_limits(method):
    solution = solve_grid(street(grid_min_kw=-5), method)
    assert solution.setpoints_kw == approx({"G": -5, "P": 7})
    assert solution.redispatch_kw == approx(13)


def test_a_supplier_without_the_key_is_weighed_like_any_other():
    grid = street()
    plain = grid.buses[0].model_copy(
        update={"supplier": grid.suppliers["G"].model_copy(update={"external": False})}
    )
    assert solve_grid(grid.model_copy(update={"buses": (plain, *grid.buses[1:])})).redispatch_kw == approx(18)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(45))
def test_the_sweeps_match_the_linear_program(seed):
    grid = random_grid(seed, externals=1 + seed % 3)
    assert difference_from_lp(grid) < 1e-6
    limited = with_settings(grid, limit=0.6)
    assert difference_from_lp(limited) < 1e-6
    offsets_hz = [solve_grid(limited, method).frequency_offset_hz for method in ("exact", "lp")]
    assert offsets_hz[0] == approx(offsets_hz[1], abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("law", ["exact", "central"])
@pytest.mark.parametrize("seed", range(8))
def test_the_controllers_match_the_linear_program(seed, law):
    grid = random_grid(seed, externals=1 + seed % 3)
    limit = 0.6 if seed % 4 < 2 else None
    grid = with_settings(grid, law=law, limit=limit, central_delay_s=0, network=BAD_NETWORK)
    world = World(grid, seed=seed)
    world.run_until(15 if law == "exact" else 1)
    reached = steady_state(grid, world.plant.summary().setpoints_kw)
    best = solve_grid(grid, "lp")
    assert best.gap_of(reached.worst_loading) == approx(0, abs=1e-5)
    assert reached.redispatch_kw == approx(best.redispatch_kw, abs=1e-4)
    assert point_of(Network(grid), world.snapshot()).redispatch_kw == approx(best.redispatch_kw, abs=1e-4)
