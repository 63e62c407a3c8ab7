"""CPU per neighbour message on Mosquitto, sender plus receiver, beside aiomqtt and mango-agents.

Two clients in one process pass one message back and forth. Only evengrid's side validates it.
"""

import asyncio
import json
import logging
import socket
import time
from typing import Any

import aiomqtt
import mango
import psutil

from benchmarks.brokers import no_delay, open_mosquitto
from benchmarks.common import ratios, spread
from evengrid_broker.client.connection import MqttLink
from evengrid_broker.client.endpoint import Endpoint
from evengrid_broker.protocol.messages import Link, Sums
from evengrid_broker.protocol.wire import Gate, Incoming, encode

COUNT = 4000
ROUNDS = 7
SUMS = Sums(1.2345678, 3, 0.6543217, 2, 0.5802461)
log = logging.getLogger(__name__)


def message(seq: int) -> Link:
    return Link(1, 1797625071000000, seq, 1797625071000001, True, True, 0.6578947, sums=SUMS)


async def ours(endpoint: Endpoint) -> float:
    done = asyncio.Event()
    gate = Gate(log)

    def answer(batch: list[Incoming]) -> None:
        for incoming in batch:
            link = gate.admit(0.0, incoming, Link)
            assert link
            if link.seq == COUNT:
                done.set()
            else:
                links[incoming.topic].publish("ba"[incoming.topic == "b"], encode(message(link.seq + 1)))

    links = {topic: MqttLink(endpoint, [topic], answer, log) for topic in "ab"}
    async with links["a"].running(), links["b"].running():
        began_s = time.process_time()
        links["a"].publish("b", encode(message(1)))
        await done.wait()
        return (time.process_time() - began_s) / COUNT


async def with_aiomqtt(endpoint: Endpoint) -> float:
    options = [(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)]
    fields = json.loads(encode(message(1)))
    a, b = (aiomqtt.Client(endpoint.host, endpoint.port, socket_options=options) for _ in range(2))
    async with a, b:
        await a.subscribe("a")
        await b.subscribe("b")
        began_s = time.process_time()
        for _ in range(COUNT // 2):
            for sender, receiver, topic in ((a, b, "b"), (b, a, "a")):
                await sender.publish(topic, json.dumps(fields))
                fields = json.loads((await anext(receiver.messages)).payload)
        return (time.process_time() - began_s) / COUNT


async def with_mango(endpoint: Endpoint) -> float:
    done = asyncio.Event()

    def handle_message(agent: Any, content: dict[str, Any], meta: dict[str, Any]) -> None:
        if content["seq"] == COUNT:
            done.set()
        else:
            agent.schedule_instant_message(content | {"seq": content["seq"] + 1}, mango.sender_addr(meta))

    echo = type("Echo", (mango.Agent,), {"handle_message": handle_message})
    containers = [
        mango.create_mqtt_container((endpoint.host, endpoint.port), name, inbox_topic=name) for name in "ab"
    ]
    a, b = (container.register(echo()) for container in containers)
    async with mango.activate(*containers):
        for container in containers:
            no_delay(container.mqtt_client)
        began_s = time.process_time()
        await a.send_message(json.loads(encode(message(1))), b.addr)
        await done.wait()
        return (time.process_time() - began_s) / COUNT


def main() -> None:
    logging.getLogger("mango").setLevel(logging.ERROR)  # it warns of every orderly disconnect
    peers = {"evengrid": ours, "aiomqtt": with_aiomqtt, "mango-agents": with_mango}
    costs_us: dict[str, list[float]] = {name: [] for name in peers}
    with open_mosquitto() as endpoint:
        for _ in range(ROUNDS):
            for name, peer in peers.items():
                costs_us[name].append(1e6 * asyncio.run(peer(endpoint)))
        (broker,) = psutil.Process().children()
        broker_us = 1e6 * sum(broker.cpu_times()[:2]) / (ROUNDS * len(peers) * COUNT)
    print(f"Mosquitto itself: {broker_us:.0f} us")
    for name, costs in costs_us.items():
        print(f"{name}: {spread(costs, ' us')}; evengrid takes {ratios(costs_us['evengrid'], costs)} that")


if __name__ == "__main__":
    main()
