"""The example with real processes and a real broker."""

import asyncio
import json
import re
from collections import defaultdict

import aiomqtt
import pytest
from pytest import approx

from benchmarks.brokers import open_mosquitto
from benchmarks.common import BEFORE_KW, STEPPED_KW
from evengrid.configuring.agent_configs import agent_configs
from evengrid.simulation.world import World
from evengrid_grid.network import Network
from tests.harness import example, live_grid, needs_mosquitto, settles_at, state_at

pytestmark = [pytest.mark.slow, needs_mosquitto]
CMD = "evengrid/cigre-microgrid/cmd"


@pytest.mark.parametrize("embedded", [False, True], ids=["mosquitto", "embedded"])
async def test_it_follows_the_optimum_through_a_load_step_as_the_simulation_does(embedded):
    simulation = World(example())
    async with (
        live_grid(example(), embedded=embedded) as live,
        aiomqtt.Client(live.endpoint.host, live.endpoint.port) as client,
    ):
        assert len({child.pid for name, child in live.children.items() if name.startswith("agent")}) == 19
        for loads_kw, optimum, t_s in (
            ({}, 0.657895, 5.9),
            (STEPPED_KW, 0.828947, 11.9),
            (BEFORE_KW, 0.657895, 18),
        ):
            for bus, load_kw in loads_kw.items():
                await client.publish(f"{CMD}/load/{bus}", load_kw)
            await settles_at(live.operator, optimum, hold_s=1.5)
            simulated = state_at(simulation, t_s)
            assert live.operator.state.setpoints_kw == approx(simulated.setpoints_kw, rel=0.01)
            assert live.operator.state.frequency_hz == approx(simulated.frequency_hz, abs=0.005)

        await client.subscribe("evengrid/cigre-microgrid/reply")
        await client.publish(f"{CMD}/load/R99", 1)
        async with asyncio.timeout(10):
            reply = json.loads((await anext(client.messages)).payload)
        assert (reply["accepted"], reply["reason"][:17]) == (False, "unknown bus 'R99'")
    assert {"started", "beta", "setpoint", "saturated"} <= {line["event"] for line in live.lines}


async def test_each_agent_hears_only_its_meter_and_its_neighbours(tmp_path):
    """The broker has no access rules here, so this is the agents' own doing. Its log is the witness."""
    grid = example(law="exact")
    log = tmp_path / "mosquitto.log"
    with open_mosquitto(log=log) as endpoint:
        async with live_grid(grid, broker=endpoint) as live:
            await settles_at(live.operator, 0.657895)
    text = log.read_text()
    prefix = "evengrid/cigre-microgrid/"

    def by_client(pattern):
        found = defaultdict(set)
        for client, topic in re.findall(pattern, text, re.MULTILINE):
            found[client].add(topic.removeprefix(prefix))
        return found

    subscribed = by_client(r"^\d+: (evengrid\w+) 0 (\S+)$")
    heard = by_client(r"Sending PUBLISH to (\w+) \(.*'(.+)'")
    said = by_client(r"Received PUBLISH from (\w+) \(.*'(.+)'")
    for config in agent_configs(Network(grid)):
        bus = config.bus
        neighbours = config.capacities_kw
        (client,) = [client for client, topics in said.items() if f"status/{bus}" in topics]
        assert (
            subscribed[client] == heard[client] == {f"meter/{bus}", *(f"link/{n}/{bus}" for n in neighbours)}
        )
        assert said[client] <= {f"status/{bus}", f"setpoint/{bus}", *(f"link/{bus}/{n}" for n in neighbours)}


async def test_two_grids_share_a_broker_and_agents_share_processes():
    with open_mosquitto() as endpoint:
        async with (
            live_grid(example("stall", law="exact"), broker=endpoint, agents_per_process=3) as exact,
            live_grid(example(law="central"), broker=endpoint, agents_per_process=19) as central,
        ):
            await asyncio.gather(settles_at(exact.operator, 0.45), settles_at(central.operator, 0.657895))
            assert len(exact.children) == 3
