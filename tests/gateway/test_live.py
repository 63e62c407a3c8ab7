"""Real processes, with Modbus and MQTT between them."""

import asyncio
import json
import os
import signal
import subprocess

import aiomqtt
import pytest
from pytest import approx

import evengrid
from evengrid.configuring.gateway_configs import Gateways, for_devices, gateway_configs
from evengrid_broker.client.process import free_ports
from evengrid_gateway.config import gateway_config_text
from evengrid_gateway.emulator.console import run_command
from evengrid_grid.files.grid_file import write_grid
from tests.gateway.sockets import emulating, entry_of, on_free_ports, probed
from tests.harness import background, eventually, finished, live_grid, needs_mosquitto
from tests.sites import CHARGER, LINE, MAINS, PV, two_buses

pytestmark = pytest.mark.slow

FARM = evengrid.read_grid("farm")


def with_gateways(site, *, writes, groups=None):
    site = for_devices(site)
    return live_grid(
        site, gateways=Gateways(gateway_configs(site, groups), writes=writes), agents_per_process=4
    )


async def logged(live, text):
    await eventually(lambda: any(text in line["text"] for line in live.lines), 60)


@needs_mosquitto
async def test_the_farm_is_brought_within_its_limits_and_left_at_its_fallback():
    """Two gateways poll once a second. One line is estimated across their border.

    One meter hangs, on the connection that the meter of the overloaded line needs too.
    """
    optimum_per_h = evengrid.solve(FARM).cost_per_h
    limits_kw = evengrid.fallback(FARM).limits_kw
    (port,) = free_ports(1)
    meters = {"street-board": {"port": port}, "board-yard": {"port": port, "unit": 2}, "board-barn": None}
    site = on_free_ports(**{name: {"sunspec": entry} for name, entry in meters.items()})
    groups = [["street", "board", "house", "dairy", "yard"], ["barn", "shed"]]

    def is_at_the_optimum():
        truth = servers.truth()
        return not truth.violations and truth.cost_per_h < 1.03 * optimum_per_h

    async with emulating(site, "one-connection") as servers:
        assert servers.truth().max_loading == approx(1.22, abs=1e-3)
        run_command(servers.emulator, "unplug board-yard")
        async with with_gateways(site, writes=True, groups=groups) as live:
            await eventually(is_at_the_optimum, 90)
            await logged(live, "NO READING of the meter of board-yard: no answer within 2 s")
            await live.operator.until(
                lambda: live.operator.state.ac.gateways.estimated == ["board-barn", "board-yard"], 30
            )
            assert not (await live.operator.command(["load", "dairy"], {"load_kw": 1}, 20)).accepted
        await logged(live, "shed-roof is left at its fallback: at most 26.55 kW")
        servers.emulator.advance(servers.catch_up() + 60)
        devices = servers.emulator.plant.summary().ac.devices
        assert {name: abs(devices[name].asked.p_kw) for name in limits_kw} == approx(limits_kw, abs=0.01)


def small_site(**changes):
    """Returns a site of two buses that is polled five times a second, with revert timers of 3 s."""
    quick = {"response_s": 0.2}
    site = two_buses(MAINS, PV | quick | {"max_kvar": 0}, line=LINE | {"max_a": 30})
    return on_free_ports(site, control={"interval_s": 0.2, "fallback_after_s": 3}, **changes)


@needs_mosquitto
async def test_the_timers_take_over_from_a_killed_gateway_and_control_returns():
    async def roof_reaches(p_kw):
        await eventually(lambda: servers.truth().devices["pv"].p_kw == approx(p_kw, abs=0.3), 60)

    site = small_site(pv={"fallback_kw": 5})
    async with emulating(site) as servers, with_gateways(site, writes=True) as live:
        await roof_reaches(18.9)
        os.kill(live.children["gateway"].pid, signal.SIGSTOP)
        await roof_reaches(5)
        await live.operator.until(lambda: live.operator.state.max_loading is None, 30)
        os.kill(live.children["gateway"].pid, signal.SIGKILL)
        await roof_reaches(18.9)


