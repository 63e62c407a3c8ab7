"""Three hosts in network namespaces of the test's own, over TLS, through a partition and its healing."""

import json
import os
import secrets
import shutil
import subprocess
import sys
from contextlib import AsyncExitStack
from pathlib import Path

import pytest

from tests.harness import EVENGRID, background, evengrid, eventually, finished, needs_mosquitto

pytestmark = needs_mosquitto
ADDRESSES = ["10.77.0.1", "10.77.0.2", "10.77.0.3"]


def ip(words):
    subprocess.run(["ip", *words.split()], check=True, capture_output=True)


@pytest.fixture
def hosts():
    """The first host holds the bridge. None has a link to anything else."""
    names = [f"evengrid-{secrets.token_hex(3)}-{number}" for number in range(3)]
    made = []
    try:
        try:
            for name in names:
                ip(f"netns add {name}")
                made.append(name)
        except (OSError, subprocess.CalledProcessError):
            pytest.skip("network namespaces need root and iproute2")
        ip(f"-n {names[0]} link add net type bridge")
        for number in (1, 2):
            ip(f"-n {names[0]} link add port{number} type veth peer name net netns {names[number]}")
            ip(f"-n {names[0]} link set port{number} master net up")
        for name, address in zip(names, ADDRESSES, strict=True):
            ip(f"-n {name} address add {address}/24 dev net")
            ip(f"-n {name} link set net up")
            ip(f"-n {name} link set lo up")
        yield names
    finally:
        for name in made:
            ip(f"netns delete {name}")


@pytest.mark.slow
async def test_a_partition_and_its_healing(hosts, tmp_path):
    flags = ["--controller", "exact", "--hosts", ",".join(ADDRESSES), "--agents-per-process", 2]
    assert evengrid("deploy", "stall", "-o", tmp_path / "out", *flags).returncode == 0
    operator = tmp_path / "out" / "operator"
    sign_in = [
        "--broker",
        f"mqtts://{ADDRESSES[0]}",
        "--login",
        operator / "login.json",
        "--ca-file",
        operator / "ca.pem",
    ]
    env = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}

    def on(host, *words):
        return background(*words, program=["ip", "netns", "exec", hosts[host]], env=env)

    def state():
        lines = (json.loads(row) for row in watch.output.splitlines() if row.startswith("{"))
        return [{}, *(line["state"] for line in lines if "state" in line)][-1]

    def is_at(loading):
        return abs((state().get("worst_loading") or 0) - loading) < 1e-3

    async with AsyncExitStack() as stack:
        parts = []
        for host, address in enumerate(ADDRESSES):
            # Each bundle is copied away, to show that it needs nothing from the others.
            bundle = shutil.copytree(tmp_path / "out" / "hosts" / address, tmp_path / address)
            parts.append(await stack.enter_async_context(on(host, bundle / "run.sh")))
        await eventually(lambda: "all agents are ready" in parts[0].output, 60)
        watch = await stack.enter_async_context(on(0, *EVENGRID, "watch", "--log-json", *sign_in))
        await eventually(lambda: is_at(0.45))

        ip(f"-n {hosts[0]} link set port1 down")
        await eventually(lambda: "has gone silent" in parts[0].output + parts[2].output)
        await eventually(lambda: "holding still" in parts[1].output and state()["agents_offline"])
        assert is_at(0.45)
        async with on(2, *EVENGRID, "inject", "E", 48, *sign_in) as inject:
            assert await finished(inject) == 0

        ip(f"-n {hosts[0]} link set port1 up")
        await eventually(lambda: is_at((48 - 36) / 20) and not state()["agents_offline"], 60)
