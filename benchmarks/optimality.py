"""On seeded random trees: the exact arithmetic against HiGHS, and how often each law reaches the optimum."""

import math
from argparse import ArgumentParser
from functools import partial

from benchmarks.common import for_seeds
from evengrid.configuring.settings import with_settings
from evengrid.simulation.world import World
from evengrid_grid.minimax.solution import solve_grid
from evengrid_grid.random_grids import random_grid
from evengrid_grid.schema.grid import Grid

BAD_NETWORK = {"delay_ms": 10, "jitter_ms": 10, "loss": 0.2, "duplication": 0.1, "reordering": 0.1}


def difference_from_lp(grid: Grid) -> float:
    """The largest difference in J, in the redispatch, or in the loading of any overloaded line."""
    ours = solve_grid(grid)
    theirs = solve_grid(grid, "lp")
    limit = grid.control.limit
    pairs = [
        (max(a.loading, limit or 1), max(b.loading, limit or 1))
        for a, b in zip(ours.lines, theirs.lines, strict=True)
    ]
    pairs += [(max(ours.worst_loading, limit or 0), max(theirs.worst_loading, limit or 0))]
    return max(abs(a - b) for a, b in [*pairs, (ours.redispatch_kw, theirs.redispatch_kw)])


def arithmetic(seed: int) -> tuple[float, bool]:
    grid = random_grid(seed)
    return max(map(difference_from_lp, (grid, with_settings(grid, limit=0.6)))), solve_grid(
        grid
    ).worst_loading > 1


def agents_error(seed: int) -> float:
    """How far the exact law's agents end from the solver's J and redispatch, over a bad network."""
    grid = with_settings(random_grid(seed), law="exact", network=BAD_NETWORK)
    world = World(grid, seed=seed)
    best = solve_grid(grid)
    world.run_until(40.0)
    state = world.plant.summary()
    # Where several dispatches are optimal, the root's place decides. J and the redispatch are the same.
    moved_kw = sum(abs(kw - grid.suppliers[bus].p_kw) for bus, kw in state.setpoints_kw.items())
    return max(abs((state.worst_loading or 0.0) - best.worst_loading), abs(moved_kw - best.redispatch_kw))


def excess(law: str, band_hz: float | None, seed: int) -> float:
    """The share by which a law ends above the optimum, over an ideal network."""
    grid = with_settings(random_grid(seed), law=law, frequency_band_hz=band_hz)
    world = World(grid)
    best = solve_grid(grid, "lp").worst_loading
    for end_s in range(5, 65, 5):
        world.run_until(end_s)
        if world.plant.physics.at_rest:
            break
    return ((world.plant.summary().worst_loading or 0.0) - best) / max(best, 0.1)


def main() -> None:
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=1000)
    seeds = range(parser.parse_args().count)
    differences, overloaded = zip(*for_seeds(arithmetic, seeds), strict=True)
    print(f"{len(seeds)} trees, {sum(overloaded)} of them overloaded at their optimum")
    print(
        f"exact against HiGHS, with and without a limit: largest difference {max(differences):.1e}",
        flush=True,
    )
    errors = for_seeds(agents_error, seeds)
    print(
        f"agents over a bad network: largest error {max(errors):.1e}, seed {errors.index(max(errors))}",
        flush=True,
    )
    for law in ("exact", "consensus"):
        above = for_seeds(partial(excess, law, math.inf), seeds)
        reached = sum(share <= 0.01 for share in above) / len(above)
        print(
            f"{law}, free frequency: within 1% of optimal on {reached:.1%}; at worst {max(above):.0%} above"
        )


if __name__ == "__main__":
    main()
