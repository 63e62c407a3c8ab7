"""How soon the newton law's agents end a violation after a step, from warm, at 20 ms a hop.

Every load and every PV changes by up to 20% at once. A step counts if it breaks a limit that the optimum
keeps. Under minimax, a line's limit is its rating.
"""

import random
import statistics
from argparse import ArgumentParser
from typing import NamedTuple

from benchmarks.common import for_seeds, spread
from benchmarks.site_quality import quality_of
from benchmarks.solve_log import LoggedWorld, at_a_standstill
from evengrid.solving.optimum import SiteSolution, optimum_at
from evengrid_grid.network import Network
from evengrid_grid.random_grids import random_site
from evengrid_grid.schema.scenario import Communication, Event

HOP_S = 0.02
STEPS = 3
GIVE_UP_S = 300.0


class Reaction(NamedTuple):
    iterations: int
    """The iterations before the set-points that ended the violation."""
    hops: float
    """The time in hops until the plant was within its limits, with the wait for the meters."""
    messages: float
    """The messages for each line until the plant was within its limits."""
    iterations_to_optimum: int
    on_mains: bool


def reactions(seed: int) -> list[Reaction]:
    site = at_a_standstill(random_site(seed, 20), Communication(delay_ms=1000 * HOP_S))
    world = LoggedWorld(site, seed=seed)
    rng = random.Random(f"steps {seed}")
    found = []
    for _ in range(STEPS):
        world.run_until_quiet()
        load = rng.uniform(0.8, 1.2)
        sun = rng.uniform(0.8, 1.2)
        events = [Event(at_s=0, bus=each.id, load_kw=load * each.load_kw) for each in site.buses]
        roofs = [each for each in site.devices if each.role == "pv"]
        events += [Event(at_s=0, device=each.id, available_kw=sun * each.available_kw) for each in roofs]
        for event in events:
            world.disturbed().perform(event)
        if reaction := _reaction(world):
            found.append(reaction)
    return found


def _reaction(world: LoggedWorld) -> Reaction | None:
    best = optimum_at(Network(world.grid), world.snapshot())
    assert isinstance(best, SiteSolution)
    goal = quality_of(best)._replace(loading=world.grid.control.limit or 1.0)
    point = world.point()
    is_mended = not (point.dark or any(each.is_broken for each in best.bindings))
    if not is_mended or quality_of(point).keeps_limits_like(goal):
        return None
    began_s = world.now_s
    messages = world.messages
    while not quality_of(world.point()).keeps_limits_like(goal) and world.now_s < began_s + GIVE_UP_S:
        world.run_until(world.now_s + HOP_S)
    solves = [each for each in world.solves.values() if each.began_s >= began_s]
    ended = [each for each in solves if each.verdict]
    iterations = sum(each.iterations for each in ended) + sum(
        each.applied_after or 0 for each in solves if not each.verdict
    )
    hops = (world.now_s - began_s) / HOP_S
    sent = (world.messages - messages) / len(world.grid.lines)
    world.run_until_quiet()
    return Reaction(iterations, hops, sent, solves[0].iterations if solves else 0, "mains" in point.devices)


def main() -> None:
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=100)
    found = [each for some in for_seeds(reactions, range(parser.parse_args().count)) for each in some]
    report("all sites", found)
    report("on the mains", [each for each in found if each.on_mains])
    report("in islands", [each for each in found if not each.on_mains])


def report(title: str, found: list[Reaction]) -> None:
    print(f"{title}: {len(found)} steps that broke a limit. Until the limits were kept again:")
    print(f"  {spread([each.iterations for each in found], ' iterations')}")
    print(f"  within 3 iterations: {statistics.mean(each.iterations <= 3 for each in found):.0%}")
    print(f"  {spread([each.hops for each in found], ' hops')}")
    print(f"  {spread([each.messages for each in found], ' messages a line')}")
    print(f"  the whole warm solve: {spread([each.iterations_to_optimum for each in found], ' iterations')}")


if __name__ == "__main__":
    main()
