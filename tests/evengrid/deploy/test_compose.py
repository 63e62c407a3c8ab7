"""The committed compose file, and that of a site, wherever a Docker engine answers."""

import json
import os
import secrets
import shutil
import subprocess
import urllib.request
from contextlib import asynccontextmanager
from pathlib import Path
from unittest import mock

import pytest

from benchmarks.brokers import free_port
from benchmarks.common import STEPPED_KW
from evengrid.cli.main import main
from evengrid.live.operator import Operator
from evengrid.live.running_grids import Docker, grid_in
from evengrid_broker.client.endpoint import Endpoint
from evengrid_broker.server.access import bus_user
from tests.harness import eventually, settles_at

ROOT = Path(__file__).parents[3]


def answers(*command):
    return (
        bool(shutil.which(command[0]))
        and subprocess.run(command, capture_output=True, check=False).returncode == 0
    )


pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(not answers("docker", "info"), reason="no Docker engine answers"),
    pytest.mark.timeout(900),
]


def output(*command, **options):
    return subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True, **options).stdout


@asynccontextmanager
async def composed(folder, *, healthy_count):
    """The compose file in `folder`, up and healthy, on free ports."""
    page_port = free_port()
    program = ["docker", "compose"] if answers("docker", "compose", "version") else ["docker-compose"]
    env = os.environ | {
        "EVENGRID_PORT": "0",
        "EVENGRID_DASHBOARD_PORT": str(page_port),
        "COMPOSE_HTTP_TIMEOUT": "300",
    }
    project = f"evengrid-test-{secrets.token_hex(3)}"
    # As a user of its own, so that the developer's commands do not find it.
    env |= {"USER": project, "SUDO_USER": ""}

    def compose(*words):
        return output(*program, "-p", project, *words, cwd=folder, env=env)

    def healthy():
        containers = json.loads(output("docker", "inspect", *compose("ps", "-q").split()))
        states = [each["State"].get("Health", {}).get("Status") for each in containers]
        return states.count("healthy") == healthy_count

    try:
        compose("up", "--detach", "--build")
        await eventually(healthy, 120)
        port = int(compose("port", "broker", "1883").rpartition(":")[2])
        with mock.patch.dict(os.environ, env):
            (found,) = [each for each in Docker().grids() if project in each.origin]
        assert (found.url, found.is_starting) == (Endpoint(port=port).url, False)
        assert grid_in(found.container, found.grid_file).name == found.name
        yield compose, port, page_port
    finally:
        compose("down", "--volumes")


def page(port, path):
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    return direct.open(f"http://127.0.0.1:{port}{path}").read()


async def test_the_farm_runs_under_volt_var(tmp_path):
    assert main(["deploy", "farm", "--controller", "volt-var", "-o", str(tmp_path)]) == 0
    async with composed(tmp_path, healthy_count=10) as (compose, port, page_port):
        async with Operator(Endpoint(port=port), "farm").running(30) as operator:
            await operator.until(lambda: operator.state and operator.state.phase != "waiting", 120)
            for roof, available_kw in {"barn-roof": 70, "shed-roof": 36}.items():
                assert (await operator.command(["device", roof], {"available_kw": available_kw})).accepted
            await operator.until(lambda: operator.state.ac.out_of_band, 30)
            await operator.until(
                lambda: not operator.state.ac.out_of_band and operator.state.ac.curtailed_kw > 10, 30
            )
        await eventually(lambda: "shed-roof is curtailed" in compose("logs", bus_user("shed")))
        assert b"voltage_pu" in page(page_port, "/metrics")


async def test_it_comes_up_takes_a_load_step_and_converges():
    async with composed(ROOT, healthy_count=22) as (compose, port, page_port):
        async with Operator(Endpoint(port=port), "cigre-microgrid").running(30) as operator:
            await operator.until(lambda: operator.state and operator.state.phase == "running", 120)
            await settles_at(operator, 0.657895)
            for bus, load_kw in STEPPED_KW.items():
                topic = f"evengrid/cigre-microgrid/cmd/load/{bus}"
                output("mosquitto_pub", "-h", "127.0.0.1", "-p", str(port), "-t", topic, "-m", str(load_kw))
            await settles_at(operator, 0.828947)
        assert "saturated at its maximum" in compose("logs", "bus-r16")
        assert compose("exec", "-T", "bus-r16", "ls", "/run/evengrid").split() == [
            "agent.json",
            "ca.pem",
            "login.json",
        ]
        # The anonymous listener must be out of an agent's reach.
        probe = "import socket; print(socket.socket().connect_ex(('broker', 1883)))"
        assert int(compose("exec", "-T", "bus-r16", "python", "-c", probe)) != 0
        assert b"evengrid" in page(page_port, "/")
        assert b"evengrid_worst_loading" in page(page_port, "/metrics")
