"""The newton law's agents against IPOPT. Both dispatches are judged by another power flow.

With --rough, the cable data is wrong, the meters are noisy and late, the devices slow, and messages get lost.
With --unbalanced, the sites name phases, and the named ones are the street and the IEEE European LV feeder.
"""

import logging
import random
import warnings
from argparse import ArgumentParser
from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any, NamedTuple

from benchmarks import agreement, phase_flow, site_net
from benchmarks.common import for_seeds, spread
from benchmarks.ipopt_referee import holders_of
from benchmarks.phase_referee import referee_for
from benchmarks.site_quality import Quality, quality_from, rated_kva
from benchmarks.solve_log import LoggedWorld, Solved, at_a_standstill, made_rough
from evengrid.solving.optimum import solve_site
from evengrid_grid.fields import PHASE_LOADS_KW
from evengrid_grid.phases import PHASES
from evengrid_grid.points import SitePoint
from evengrid_grid.random_grids import random_site, random_unbalanced_site
from evengrid_grid.schema.building import build_part
from evengrid_grid.schema.site import Site
from evengrid_importers.sources import read_grid

ROUGH_FOR_S = 120.0
LAST_S = 30.0


class SiteCase(NamedTuple):
    title: str
    site: Site
    seed: int = 0


class SiteTrial(NamedTuple):
    title: str
    buses: int
    agents: Quality
    solved: Quality
    """The quality of `solve`'s dispatch."""
    ipopt: Quality | None
    highest_first: Quality | None
    """The quality of IPOPT's dispatch when no overload excuses a high voltage, if it had to choose."""
    solves: list[Solved]
    is_quiet: bool
    travel: float
    """All moves of active set-points in the last `LAST_S`, as a share of the rated power."""

    @property
    def referees(self) -> list[Quality]:
        return [each for each in (self.ipopt, self.highest_first) if each]


def judged(start: SitePoint, powers_kva: Mapping[str, complex]) -> Quality:
    site = start.grid
    power_flow = phase_flow.power_flow if start.phases else site_net.power_flow
    flow = power_flow(site, powers_kva, [each.id for each in holders_of(start)])
    delivered_kva = dict(powers_kva) | flow.sources_kva
    moves = [each for each in site.devices if each.role != "grid"]
    cost = sum(
        each.cost_per_kwh * abs(delivered_kva[each.id].real - start.devices[each.id].wish_kw)
        for each in moves
    )
    return quality_from(
        start, loadings=flow.loadings, voltages_pu=flow.voltages_pu, cost_per_h=cost, losses_kw=flow.losses_kw
    )


def _powers_kva(point: SitePoint) -> dict[str, complex]:
    return {name: complex(each.p_kw, each.q_kvar) for name, each in point.devices.items()}


def trial(case: SiteCase, *, rough: bool) -> SiteTrial | str:
    """Run the agents, `solve` and IPOPT on a site. Returns only its title if it is dark from the start."""
    logging.getLogger("pandapower").setLevel(logging.ERROR)
    site = at_a_standstill(case.site)
    solution = solve_site(site)
    start = solution.uncontrolled
    if start.dark:
        return case.title
    referee = referee_for(site, start)
    ruling = referee.in_order()
    ipopt = judged(start, ruling.powers_kva) if ruling else None
    has_to_choose = ipopt is not None and ipopt.loading > 1.0001 and ipopt.excess_pu > 1e-4
    other = referee.in_order(highest_first=True) if has_to_choose else None
    world = LoggedWorld(made_rough(site, case.seed) if rough else site, seed=case.seed)
    travel = _travel(world) if rough else 0.0
    is_quiet = rough or world.run_until_quiet()
    return SiteTrial(
        title=case.title,
        buses=len(site.buses),
        agents=judged(start, _powers_kva(world.point())),
        solved=judged(start, _powers_kva(solution)),
        ipopt=ipopt,
        highest_first=judged(start, other.powers_kva) if other else None,
        solves=world.ended,
        is_quiet=is_quiet,
        travel=travel,
    )


def _travel(world: LoggedWorld) -> float:
    world.run_until(ROUGH_FOR_S - LAST_S)
    moved_kw = 0.0
    before = world.point().devices
    while world.now_s < ROUGH_FOR_S:
        world.run_until(world.now_s + 1)
        now = world.point().devices
        moved_kw += sum(
            abs(now[name].setpoint_kw - each.setpoint_kw)
            for name, each in before.items()
            if each.role != "grid"
        )
        before = now
    return moved_kw / rated_kva(world.grid)


def named_cases() -> Iterator[SiteCase]:
    farm = read_grid("farm")
    assert isinstance(farm, Site)
    yield SiteCase("farm", farm)
    yield SiteCase("case33bw.m", agreement.case33bw())
    for title, net in agreement.pandapower_nets().items():
        yield SiteCase(title, agreement.imported_site(net).grid)
    for code, net in agreement.simbench_nets():
        for case in agreement.STUDY_CASES:
            yield SiteCase(f"{code} {case}", agreement.imported_site(net, study_case=case).grid)


