"""The newton law on sites that never stand still, beside the two simple things to do instead.

Those are the site's own fallback limits, and the optimum of its worst moment, held for good.
"""

import math
import statistics
from argparse import ArgumentParser
from collections.abc import Mapping
from functools import partial
from typing import NamedTuple

import evengrid
from benchmarks.common import for_seeds, spread
from benchmarks.moving_sites import CASES, RUN_S, UNBALANCED_CASES, random_moving_site
from evengrid.simulation.world import World
from evengrid_agents.config import AgentConfig
from evengrid_agents.laws.law import Decision, Law, LocalView, NoControl
from evengrid_broker.protocol.messages import Meter
from evengrid_grid.schema.scenario import Event, Scenario
from evengrid_grid.schema.site import Site
from evengrid_grid.state import AcTotals, DeviceSetPoint

LEARNING_S = 30.0
SAMPLE_S = 0.1
SAFE = 0.005
"""The share of the time that a site may spend outside its limits."""


class Score(NamedTuple):
    outside: float
    """The share of the time with a line overloaded, a voltage or the mains beyond a limit, or a bus dark."""
    dark_s: float
    served_kw: float
    """The mean power of all PV and flexible loads."""

    def __str__(self) -> str:
        return f"{self.outside:6.2%} {self.served_kw:6.1f} kW"


def _totals(world: World) -> AcTotals:
    world.catch_up()
    return world.plant.ac_totals()


def outside_s(totals: AcTotals) -> float:
    """Violations of different kinds at one time count twice."""
    return totals.overloaded_s + totals.voltage_violated_s + totals.beyond_limits_s + totals.dark_s


def score(
    site: Site,
    law: type[Law] | None = None,
    *,
    start_s: float = LEARNING_S,
    end_s: float = RUN_S,
    sample_s: float = SAMPLE_S,
) -> Score:
    world = World(site, law=law)
    devices = [each for each in world.plant.equipment.by_id.values() if each.part.role in ("pv", "load")]
    world.run_until(start_s)
    before = _totals(world)
    served_kw = []
    while world.now_s < end_s - sample_s / 2:
        world.run_until(world.now_s + sample_s)
        served_kw.append(sum(abs(each.delivered.p_kw) for each in devices))
    after = _totals(world)
    return Score(
        outside=(outside_s(after) - outside_s(before)) / (end_s - start_s),
        dark_s=after.dark_s - before.dark_s,
        served_kw=statistics.fmean(served_kw),
    )


def holding(limits_kw: Mapping[str, float], kvar: Mapping[str, float] | None = None) -> type[Law]:
    """A law that keeps each device under a limit for good, and at a reactive power if one is given."""

    def setpoints(meter: Meter) -> dict[str, DeviceSetPoint]:
        assert meter.ac
        return {
            name: DeviceSetPoint(reading.held_to(limits_kw[name]).p_kw, (kvar or {}).get(name))
            for name, reading in meter.ac.devices.items()
            if name in limits_kw
        }

    class Holding(NoControl):
        needs_sums = False

        def decide(self, view: LocalView) -> Decision:
            return Decision(devices=setpoints(view.meter))

        @classmethod
        def while_dark(cls, config: AgentConfig, meter: Meter, dark_s: float) -> dict[str, DeviceSetPoint]:
            return setpoints(meter)

    return Holding


def fixed_limits(site: Site) -> type[Law]:
    return holding(evengrid.fallback(site).limits_kw)


def worst_optimum(site: Site) -> type[Law]:
    """For a site with either PV or chargers: its optimum with every profile at its worst."""
    has_pv = any(each.role == "pv" for each in site.devices)
    events = []
    for profile in site.scenario.profiles:
        value = min(profile.values_kw) if has_pv and profile.bus else max(profile.values_kw)
        events.append(
            Event.model_validate(
                {"at_s": 0, "bus": profile.bus, "device": profile.device, profile.quantity: value}
            )
        )
    best = evengrid.solve(site.model_copy(update={"scenario": Scenario(events=tuple(events))}), at=1.0)
    assert isinstance(best, evengrid.SiteSolution)
    movable = {name: each for name, each in best.devices.items() if each.role in ("pv", "load")}
    return holding(
        {name: abs(each.p_kw) for name, each in movable.items()},
        {name: each.q_kvar for name, each in movable.items() if each.role == "pv"},
    )


def named_case(name: str) -> str:
    if name in UNBALANCED_CASES:
        return unbalanced_case(name)
    street = CASES[name]()
    site = street.site()
    newton = score(site)
    references = [score(site, fixed_limits(site)), score(site, worst_optimum(site))]
    share = newton.served_kw / max(each.served_kw for each in references)
    slow = score(street.site(is_slow=True))
    return f"{name:15} {newton} {share:7.1%} | {slow} | {references[0]} | {references[1]}"


def unbalanced_case(name: str) -> str:
    """No one moment is the worst for every phase, so fixed limits are the only reference."""
    street = UNBALANCED_CASES[name]()
    site = street.site()
    newton = score(site)
    fixed = score(site, fixed_limits(site))
    share = newton.served_kw / fixed.served_kw if fixed.served_kw else math.inf
    return f"{name:15} {newton} {share:7.1%} | {score(street.site(is_slow=True))} | {fixed}"


class Trial(NamedTuple):
    newton: Score
    fixed: Score


def trial(seed: int, *, is_unbalanced: bool = False) -> Trial:
    site = random_moving_site(seed, is_unbalanced=is_unbalanced)
    return Trial(newton=score(site), fixed=score(site, fixed_limits(site)))


def _report(trials: list[Trial]) -> None:
    unsafe = sum(each.fixed.outside > SAFE for each in trials)
    print(f"{len(trials)} random sites; fixed limits are unsafe on {unsafe}")
    outside = statistics.fmean(each.newton.outside for each in trials)
    print(f"newton is outside its limits for {outside:.3%} of the time")
    served = [each.newton.served_kw / each.fixed.served_kw for each in trials if each.fixed.served_kw]
    print(f"it serves {spread(served, ' times')} as much as fixed limits")
    for seed, each in enumerate(trials):
        if each.newton.outside > SAFE or each.newton.dark_s:
            print(f"  seed {seed}: newton {each.newton}, dark {each.newton.dark_s:.1f} s; fixed {each.fixed}")


def main() -> None:
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("--named", nargs="*", choices=CASES | UNBALANCED_CASES, metavar="NAME")
    parser.add_argument("--count", type=int, default=100, help="of random sites")
    parser.add_argument("--unbalanced", action="store_true", help="sites with single-phase houses instead")
    args = parser.parse_args()
    names = (UNBALANCED_CASES if args.unbalanced else CASES) if args.named is None else args.named
    print("Time outside and power served: under newton, with its share of the better reference;")
    print("with 1 s readings and devices that take 3 s; under fixed limits; at the worst moment's optimum.")
    print(*for_seeds(named_case, names), sep="\n", flush=True)
    if args.count:
        _report(for_seeds(partial(trial, is_unbalanced=args.unbalanced), range(args.count)))


if __name__ == "__main__":
    main()
