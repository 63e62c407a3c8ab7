"""The committed compose file, wherever a Docker engine answers."""

import json
import os
import secrets
import shutil
import subprocess
import urllib.request
from pathlib import Path

import pytest

from benchmarks.brokers import free_port
from benchmarks.common import STEPPED_KW
from evengrid.live.operator import Operator
from evengrid_broker.client.endpoint import Endpoint
from tests.harness import eventually, settles_at

ROOT = Path(__file__).parents[3]


def answers(*command):
    return (
        bool(shutil.which(command[0]))
        and subprocess.run(command, capture_output=True, check=False).returncode == 0
    )


pytestmark = [
    pytest.mark.skipif(not answers("docker", "info"), reason="no Docker engine answers"),
    pytest.mark.timeout(900),
]


def output(*command, **options):
    return subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True, **options).stdout


async def test_it_comes_up_takes_a_load_step_and_converges():
    port = free_port()
    page_port = free_port()
    program = ["docker", "compose"] if answers("docker", "compose", "version") else ["docker-compose"]
    env = os.environ | {
        "EVENGRID_PORT": str(port),
        "EVENGRID_DASHBOARD_PORT": str(page_port),
        "COMPOSE_HTTP_TIMEOUT": "300",
    }
    project = f"evengrid-test-{secrets.token_hex(3)}"

    def compose(*words):
        return output(*program, "-p", project, *words, cwd=ROOT, env=env)

    def healthy():
        containers = json.loads(output("docker", "inspect", *compose("ps", "-q").split()))
        return [each["State"].get("Health", {}).get("Status") for each in containers].count("healthy") == 22

    try:
        compose("up", "--detach", "--build")
        await eventually(healthy, 120)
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
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        assert b"evengrid" in direct.open(f"http://127.0.0.1:{page_port}/").read()
        assert b"evengrid_worst_loading" in direct.open(f"http://127.0.0.1:{page_port}/metrics").read()
    finally:
        compose("down", "--volumes")
