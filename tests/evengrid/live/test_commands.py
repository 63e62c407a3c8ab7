"""`up`, `inject` and `watch` as a user runs them."""

import asyncio
import json
import os
import re
import resource
import shlex
import signal
import socket

import psutil
import pytest
from pytest import approx

from benchmarks.brokers import free_port
from evengrid.runs.recording import read_run
from tests.harness import background, evengrid, eventually, finished, needs_mosquitto

pytestmark = pytest.mark.slow

SMALL = ["stall", "--controller", "exact", "--no-dashboard"]


async def command(*words):
    return await asyncio.to_thread(evengrid, *words)


@needs_mosquitto
async def test_a_newcomer_s_first_minutes(tmp_path):
    (grid := tmp_path / "Küchen netz.yaml").write_text(
        "buses:\n"
        "  - {id: 01, supplier: {p_kw: 10, min_kw: 0, max_kw: 40, droop_kw_per_hz: 20}}\n"
        "  - {id: Küche 2, load_kw: 20}\n"
        "  - {id: NO, supplier: {p_kw: 10, min_kw: 0, max_kw: 40, droop_kw_per_hz: 20}}\n"
        "lines:\n"
        "  - {from: 01, to: Küche 2, capacity_kw: 15, coupling_kw: 400}\n"
        "  - {from: Küche 2, to: NO, capacity_kw: 25, coupling_kw: 400}\n",
        encoding="utf-8",
    )
    port = free_port()
    async with background("up", grid, "--port", port, "--no-dashboard", "--out", tmp_path / "run") as up:
        await eventually(lambda: "highest loading 0.500" in up.output and "Step a load" in up.output)
        pasted = shlex.split(re.search(r"Step a load: (.*)", up.output)[1])
        async with background(program=pasted) as publisher:
            assert await finished(publisher) == 0
        await eventually(lambda: "highest loading 0.600" in up.output)

        injected = await command("inject", "Küche 2", 28, "--port", port)
        assert (injected.returncode, injected.stdout) == (0, "Küche 2: load 24 -> 28 kW\n")
        async with background("watch", "--broker", f"mqtt://127.0.0.1:{port}", "--log-json") as watch:
            await eventually(lambda: "highest loading 0.700" in watch.output)
        assert json.loads(watch.output.splitlines()[-1])["state"]["worst_loading"] == approx(0.7, abs=0.01)

        refused = await command("inject", "Kuche 2", 1, "--port", port)
        assert refused.returncode == 2
        assert "did you mean 'Küche 2'?" in refused.stderr
    assert up.returncode == 0
    run = read_run(tmp_path / "run")
    assert (run.facts.mode, run.final.worst_loading) == ("live", approx(0.7, abs=0.01))
    assert "Küche 2: load 24 -> 28 kW" in [notice.text for notice in run.notices]
    repeated = json.loads(evengrid("simulate", tmp_path / "run", "--json").stdout)
    assert repeated["final"]["worst_loading"] == approx(0.7, abs=0.01)
    assert [(each["t_s"], each["text"]) for each in repeated["events"]] == [
        (approx(notice.t_s), notice.text) for notice in run.notices if notice.kind == "command"
    ]


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
async def test_a_signal_leaves_no_process_behind(number, tmp_path):
    if number == signal.SIGKILL and not psutil.LINUX:
        pytest.skip("only Linux ends a child with its parent")
    async with background("up", *SMALL, "--port", 0, env=os.environ | {"TMPDIR": str(tmp_path)}) as up:
        await eventually(lambda: "Step a load" in up.output)
        children = psutil.Process(up.pid).children(recursive=True)
        secrets = [json.loads(path.read_text())["password"] for path in tmp_path.glob("*/*/login.json")]
        shown = up.output + " ".join(word for child in children for word in child.cmdline())
        assert len(children) == 7
        assert not [secret for secret in secrets if secret in shown]
        children[-1].suspend()
        up.send_signal(number)
        status = await finished(up)

    def is_gone(child):
        try:
            return child.status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    await eventually(lambda: all(map(is_gone, children)))
    assert "Traceback" not in up.output
    assert number == signal.SIGKILL or (status, list(tmp_path.iterdir())) == (0, [])


def test_the_scenario_plays_and_the_duration_ends_it(tmp_path):
    (grid := tmp_path / "one.yaml").write_text(
        "buses: [{id: A, load_kw: 1, supplier: {p_kw: 1, min_kw: 0, max_kw: 4, droop_kw_per_hz: 2}}]\n"
        "scenario: {events: [{at_s: 0.5, bus: A, load_kw: 2}]}\n"
    )
    result = evengrid("up", grid, "--port", 0, "--duration", 1, "--no-dashboard", "--log-json")
    lines = [json.loads(row) for row in result.stdout.splitlines()]
    texts = [line["text"] for line in lines]
    assert result.returncode == 0
    assert texts.index("all agents are ready; the clock starts") < texts.index("A: load 1 -> 2 kW")
    assert [line["state"] for line in lines if "state" in line][-1]["frequency_hz"] == approx(49.5)


def test_a_taken_port_gets_a_clear_message(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        result = evengrid("up", *SMALL, "--port", port, "--out", tmp_path)
    assert (result.returncode, list(tmp_path.iterdir())) == (2, [])
    assert (
        result.stderr == f"evengrid: port {port} on 127.0.0.1 is already in use; choose another with --port\n"
    )


async def test_a_missing_broker_gets_a_clear_message():
    with socket.socket() as nobody:
        nobody.bind(("127.0.0.1", 0))
        url = f"mqtt://127.0.0.1:{nobody.getsockname()[1]}"
        calls = (["up", *SMALL], ["inject", "A", 1], ["watch"])
        for result in await asyncio.gather(*(command(*words, "--broker", url) for words in calls)):
            assert result.returncode == 2
            assert result.stderr.startswith(f"evengrid: cannot reach an MQTT broker at {url}")


async def test_the_duration_ends_a_run_whose_broker_is_frozen():
    async with background("up", *SMALL, "--port", 0, "--duration", 2, "--agents-per-process", 5) as up:
        await eventually(lambda: "Step a load" in up.output)
        min(psutil.Process(up.pid).children(), key=psutil.Process.create_time).suspend()
        assert await finished(up) == 0


def test_a_descriptor_limit_that_cannot_be_raised_gets_a_clear_message():
    result = evengrid(
        "up", *SMALL, "--port", 0, preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_NOFILE, (64, 64))
    )
    assert (result.returncode, "raise ulimit -n" in result.stderr) == (2, True)
