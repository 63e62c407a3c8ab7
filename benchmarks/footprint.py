"""The example at rest: traffic on each link, and each agent process's memory and CPU."""

import asyncio
from collections import Counter

import psutil

from benchmarks.brokers import bare_client
from benchmarks.common import example, spread
from evengrid.live.microgrid import Launch, Microgrid
from evengrid_broker.protocol.topics import ANY

WATCH_S = 20.0


def processes_of(live: Microgrid, prefix: str = "") -> dict[str, psutil.Process]:
    return {
        name: psutil.Process(child.pid) for name, child in live.children.items() if name.startswith(prefix)
    }


def cpu_s(process: psutil.Process) -> float:
    return sum(process.cpu_times()[:2])


async def at_rest(law: str) -> None:
    async with Microgrid(example(law=law), Launch(port=0, play_scenario=False)).running() as live:
        await asyncio.sleep(8.0)
        client = bare_client(live.endpoint.port, live.operator.topics.link(ANY, ANY))
        counts = Counter[str]()
        client.on_message = lambda _client, _data, message: counts.update([message.topic])
        agents = list(processes_of(live, "agent").values())
        before_s = [cpu_s(agent) for agent in agents]
        client.loop_start()
        await asyncio.sleep(WATCH_S)
        client.disconnect()
        client.loop_stop()
        shares = [
            100 * (cpu_s(agent) - spent_s) / WATCH_S for agent, spent_s in zip(agents, before_s, strict=True)
        ]
        print(
            f"{law}: messages a second per link direction: {spread([n / WATCH_S for n in counts.values()])}"
        )
        sizes_mb = [agent.memory_info().rss / 1e6 for agent in agents]
        print(f"  an agent: {spread(sizes_mb, ' MB')}, {spread(shares, '%')} of a core")


def main() -> None:
    for law in ("consensus", "exact"):
        asyncio.run(at_rest(law))


if __name__ == "__main__":
    main()
