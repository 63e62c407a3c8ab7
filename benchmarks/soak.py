"""Ten minutes of random load steps on the example, under both laws at once: memory must stay flat."""

import asyncio
import random
from argparse import ArgumentParser

from benchmarks.common import example
from benchmarks.footprint import processes_of
from evengrid.live.microgrid import Launch, Microgrid


async def soak(law: str, minutes: int) -> None:
    grid = example(law=law)
    rng = random.Random(0)
    loaded = [bus for bus in grid.buses if bus.load_kw]
    async with Microgrid(grid, Launch(port=0, play_scenario=False)).running() as live:
        processes = processes_of(live)
        sizes = []
        for _ in range(minutes):
            for _ in range(30):
                bus = rng.choice(loaded)
                await live.operator.command(
                    ["load", bus.id], {"load_kw": bus.load_kw * rng.uniform(0.7, 1.3)}
                )
                await asyncio.sleep(2.0)
            sizes.append([process.memory_info().rss / 1e6 for process in processes.values()])
        growth_mb, name = max(
            (last - first, name) for name, first, last in zip(processes, sizes[0], sizes[-1], strict=True)
        )
        print(f"{law}: total MB by minute: {' '.join(f'{sum(row):.1f}' for row in sizes)}")
        restarts = sum(child.crashes for child in live.children.values())
        print(f"  most growth: {growth_mb:.2f} MB ({name}); restarts: {restarts}")


async def soak_both(minutes: int) -> None:
    await asyncio.gather(soak("consensus", minutes), soak("exact", minutes))


def main() -> None:
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=int, default=10)
    asyncio.run(soak_both(parser.parse_args().minutes))


if __name__ == "__main__":
    main()
