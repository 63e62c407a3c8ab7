"""One step of the AC plant beside pandapower's `runpp`, and how it grows from 1,000 to 10,000 buses."""

import importlib.util
import itertools
import statistics
from collections.abc import Callable

import pandapower

from benchmarks.common import ratios, seconds, spread
from benchmarks.site_net import net_of
from evengrid_grid.random_grids import random_site_feeder
from evengrid_grid.schema.scenario import Target
from evengrid_grid.schema.site import Site
from evengrid_plant.core import Plant

SIZES = (1000, 10_000)
TURNS = 7
STEPS = 20


def plant_step(site: Site, *, with_meters: bool = False) -> Callable[[], None]:
    """A load changes, and the plant moves on by one tick: devices, power flow, relays and totals."""
    plant = Plant(site)
    plant.start()
    bus = site.buses[-1]
    loads_kw = itertools.cycle((bus.load_kw + 5, bus.load_kw))

    def step() -> None:
        plant.equipment.set_value(Target(bus=bus.id), "load_kw", next(loads_kw))
        before = plant.physics.engine.measure()
        plant.advance(plant.due_s)
        assert plant.physics.engine.measure() is not before and plant.physics.energised.all()
        if with_meters:
            plant.meters.hurry(range(len(site.buses)))
            plant.read_meters(plant.now_s)

    return step


def runpp_step(site: Site) -> Callable[[], None]:
    """The same change, from the last result, with numba if it is installed."""
    ac = Plant(site).snapshot().ac
    assert ac
    powers_kva = {
        part.id: complex(each.p_kw, each.q_kvar) for part, each in zip(site.devices, ac.devices, strict=True)
    }
    net = net_of(site, powers_kva, holders=["mains"])
    has_numba = importlib.util.find_spec("numba") is not None
    pandapower.runpp(net, numba=has_numba)
    last = net.load.index[-1]
    loads_mw = itertools.cycle((net.load.p_mw[last] + 0.005, net.load.p_mw[last]))

    def step() -> None:
        net.load.loc[last, "p_mw"] = next(loads_mw)
        pandapower.runpp(net, numba=has_numba, init="results")

    return step


def main() -> None:
    small, large = (random_site_feeder(size) for size in SIZES)
    steps = {
        "runpp": runpp_step(small),
        "small": plant_step(small),
        "large": plant_step(large),
        "metered": plant_step(small, with_meters=True),
    }
    took_ms: dict[str, list[float]] = {name: [] for name in steps}
    for _ in range(TURNS):
        for name, step in steps.items():
            took_ms[name].append(1000 * statistics.median(seconds(step) for _ in range(STEPS)))
    times = {name: spread(each, " ms") for name, each in took_ms.items()}
    numba = "with" if importlib.util.find_spec("numba") else "without"
    print(f"1,000 buses: runpp {numba} numba {times['runpp']}")
    print(f"  plant step {times['small']}; runpp takes {ratios(took_ms['runpp'], took_ms['small'])}")
    print(f"  with every meter read as well {times['metered']}")
    print(f"10,000 buses: plant step {times['large']}, {ratios(took_ms['large'], took_ms['small'])}")


if __name__ == "__main__":
    main()
