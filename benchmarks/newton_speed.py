"""The CPU time of `solve` on feeders of three sizes, beside that of IPOPT in one solve of each.

With --unbalanced, the sites name phases, and each is also set beside its balanced twin.
"""

import statistics
import time
from argparse import ArgumentParser
from collections.abc import Sequence

from benchmarks.common import ratios, spread
from benchmarks.newton_optimum import named_unbalanced_cases
from benchmarks.phase_referee import referee_for
from evengrid.solving.optimum import SiteSolution, solve_site
from evengrid_grid.fields import PHASE_LOADS
from evengrid_grid.random_grids import random_site_feeder
from evengrid_grid.schema.building import build_part
from evengrid_grid.schema.site import Site

FEEDERS = {100: 9, 1000: 5, 10_000: 2}
"""The number of feeders to solve, by their number of buses."""
IPOPT_UP_TO = 1000


def timed(site: Site) -> tuple[SiteSolution, float]:
    began_s = time.process_time()
    solution = solve_site(site)
    return solution, time.process_time() - began_s


def report(title: str, sites: Sequence[Site], twins: Sequence[Site] = ()) -> float:
    """Time the sites, and IPOPT and any balanced twins beside them. Returns the median time."""
    solutions, ours_s = zip(*map(timed, sites), strict=True)
    iterations = spread([each.iterations for each in solutions], " iterations")
    failed = sum(not each.converged for each in solutions)
    print(f"{title}: {spread(ours_s, ' s')} with its power flows, {iterations}, {failed} failed")
    if twins:
        print(f"  {ratios(ours_s, [timed(each)[1] for each in twins])} as long as balanced")
    pairs_s = [
        (ruling.solving_s, own_s)
        for site, solution, own_s in zip(sites, solutions, ours_s, strict=True)
        if len(site.buses) <= IPOPT_UP_TO and (ruling := referee_for(site, solution.uncontrolled).weighed())
    ]
    if pairs_s:
        theirs_s, same_s = zip(*pairs_s, strict=True)
        print(f"  IPOPT solves {len(pairs_s)} of {len(sites)}, and takes {ratios(theirs_s, same_s)} as long")
    return float(statistics.median(ours_s))


def balanced_twin(site: Site) -> Site:
    """The site with every load and device on all three phases. It aims for the lowest loading, or else there
    might be nothing to solve."""
    data = site.model_dump(by_alias=True, exclude_unset=True)
    for bus in data["buses"]:
        for key in set(PHASE_LOADS) & set(bus):
            whole = f"load_{key.rpartition('_')[2]}"
            bus[whole] = bus.get(whole, 0.0) + bus.pop(key)
    for device in data["devices"]:
        device.pop("phases", None)
    return build_part(Site, data | {"control": {"limit": 0}})


def main() -> None:
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("--unbalanced", action="store_true")
    parser.add_argument("--buses", type=int, default=max(FEEDERS), help="leave out larger feeders")
    parser.add_argument("--count", type=int, default=max(FEEDERS.values()), help="the most of each size")
    args = parser.parse_args()
    for by_phase in (False, args.unbalanced):
        solve_site(random_site_feeder(20, by_phase=by_phase))
    for case in named_unbalanced_cases() if args.unbalanced else ():
        report(case.title, [case.site], [balanced_twin(case.site)])
    medians_s = {}
    for count in [each for each in FEEDERS if each <= args.buses]:
        seeds = range(min(FEEDERS[count], args.count))
        sites = [random_site_feeder(count, seed, by_phase=args.unbalanced) for seed in seeds]
        twins = [random_site_feeder(count, seed) for seed in seeds] if args.unbalanced else []
        medians_s[count] = report(f"{count} buses", sites, twins)
    if len(medians_s) == len(FEEDERS):
        print(f"From 1,000 to 10,000 buses: {medians_s[10_000] / medians_s[1000]:.1f} times")


if __name__ == "__main__":
    main()
