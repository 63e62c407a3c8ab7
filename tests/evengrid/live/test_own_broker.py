"""An installed Mosquitto that does not start, played by stand-ins, and the embedded broker in its place."""

import os
import signal

import aiomqtt
import pytest

import evengrid
from benchmarks.brokers import free_port
from evengrid.configuring.gateway_configs import NO_GATEWAYS, Gateways
from evengrid.deploy.folders import write_inputs
from evengrid.live import own_broker
from evengrid_broker.client.endpoint import Endpoint
from evengrid_grid.errors import EvengridError
from tests.harness import eventually, example, live_grid, needs_mosquitto, settles_at

CONFINED = 'echo "1700000000: Error: Unable to open config file $2." >&2; exit 3'
WRITING = Gateways([], writes=True)


@pytest.fixture
def install(tmp_path, monkeypatch):
    def stand_in(script, *, version="2.0.18", shell="/bin/sh"):
        program = tmp_path / "sbin" / "mosquitto"
        program.parent.mkdir()
        usage = f'[ "$1" != -h ] || {{ echo mosquitto version {version}; exit 3; }}'
        program.write_text(f"#!{shell}\n{usage}\n{script}\n")
        program.chmod(0o755)
        monkeypatch.setenv("PATH", str(program.parent), prepend=os.pathsep)
        return program

    return stand_in


async def choose(folder, *, embedded=False, gateways=NO_GATEWAYS):
    """The broker's title, and the warnings."""
    grid = example("stall")
    write_inputs(grid, folder.joinpath)
    lines = []
    chosen = await own_broker.choose_broker(
        grid,
        endpoint=Endpoint(port=free_port()),
        folder=folder,
        embedded=embedded,
        gateways=gateways,
        on_log=lines.append,
    )
    return chosen.title, [line["text"] for line in lines if line["level"] == "warning"]


@pytest.mark.parametrize(
    ("script", "options", "why"),
    [
        (CONFINED, {}, "mosquitto.conf. It may be confined: Ubuntu's AppArmor"),
        (
            "echo 'Error: Unknown variable.'; echo 'Error found at x:1.'; exit 3",
            {},
            ": Unknown variable. The",
        ),
        ("echo 'error while loading shared libraries'; exit 127", {}, "error while loading shared libraries"),
        ("echo 'Warning: first'; echo 'Not allowed here'; exit 1", {}, ": Not allowed here. The"),
        ("exit 0", {}, "it ended with status 0"),
        ("kill -9 $$", {}, "it was killed by signal 9"),
        ("", {"shell": "/no/such/shell"}, "No such file or directory"),
        ("", {"version": "1.6.9"}, "it is version 1.6, and 2.0 is needed"),
    ],
)
async def test_the_warning_says_why_and_what_is_lost(install, tmp_path, script, options, why):
    program = install(script, **options)
    title, (warning,) = await choose(tmp_path)
    assert title.startswith("the embedded broker")
    assert warning.startswith(f"{program} does not start: ")
    assert why in warning
    assert warning.endswith("enforces no access rules")


async def test_one_that_never_answers_is_stopped_and_replaced(install, tmp_path, monkeypatch):
    monkeypatch.setattr(own_broker, "ANSWER_WITHIN_S", 0.1)
    install("exec sleep 100")
    title, (warning,) = await choose(tmp_path)
    assert title.startswith("the embedded broker")
    assert "cannot reach an MQTT broker" in warning


@needs_mosquitto
async def test_one_that_starts_is_used_without_a_word(tmp_path):
    assert await choose(tmp_path, gateways=WRITING) == ("Mosquitto", [])


async def test_real_devices_lose_their_access_rules_only_by_the_user_s_choice(install, tmp_path):
    install(CONFINED)
    with pytest.raises(
        EvengridError, match=r"Unable to open config.*could set the devices.*--embedded-broker"
    ):
        await choose(tmp_path, gateways=WRITING)
    _, (warning,) = await choose(tmp_path, gateways=WRITING, embedded=True)
    assert "any program on this machine could set the devices" in warning


@pytest.mark.slow
async def test_the_grid_runs_on_the_embedded_broker_and_through_its_restart(install):
    install(CONFINED)
    async with live_grid(example("stall", law="exact"), agents_per_process=5) as live:
        await settles_at(live.operator, 0.45, hold_s=0.2)
        assert [line["event"] for line in live.lines[:2]] == ["no_access_rules", "starting"]
        os.kill(live.children["broker"].pid, signal.SIGKILL)
        await eventually(lambda: not live.operator.link.connected.is_set())
        live.operator.state = None
        await live.operator.until(lambda: live.operator.state, 30)
        async with aiomqtt.Client(live.endpoint.host, live.endpoint.port) as client:
            await client.publish("evengrid/stall/cmd/load/E", 48, qos=1)
        await settles_at(live.operator, (48 - 36) / 20, hold_s=0.2)


@pytest.mark.slow
def test_the_python_api_warns(install):
    install(CONFINED)
    with pytest.warns(RuntimeWarning, match="does not start: Unable to open config.*no access rules"):
        run = evengrid.run_live("stall", "exact", duration_s=0.2)
    assert run.facts.complete
