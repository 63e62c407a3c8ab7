"""The CPU time of `solve` on feeders of three sizes, beside that of IPOPT in one solve of each."""

import statistics
import time

from benchmarks.common import ratios, spread
from benchmarks.ipopt_referee import Referee
from evengrid.solving.optimum import SiteSolution, solve_site
from evengrid_grid.random_grids import random_site_feeder

FEEDERS = {100: 9, 1000: 5, 10_000: 2}
"""The number of feeders to solve, by their number of buses."""
IPOPT_UP_TO = 1000


def main() -> None:
    solve_site(random_site_feeder(20))
    medians_s = []
    for count, feeders in FEEDERS.items():
        ours_s = []
        pairs_s = []
        solutions: list[SiteSolution] = []
        for seed in range(feeders):
            site = random_site_feeder(count, seed)
            began_s = time.process_time()
            solutions.append(solve_site(site))
            ours_s.append(time.process_time() - began_s)
            ruling = Referee(site, solutions[-1].uncontrolled).weighed() if count <= IPOPT_UP_TO else None
            if ruling:
                pairs_s.append((ruling.solving_s, ours_s[-1]))
        iterations = spread([each.iterations for each in solutions], " iterations")
        failed = sum(not each.converged for each in solutions)
        print(f"{count} buses: {spread(ours_s, ' s')} with its power flows, {iterations}, {failed} failed")
        if pairs_s:
            theirs_s, same_s = zip(*pairs_s, strict=True)
            print(f"  IPOPT solves {len(pairs_s)} of {feeders}, and takes {ratios(theirs_s, same_s)} as long")
        medians_s.append(statistics.median(ours_s))
    print(f"From 1,000 to 10,000 buses: {medians_s[-1] / medians_s[-2]:.1f} times")


if __name__ == "__main__":
    main()
