"""`solve` on 10,000 buses beside HiGHS. Both start from a checked grid in memory."""

from functools import partial

from benchmarks.common import ratios, seconds, spread
from evengrid.configuring.settings import with_settings
from evengrid_grid.minimax.linear_program import IslandProgram, lp_optimum
from evengrid_grid.minimax.solution import solve_grid
from evengrid_grid.minimax.solver import exact_optimum
from evengrid_grid.random_grids import random_feeder
from evengrid_grid.schema.forest import forest_of
from evengrid_grid.schema.grid import Grid


def level_alone(grid: Grid) -> None:
    program = IslandProgram(grid, forest_of(grid).islands[0])
    program.minimise(program.level)


def main() -> None:
    for share, band_hz in ((0.2, 0.0), (0.2, 0.2), (0.02, 0.0)):
        grid = with_settings(random_feeder(10_000, supplier_share=share), frequency_band_hz=band_hz)
        assert abs(solve_grid(grid).worst_loading - solve_grid(grid, "lp").worst_loading) < 1e-6
        works = (
            partial(solve_grid, grid),
            partial(solve_grid, grid, "lp"),
            partial(level_alone, grid),
            partial(exact_optimum, grid),
            partial(lp_optimum, grid),
        )
        ours, theirs, level, our_core, their_core = zip(
            *([seconds(work) for work in works] for _ in range(7)), strict=True
        )
        print(f"{share:.0%} suppliers, band {band_hz:g} Hz: solve {spread([1e3 * s for s in ours], ' ms')}")
        print(f"  solve --method lp: {ratios(theirs, ours)} as long")
        print(f"  the same, without the flows: {ratios(their_core, our_core)}")
        print(f"  one program for J alone, against our whole solve: {ratios(level, ours)}", flush=True)


if __name__ == "__main__":
    main()
