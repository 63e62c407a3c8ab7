"""One cloudy day of the farm, second by second under agents and fixed limits, beside the study's figures."""

import random
from argparse import ArgumentParser

import numpy as np

import evengrid
from benchmarks.common import for_seeds
from benchmarks.moving import fixed_limits, outside_s
from evengrid.simulation.world import World
from evengrid_grid.arrays import Vector
from evengrid_grid.schema.scenario import Communication, Scenario
from evengrid_grid.schema.site import Site

DAY_S = 86400
QUARTER_HOUR_S = 900
MEAN_SUN_S = 240.0
MEAN_CLOUD_S = 120.0


def _sun_shares(seed: int) -> Vector:
    """Each second's share of the clear sky's power. A cloud leaves 20% to 50%, after 3 to 20 s."""
    rng = random.Random(f"clouds {seed}")
    times_s = [0.0]
    shares = [1.0]
    while times_s[-1] < DAY_S:
        is_sunny = shares[-1] == 1
        times_s.append(times_s[-1] + rng.expovariate(1 / (MEAN_SUN_S if is_sunny else MEAN_CLOUD_S)))
        times_s.append(times_s[-1] + rng.uniform(3, 20))
        shares += [shares[-1], rng.uniform(0.2, 0.5) if is_sunny else 1.0]
    return np.interp(np.arange(DAY_S), times_s, shares)


def cloudy_farm(seed: int, *, step_s: int) -> Site:
    """The farm's day in real time under clouds, with the sun as means over `step_s`."""
    farm = evengrid.read_grid("farm")
    assert isinstance(farm, Site)
    sun = _sun_shares(seed)
    profiles = []
    for profile in farm.scenario.profiles:
        times_s = np.array(profile.times_s) * farm.scenario.speed_up
        values = np.array(profile.values_kw)
        if profile.quantity == "available_kw":
            values = (np.interp(np.arange(DAY_S), times_s, values) * sun).reshape(-1, step_s).mean(axis=1)
            times_s = np.arange(0.0, DAY_S, step_s)
            is_change = np.diff(values, prepend=-1.0) != 0
            times_s = times_s[is_change]
            values = values[is_change]
        series = {"times_s": tuple(times_s.round(3).tolist()), "values_kw": tuple(values.tolist())}
        profiles.append(profile.model_copy(update=series))
    scenario = Scenario(profiles=tuple(profiles), duration_s=DAY_S, network=Communication(delay_ms=20))
    control = farm.control.model_copy(update={"interval_s": 1.0})
    return farm.model_copy(update={"scenario": scenario, "control": control})


def _simulated(task: tuple[int, str]) -> str:
    seed, name = task
    site = cloudy_farm(seed, step_s=1)
    world = World(site, law=fixed_limits(site) if name == "fallback" else None)
    world.run_until(DAY_S)
    world.catch_up()
    totals = world.plant.ac_totals()
    energy = f"{totals.curtailed_kwh:.1f} kWh curtailed, {totals.losses_kwh:.1f} kWh lost"
    safety = f"{outside_s(totals):.0f} s outside, highest loading {world.plant.summary().peak_loading:.3f}"
    return f"{name}, second by second: {energy}, {safety}"


def main() -> None:
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    seed = parser.parse_args().seed
    print(
        evengrid.study(cloudy_farm(seed, step_s=QUARTER_HOUR_S), ["none", "fallback", "newton"]), flush=True
    )
    print(*for_seeds(_simulated, [(seed, "fallback"), (seed, "newton")]), sep="\n")


if __name__ == "__main__":
    main()
