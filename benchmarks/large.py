"""A 1,000-bus feeder live under the exact law: memory, pace, and the time to the optimum after load steps."""

import asyncio
import time
from argparse import ArgumentParser

import psutil

from benchmarks.common import spread
from benchmarks.footprint import cpu_s, processes_of
from evengrid.live.microgrid import Launch, Microgrid
from evengrid_grid.minimax.solution import solve_grid
from evengrid_grid.random_grids import random_feeder
from evengrid_grid.schema.grid import Grid


async def until_optimal(live: Microgrid, grid: Grid) -> tuple[float, float]:
    """Seconds until the set-points' total move, and then the loading, are within 0.01% of the optimum's."""
    best = solve_grid(grid)
    operator = live.operator
    began_s = time.monotonic()
    suppliers = grid.suppliers

    def dispatched() -> bool:
        setpoints_kw = operator.state.setpoints_kw if operator.state else {}
        moved_kw = sum(abs(kw - suppliers[bus].p_kw) for bus, kw in setpoints_kw.items())
        return abs(moved_kw - best.redispatch_kw) <= 1e-4 * best.redispatch_kw

    await operator.until(dispatched, 120)
    dispatched_s = time.monotonic() - began_s
    await operator.until(
        lambda: operator.state and abs((operator.state.worst_loading or 0) / best.worst_loading - 1) < 1e-4,
        120,
    )
    return dispatched_s, time.monotonic() - began_s


async def measure(count: int, *, embedded: bool) -> None:
    grid = random_feeder(count)
    began_s = time.monotonic()
    alarms = list[str]()
    launch = Launch(port=0, embedded=embedded, play_scenario=False)
    live = Microgrid(
        grid, launch, lambda line: alarms.append(line["text"]) if line["level"] != "info" else None
    )
    async with live.running():
        await until_optimal(live, grid)
        print(f"{count} buses, {live.agents_per_process} to a process")
        print(f"  at the optimum {time.monotonic() - began_s:.0f} s after the start")
        processes = [psutil.Process(), *processes_of(live).values()]
        times_s = []
        for bus in solve_grid(grid).bottlenecks[0].area[:1] * 5:
            await asyncio.sleep(8.0)
            buses = [
                b.model_copy(update={"load_kw": b.load_kw + 0.5}) if b.id == bus else b for b in grid.buses
            ]
            grid = grid.model_copy(update={"buses": tuple(buses)})
            load_kw = next(each.load_kw for each in buses if each.id == bus)
            live.operator.link.publish(live.operator.topics.command("load", bus), str(load_kw).encode())
            times_s.append(await until_optimal(live, grid))
        await asyncio.sleep(10.0)
        before_s = sum(map(cpu_s, processes))
        await asyncio.sleep(12.0)
        cores = (sum(map(cpu_s, processes)) - before_s) / 12
        dispatched_s, loaded_s = zip(*times_s, strict=True)
        assert live.operator.state
        print(f"  step to optimal set-points {spread(dispatched_s, ' s')}")
        print(f"  step to optimal loading {spread(loaded_s, ' s')}")
        print(
            f"  memory {sum(p.memory_info().rss for p in processes) / 1e6:.0f} MB; at rest {cores:.2f} cores"
        )
        print(f"  the plant is {live.operator.state.lag_s:.2f} s behind; {len(alarms)} warnings {alarms[:3]}")


def main() -> None:
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("--buses", type=int, default=1000)
    parser.add_argument("--embedded-broker", action="store_true")
    args = parser.parse_args()
    asyncio.run(measure(args.buses, embedded=args.embedded_broker))


if __name__ == "__main__":
    main()