def european_feeder(device: Mapping[str, Any], *, share: float, source_pu: float) -> Site:
    """The IEEE European LV feeder off its peak, fused at 200 A, with a device on a share of its houses."""
    from pandapower import networks

    feeder = agreement.imported_site(networks.ieee_european_lv_asymmetric("off_peak_1")).grid
    data = feeder.model_dump(by_alias=True, exclude_unset=True)
    rng = random.Random("european")
    data["devices"] = [each | {"voltage_pu": source_pu} for each in data["devices"]]
    for bus in feeder.buses:
        for phase, key in zip(PHASES, PHASE_LOADS_KW, strict=True):
            if bus.phase_loads.get(key) and rng.random() < share:
                data["devices"].append(
                    {"id": f"{bus.id}-{phase}", "bus": bus.id, "phases": [phase], **device}
                )
    data["lines"] = [each | {"max_a": 200} if "max_a" in each else each for each in data["lines"]]
    return build_part(Site, data)


def named_unbalanced_cases() -> Iterator[SiteCase]:
    street = read_grid("street")
    assert isinstance(street, Site)
    yield SiteCase("street", street)
    roof = {"kind": "pv", "available_kw": 5, "rated_kva": 5.5, "max_kvar": 2.4}
    yield SiteCase("European LV with PV", european_feeder(roof, share=1.0, source_pu=1.05))
    car = {"kind": "load", "demand_kw": 7.4}
    yield SiteCase("European LV with cars", european_feeder(car, share=0.6, source_pu=1.02))


def random_case(seed: int, most_buses: int, *, is_unbalanced: bool = False) -> SiteCase:
    """A seeded site. Every tenth has up to `most_buses` buses, and the others up to 30."""
    make = random_unbalanced_site if is_unbalanced else random_site
    return SiteCase(f"seed {seed}", make(seed, most_buses if seed % 10 == 0 else 30), seed)


def report(results: list[SiteTrial | str], *, rough: bool) -> None:
    trials = [each for each in results if isinstance(each, SiteTrial)]
    judged = [each for each in trials if each.ipopt]
    print(f"{len(results)} sites of up to {max(each.buses for each in trials)} buses")
    print(f"  dark from the start: {[each for each in results if isinstance(each, str)]}")
    print(f"  IPOPT failed: {[each.title for each in trials if not each.ipopt]}")
    print(
        f"  solves that failed: {sum(solve.verdict == 'failed' for each in trials for solve in each.solves)}"
    )
    print(f"  never quiet: {[each.title for each in trials if not each.is_quiet]}")
    test = Quality.keeps_limits_like if rough else Quality.is_as_good_as
    for who in ("agents",) if rough else ("agents", "solved"):
        missed = [each for each in judged if not test(getattr(each, who), each.referees[0])]
        print(f"  {who}: {len(judged) - len(missed)} of {len(judged)} within the tolerances of IPOPT")
        for each in missed:
            excuse = " (as IPOPT with the band first)" if test(getattr(each, who), each.referees[-1]) else ""
            print(f"    {each.title}, {each.buses} buses: {getattr(each, who)}; IPOPT {each.ipopt}{excuse}")
    _report_costs(judged)
    if rough:
        travel = spread([100 * each.travel for each in trials])
        print(f"  moved in the last {LAST_S:g} s, in % of the rated power: {travel}")
        return
    cold = [each.solves[0] for each in trials if each.solves]
    print(f"  a cold solve: {spread([each.iterations for each in cold], ' iterations')}")
    trips = sum(each.round_trips for each in cold) / sum(each.iterations for each in cold)
    print(f"  {trips:.2f} round trips an iteration")
    print(f"  solves until quiet: {spread([len(each.solves) for each in trials])}")


def _report_costs(trials: list[SiteTrial]) -> None:
    above = [100 * (each.agents.cost - each.referees[-1].cost) for each in trials]
    print(f"  cost above IPOPT's, in % of the rated power: {spread(above)}")
    dear = [each for each in trials if each.referees[-1].cost > 0.01]
    above = [100 * (each.agents.cost / each.referees[-1].cost - 1) for each in dear]
    print(f"  and in % of it, on the {len(dear)} sites where it is over 1% of that: {spread(above or [0])}")


def main() -> None:
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=300, help="of random sites")
    parser.add_argument("--buses", type=int, default=200, help="the most that every tenth of them has")
    parser.add_argument("--named", type=int, default=200, help="leave out named grids with more buses")
    parser.add_argument("--rough", action="store_true")
    parser.add_argument("--unbalanced", action="store_true")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    logging.getLogger("pandapower").setLevel(logging.ERROR)
    run = partial(trial, rough=args.rough)
    if args.named:
        cases = named_unbalanced_cases() if args.unbalanced else named_cases()
        named = (each for each in cases if len(each.site.buses) <= args.named)
        report(for_seeds(run, named), rough=args.rough)
    if args.count:
        cases = (random_case(seed, args.buses, is_unbalanced=args.unbalanced) for seed in range(args.count))
        report(for_seeds(run, cases), rough=args.rough)


if __name__ == "__main__":
    main()
