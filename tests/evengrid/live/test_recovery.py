"""Real processes are killed, frozen, doubled and started out of order; the grid returns to its optimum."""

import asyncio
import itertools
import os
import random
import signal
from contextlib import AsyncExitStack

import aiomqtt
import pytest

from benchmarks.brokers import free_port, open_mosquitto
from evengrid.deploy.folders import write_inputs
from evengrid.live.operator import Operator
from evengrid_broker.client.endpoint import Endpoint
from evengrid_grid.schema.building import build_grid
from tests.harness import background, eventually, finished, live_grid, needs_mosquitto, settles_at, supplier

pytestmark = [pytest.mark.slow, needs_mosquitto]
LEAF = "A"
MIDDLE = "B"
ROOT = "C"


def chain(law):
    """A - B - C - D - E, fed from both ends. The optimum is the load at C over 40 kW."""
    buses = [{"id": bus} for bus in "ABCDE"]
    buses[0]["supplier"] = supplier(10, max_kw=40)
    buses[4]["supplier"] = supplier(10, max_kw=40)
    buses[2]["load_kw"] = 20
    capacities_kw = (15, 15, 25, 25)
    lines = [
        {"from": a, "to": b, "capacity_kw": kw, "coupling_kw": 2000}
        for (a, b), kw in zip(itertools.pairwise("ABCDE"), capacities_kw, strict=True)
    ]
    return build_grid({"name": "chain", "buses": buses, "lines": lines, "control": {"law": law}})


async def under_both_laws(scenario):
    """At once, because most of the time goes into waiting for timeouts."""

    async def tell(law):
        async with live_grid(chain(law)) as live:
            await settles_at(live.operator, 0.5, hold_s=0.3)
            await scenario(live)

    async with asyncio.TaskGroup() as tasks:
        for law in ("consensus", "exact"):
            tasks.create_task(tell(law))


async def step(live, load_kw):
    assert (await live.operator.command(["load", "C"], {"load_kw": load_kw}, 20)).accepted


async def logged(live, text, since):
    await eventually(lambda: any(text in line["text"] for line in live.lines[since:]))


async def test_killed_agents_are_restarted():
    async def scenario(live):
        for bus, load_kw in ((LEAF, 28), (MIDDLE, 16), (ROOT, 24)):
            since = len(live.lines)
            os.kill(live.children[f"agent {bus}"].pid, signal.SIGKILL)
            await step(live, load_kw)
            await logged(live, f"the agent of {bus} is back", since)
            await settles_at(live.operator, load_kw / 40, hold_s=0.3)

    await under_both_laws(scenario)


async def test_frozen_agents_are_named_and_rejoin():
    async def scenario(live):
        for bus, load_kw in ((LEAF, 28), (MIDDLE, 16), (ROOT, 24)):
            since = len(live.lines)
            pid = live.children[f"agent {bus}"].pid
            os.kill(pid, signal.SIGSTOP)
            await step(live, load_kw)
            await logged(live, f"neighbour {bus} has gone silent", since)
            os.kill(pid, signal.SIGCONT)
            await logged(live, f"neighbour {bus} is back", since)
            await settles_at(live.operator, load_kw / 40, hold_s=0.3)

    await under_both_laws(scenario)


async def test_the_broker_and_the_plant_restart():
    async def scenario(live):
        since = len(live.lines)
        os.kill(live.children["broker"].pid, signal.SIGKILL)
        await logged(live, "connected to", since)
        live.operator.state = None
        await live.operator.until(lambda: live.operator.state, 30)
        await step(live, 28)
        await settles_at(live.operator, 0.7, hold_s=0.3)

        first_run = live.operator.state.run
        os.kill(live.children["plant"].pid, signal.SIGKILL)
        await live.operator.until(lambda: live.operator.state.run != first_run, 60)
        await settles_at(live.operator, 0.5, hold_s=0.3)

    await under_both_laws(scenario)


async def test_shuffled_starts_strays_and_doubles(tmp_path):
    grid = chain("exact")
    endpoint = Endpoint(port=free_port())
    write_inputs(grid, tmp_path.joinpath)
    broker = ["--broker", endpoint.url]
    commands = {bus: ["agent", tmp_path / f"bus-{bus.lower()}", *broker] for bus in "ABCDE"}
    commands["plant"] = ["plant", tmp_path / "plant" / "grid.json", *broker]
    order = random.Random(4).sample(list(commands), 6)
    running = {}
    async with AsyncExitStack() as stack:
        for name in order:
            if name == order[3]:  # the first three have had to wait for the broker
                stack.enter_context(open_mosquitto(endpoint.port))
                client = await stack.enter_async_context(aiomqtt.Client(endpoint.host, endpoint.port))
                await client.publish("evengrid/chain/link/B/C", b"{}", retain=True)
            process = running[name] = await stack.enter_async_context(background(*commands[name]))
            await eventually(lambda process=process: process.output)
        operator = await stack.enter_async_context(Operator(endpoint, "chain").running())
        await settles_at(operator, 0.5, hold_s=0.3)

        for _ in range(200):
            for topic in ("link/B/A", "meter/A", "setpoint/A", "setpoint/C", "status/Z", "state"):
                await client.publish(f"evengrid/chain/{topic}", b'{"v": 1, "setpoint_kw": NaN}')
        await operator.until(lambda: operator.statuses["A"].dropped.get("malformed") == 400, 20)
        assert running["A"].output.count("dropped a message") == 1

        async with background(*commands["A"]) as agent, background(*commands["plant"]) as plant:
            assert await finished(plant) == 2
            await operator.command(["load", "C"], {"load_kw": 28})
            await settles_at(operator, 0.7, hold_s=0.3)
            assert await finished(agent) == 2
        assert "another plant runs a grid named 'chain'" in plant.output
        assert "another agent already runs bus 'A'" in agent.output
        assert [process.returncode for process in running.values()] == [None] * 6
        assert operator.statuses["A"].online


async def test_a_set_point_topic_that_the_broker_denies_is_reported_and_planned_round():
    async with live_grid(chain("exact")) as live:
        await settles_at(live.operator, 0.5, hold_s=0.3)
        acl = live.folder / "broker" / "acl"
        rules = acl.read_text()

        def enforce(text):
            acl.write_text(text)
            os.kill(live.children["broker"].pid, signal.SIGHUP)

        await logged(live, "set-point moved 10.00 -> 7.50 kW", 0)
        since = len(live.lines)
        enforce(rules.replace("topic write evengrid/chain/setpoint/A\n", ""))
        await step(live, 28)
        await logged(live, "the device does not take its set-points, and stays at 7.50 kW", since)
        await settles_at(live.operator, 20.5 / 25, hold_s=0.3)
        assert live.operator.state.devices_stuck == ["A"]
        assert live.operator.statuses["A"].device_stuck
        assert not [
            line for line in live.lines[since:] if line["source"] == "A" and line["event"] == "setpoint"
        ]

        enforce(rules)
        await settles_at(live.operator, 28 / 40, hold_s=0.3)
        assert live.operator.state.devices_stuck == []
