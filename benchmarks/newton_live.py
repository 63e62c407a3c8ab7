"""The newton law as processes: the farm's reaction beside the floor that its hops set, and 300 buses."""

import asyncio
import math
import random
import statistics
import time
from argparse import ArgumentParser
from typing import Any

import msgspec
import psutil
from paho.mqtt.client import MQTTMessage

from benchmarks.brokers import bare_client
from benchmarks.common import spread
from benchmarks.footprint import cpu_s, processes_of
from benchmarks.reaction import bare_hops_s
from benchmarks.site_quality import quality_of
from benchmarks.solve_log import LoggedWorld, at_a_standstill
from evengrid.live.microgrid import Launch, Microgrid
from evengrid.solving.optimum import SiteSolution, optimum_at
from evengrid_broker.protocol.messages import SetPoint
from evengrid_grid.network import Network
from evengrid_grid.points import site_point_of
from evengrid_grid.random_grids import random_site_feeder
from evengrid_grid.schema.scenario import Event
from evengrid_grid.schema.site import Site
from evengrid_importers.sources import read_grid

ROUNDS = 7
DAIRY_KW = {"before": 9.0, "after": 2.0}
"""Less load at noon is more export, which overloads the service cable."""
REPORT_BYTES = 700
AT_REST_S = 35.0
GIVE_UP_S = 240.0


def farm() -> Site:
    site = read_grid("farm")
    assert isinstance(site, Site)
    return at_a_standstill(site)


def critical_hops() -> int:
    """The reaction in the simulator, where a hop is 1 ms and arithmetic takes no time."""
    world = LoggedWorld(farm())
    world.run_until_quiet()
    world.disturbed().perform(Event(at_s=0, bus="dairy", load_kw=DAIRY_KW["after"]))
    began_s = world.now_s
    before = world.point().devices["shed-roof"].asked
    while world.point().devices["shed-roof"].asked == before:
        world.run_until(world.now_s + 0.001)
    solve = list(world.solves.values())[-1]
    print(f"simulated: a warm solve of {solve.iterations} iterations and {solve.messages} messages")
    return round(1000 * (world.now_s - began_s)) + 1


async def farm_reactions_s() -> list[float]:
    """The time from the command until the first new set-point of the furthest device."""
    pauses = random.Random(0)
    heard: list[tuple[float, SetPoint]] = []
    times_s = []

    def note(_client: Any, _data: Any, message: MQTTMessage) -> None:
        heard.append((time.perf_counter(), msgspec.json.decode(message.payload, type=SetPoint)))

    async with Microgrid(farm(), Launch(port=0)).running() as live:
        topics = live.operator.topics
        client = bare_client(live.endpoint.port, topics.setpoint("shed"))
        client.on_message = note
        client.loop_start()
        for stage in [*DAIRY_KW] * ROUNDS:
            began_s = time.perf_counter()
            client.publish(topics.command("load", "dairy"), str(DAIRY_KW[stage]))
            await asyncio.sleep(pauses.uniform(3.0, 4.0))
            if stage == "after":
                before = [each.devices for at_s, each in heard if at_s < began_s][-1]
                times_s.append(
                    next(at_s for at_s, each in heard if at_s > began_s and each.devices != before) - began_s
                )
        client.disconnect()
        client.loop_stop()
        sizes_mb = [each.memory_info().rss / 1e6 for each in processes_of(live, "agent").values()]
        print(f"an agent: {spread(sizes_mb, ' MB')}")
    return times_s


async def until_at_rest(live: Microgrid, site: Site) -> str:
    """When the plant was first as good as `solve`'s optimum, and when a set-point last changed."""
    operator = live.operator
    began_s = changed_s = time.monotonic()
    optimal_s = math.inf
    await asyncio.sleep(1.0)
    assert operator.snapshot
    best = optimum_at(Network(site), operator.snapshot)
    assert isinstance(best, SiteSolution)
    asked = None
    while time.monotonic() < min(changed_s + AT_REST_S, began_s + GIVE_UP_S):
        point = site_point_of(Network(site), operator.snapshot)
        if quality_of(point).is_as_good_as(quality_of(best)):
            optimal_s = min(optimal_s, time.monotonic())
        else:
            optimal_s = math.inf
        if asked != (asked := [each.asked for each in point.devices.values()]):
            changed_s = time.monotonic()
        await asyncio.sleep(0.5)
    return f"at the optimum from {optimal_s - began_s:.0f} s, at rest from {changed_s - began_s:.0f} s"


async def feeder(count: int) -> None:
    site = at_a_standstill(random_site_feeder(count))
    alarms = list[str]()
    live = Microgrid(
        site, Launch(port=0), lambda line: alarms.append(line["event"]) if line["level"] != "info" else None
    )
    async with live.running():
        print(f"{count} buses, {live.agents_per_process} to a process")
        print(f"  from cold: {await until_at_rest(live, site)}", flush=True)
        processes = [psutil.Process(), *processes_of(live).values()]
        for bus in [each for each in site.buses if each.load_kw][::5]:
            live.operator.link.publish(
                live.operator.topics.command("load", bus.id), str(1.2 * bus.load_kw).encode()
            )
        print(f"  a fifth of the loads rise by 20%: {await until_at_rest(live, site)}", flush=True)
        before_s = sum(map(cpu_s, processes))
        await asyncio.sleep(10.0)
        cores = (sum(map(cpu_s, processes)) - before_s) / 10
        memory_mb = sum(each.memory_info().rss for each in processes) / 1e6
        print(f"  memory {memory_mb:.0f} MB; at rest {cores:.2f} cores")
        assert live.operator.state
        print(f"  the plant is {live.operator.state.lag_s:.2f} s behind; warnings: {sorted(set(alarms))}")


def main() -> None:
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("--buses", type=int, default=300)
    count = parser.parse_args().buses
    hops = critical_hops()
    floor_s = hops * statistics.median(bare_hops_s(2, 2000, 0.0, REPORT_BYTES))
    print(f"floor: {hops} hops, {1e3 * floor_s:.1f} ms", flush=True)
    times_s = asyncio.run(farm_reactions_s())
    print(f"live: {spread([1e3 * each for each in times_s], ' ms')}")
    print(f"  {spread([each / floor_s for each in times_s], ' times')} the floor", flush=True)
    asyncio.run(feeder(count))


if __name__ == "__main__":
    main()
