"""From the example's load step until every set-point is within 1% of its final value, simulated and live.

The floor is the number of hops on the exact law's critical path, counted in the simulator, times a
hop between two busy bare paho processes. For comparison, the same hops also go round 19 such
processes that have been idle, as agents are before a step.
"""

import asyncio
import multiprocessing
import random
import statistics
import time
from collections.abc import Sequence
from typing import Any

import msgspec
from paho.mqtt.client import Client, MQTTMessage

from benchmarks.brokers import bare_client, open_mosquitto
from benchmarks.common import BEFORE_KW, STEPPED_KW, example, ratios, spread
from evengrid.live.microgrid import Launch, Microgrid
from evengrid.simulation.world import World
from evengrid_broker.protocol.messages import SetPoint
from evengrid_broker.protocol.topics import ANY, Topics, levels_of

ROUNDS = 7
Move = tuple[float, str, float]
"""When, which supplier, and to what."""


def settled_s(moves: Sequence[Move]) -> float:
    """`moves` begins with where each supplier stood."""
    final_kw = {bus: kw for _, bus, kw in moves}
    away = set[str]()
    last_s = 0.0
    for at_s, bus, kw in moves:
        if abs(kw - final_kw[bus]) > 0.01 * abs(final_kw[bus]):
            away.add(bus)
        elif bus in away:
            away.remove(bus)
            last_s = at_s
    return last_s


def simulated(law: str) -> tuple[float, float]:
    """The time to settle, and the peak loading after the step, at 1 ms a hop."""
    world = World(example(law=law))
    moves = list[Move]()
    peak = 0.0
    for millisecond in range(4000):
        world.run_until(6 + millisecond / 1000)
        state = world.plant.summary()
        moves += [(millisecond / 1000, bus, kw) for bus, kw in state.setpoints_kw.items()]
        peak = max(peak, state.worst_loading or 0.0)
    return settled_s(moves), peak


def _relay(port: int, place: int) -> None:
    def pass_on(client: Client, _data: Any, message: MQTTMessage) -> None:
        client.publish(str(place + 1), message.payload)

    client = bare_client(port, str(place))
    client.on_message = pass_on
    client.publish("ready")
    client.loop_forever()


def bare_hops_s(processes: int, hops: int, pause_s: float, size: int = 200) -> list[float]:
    """The time per hop of a message that goes round a ring of bare paho processes, after each pause."""
    with open_mosquitto() as endpoint:
        client = bare_client(endpoint.port, "ready")
        heard = list[float]()
        times_s = []
        client.subscribe(str(processes))
        client.on_message = lambda *_: heard.append(0.0)

        def hear(count: int) -> None:
            while len(heard) < count:
                client.loop(1.0)
            heard.clear()

        relays = [
            multiprocessing.Process(target=_relay, args=(endpoint.port, i)) for i in range(1, processes)
        ]
        try:
            for relay in relays:
                relay.start()
            hear(len(relays))
            for _ in range(ROUNDS):
                time.sleep(pause_s)
                laps = round(hops / processes)
                began_s = time.perf_counter()
                for _ in range(laps):
                    client.publish("1", b"x" * size)
                    hear(1)
                times_s.append((time.perf_counter() - began_s) / (laps * processes))
        finally:
            for relay in relays:
                relay.terminate()
                relay.join()
    return times_s


async def live(law: str) -> list[float]:
    """A bystander's subscription sees each set-point as the plant does, one hop after the agent."""
    grid = example(law=law, central_delay_s=0.0)
    pauses = random.Random(0)
    topics = Topics(grid.name)
    moves = list[Move]()
    times_s = []

    def note(_client: Any, _data: Any, message: MQTTMessage) -> None:
        if law == "central":  # it sends no set-points; the plant answers once it has applied them
            moves.append((time.perf_counter(), "", 0.0))
        else:
            setpoint = msgspec.json.decode(message.payload, type=SetPoint)
            moves.append((time.perf_counter(), levels_of(message.topic)[1], setpoint.setpoint_kw or 0.0))

    async with Microgrid(grid, Launch(port=0, play_scenario=False)).running() as grid_live:
        client = bare_client(
            grid_live.endpoint.port, topics.reply if law == "central" else topics.setpoint(ANY)
        )
        client.on_message = note
        client.loop_start()
        for loads_kw in [BEFORE_KW, STEPPED_KW] * ROUNDS:
            assert grid_live.operator.state
            began_s = time.perf_counter()
            moves[:] = [(began_s, bus, kw) for bus, kw in grid_live.operator.state.setpoints_kw.items()]
            for bus, load_kw in loads_kw.items():
                client.publish(topics.command("load", bus), str(load_kw))
            await asyncio.sleep(pauses.uniform(3.0, 4.0))  # whole seconds would always meet the heartbeats
            if loads_kw is STEPPED_KW:
                times_s.append((moves[-1][0] if law == "central" else settled_s(moves)) - began_s)
        client.disconnect()
        client.loop_stop()
    return times_s


def main() -> None:
    (slow_s, slow_peak) = simulated("consensus")
    (fast_s, fast_peak) = simulated("exact")
    print(f"simulated, consensus: {slow_s * 1e3:.0f} ms, peak {slow_peak:.3f}")
    print(f"simulated, exact: {fast_s * 1e3:.0f} ms, peak {fast_peak:.3f}")
    print(f"  exact is {slow_s / fast_s:.1f} times sooner", flush=True)
    hops = round(fast_s * 1000) + 1
    hops_s = bare_hops_s(2, 2000, 0.0)
    floor_s = hops * statistics.median(hops_s)
    print(
        f"floor: {hops} hops of {spread([1e6 * s for s in hops_s], ' us')} = {floor_s * 1e3:.1f} ms",
        flush=True,
    )
    idle_s = [hops * hop_s for hop_s in bare_hops_s(19, hops, 2.0)]
    print(f"  round 19 idle processes: {spread([1e3 * s for s in idle_s], ' ms')}", flush=True)
    times_s = {law: asyncio.run(live(law)) for law in ("exact", "consensus", "central")}
    for law, own_s in times_s.items():
        own_ms = [1e3 * each_s for each_s in own_s]
        print(f"live, {law}: {spread(own_ms, ' ms')}; {ratios(own_s, times_s['exact'])} exact's")
    print(f"exact takes {spread([s / floor_s for s in times_s['exact']], ' times')} the floor")


if __name__ == "__main__":
    main()