@needs_mosquitto
async def test_up_is_read_only_unless_told_and_a_second_gateway_gives_way(tmp_path):
    path = tmp_path / "emulated.yaml"
    write_grid(small_site(), tmp_path / "small.yaml")
    (port,) = free_ports(1)
    emulate = ["emulate", tmp_path / "small.yaml", "--port", 0, "-o", path, "--log-json"]
    async with background(*emulate, stdin=subprocess.PIPE) as emulator:
        await eventually(lambda: "in another terminal" in emulator.output, 60)
        assert (await probed(entry_of(evengrid.read_grid(path), "pv").port, "--timeout", 20))["p_kw"] == 30
        async with background(
            "up", path, "--devices", "--no-dashboard", "--port", port, "--out", tmp_path / "run"
        ) as up:
            await eventually(lambda: "would set pv to at most 1" in up.output, 60)
            emulator.stdin.write(b"set pv available_kw=10\n")
            await eventually(lambda: "highest loading 0.4" in up.output, 60)
            emulator.stdin.write(b"unplug pv\n")
            await eventually(lambda: "NO READING of pv" in up.output, 60)
            async with background(
                "gateway", path, "--write", "--broker", f"mqtt://127.0.0.1:{port}"
            ) as second:
                assert await finished(second) == 2
            assert "another gateway or plant serves bus" in second.output
        assert await finished(up) == 0
    assert json.loads(emulator.output.splitlines()[-1])["writes"] == 0
    states = [frame.plant for frame in evengrid.read_run(tmp_path / "run").frames]
    assert [state for state in states if not state.gaps.devices][-1].devices[1].p_kw == 10
    assert (states[-1].gaps.devices, states[-1].gaps.lines) == ([1], [])


@needs_mosquitto
async def test_only_the_remote_login_commands_real_devices(tmp_path):
    async def inject(*words):
        async with background("inject", "mains", "max_export_kw=5", "--for", 12, *words) as command:
            return await finished(command), command.output

    def export_kw():
        return -servers.truth().devices["mains"].p_kw

    site = small_site()
    write_grid(site, tmp_path / "site.yaml")
    login = tmp_path / "remote.json"
    words = ["up", tmp_path / "site.yaml", "--devices", "--write", "--remote", login]
    async with emulating(site) as servers, background(*words, "--no-dashboard", "--port", 0) as up:
        await eventually(lambda: "within limits" in up.output, 60)
        status, text = await inject()
        assert (status, "give it as --login" in text, export_kw() > 15) == (2, True, True)
        status, text = await inject("--login", login)
        assert (status, "max_export_kw=5 for 12 s" in text) == (0, True)
        await eventually(lambda: 4 < export_kw() <= 5, 60)
        await eventually(lambda: "has expired" in up.output and export_kw() > 15, 60)


async def test_without_a_broker_a_gateway_still_takes_the_devices_to_their_fallback(tmp_path):
    site = for_devices(small_site(pv={"fallback_kw": 5}))
    (tmp_path / "gateway.json").write_text(gateway_config_text(*gateway_configs(site)))
    (closed_port,) = free_ports(1)
    words = ["gateway", tmp_path, "--write", "--broker", f"127.0.0.1:{closed_port}"]
    async with background(*words) as gateway, emulating(site, "legacy") as servers:
        await eventually(lambda: servers.truth().devices["pv"].asked.p_kw == 5, 60)
    assert await finished(gateway) == 0
    assert "RETURNS TO FULL POWER" in gateway.output
    assert "pv could NOT be left at its fallback (at most 5.00 kW): no connection" in gateway.output


@needs_mosquitto
async def test_a_charger_and_a_meter_on_plain_topics():
    """An independent client plays the charger and the meter, at a constant 230 V."""
    topics = {
        "p_kw": {"topic": "car/status", "key": "watts", "scale": 0.001},
        "limit_kw": {"topic": "car/amps", "scale": 0.69, "whole": True},
        "write_every_s": 0.5,
    }
    meter = {"p_kw": "meter/kw", "voltage_v": "meter/volts"}
    site = two_buses(
        MAINS,
        CHARGER | {"rated_kw": 22.08, "response_s": 0.2, "fallback_kw": 4.2, "mqtt": topics},
        line=LINE | {"max_a": 20, "mqtt": meter},
        control={"interval_s": 0.2},
    )
    limits_a = [32]

    async def play(client):
        while True:
            await client.publish("car/status", json.dumps({"watts": 690 * limits_a[-1]}))
            await client.publish("meter/kw", 0.69 * limits_a[-1])
            await client.publish("meter/volts", 230)
            await asyncio.sleep(0.05)

    async def obey(client):
        async for message in client.messages:
            limits_a.append(int(message.payload))

    async with (
        with_gateways(site, writes=True) as live,
        aiomqtt.Client("127.0.0.1", live.endpoint.port) as client,
    ):
        await client.subscribe("car/amps")
        tasks = [asyncio.create_task(each(client)) for each in (play, obey)]
        await eventually(lambda: limits_a[-1] in (17, 18), 60)  # 0.9 of the line's 20 A
        await logged(live, "charger has no revert timer")
        os.kill(live.children["gateway"].pid, signal.SIGTERM)
        del limits_a[:-1]
        await eventually(lambda: 6 in limits_a, 60)
        await eventually(lambda: limits_a[-1] in (17, 18), 60)
        for task in tasks:
            task.cancel()
    assert max(limits_a) <= 18  # not even while its successor took over
