"""A request to stop is never lost, whatever else happens in the same turn of the event loop."""

import asyncio
import logging
import os
import signal
import sys
import threading
from contextlib import suppress

import psutil
import pytest

from benchmarks.brokers import open_mosquitto
from evengrid.cli.live_options import run_until_signal
from evengrid.live import children
from evengrid.live.children import start_with_parent_death_signal
from evengrid.live.operator import Operator
from evengrid.live.session import run_in_thread
from evengrid_broker.client.process import HealthFile
from evengrid_plant.shell import PlantShell
from tests.harness import background, eventually, example, finished, needs_mosquitto


@pytest.mark.slow
@needs_mosquitto
async def test_the_plant_stops_just_as_a_command_wakes_it(caplog):
    grid = example("stall", law="none")
    caplog.set_level(logging.INFO, "evengrid.plant")
    with open_mosquitto() as endpoint:
        shell = PlantShell(grid, endpoint, play=False, wait_s=0, health=HealthFile(None))
        plant = asyncio.create_task(shell.run())

        def stop_at_the_command(record):
            if getattr(record, "event", None) == "command":
                plant.get_loop().call_soon(plant.cancel)
            return True

        caplog.handler.addFilter(stop_at_the_command)
        try:
            async with Operator(endpoint, grid.name).running() as operator:
                # By then it is at rest, and sleeps until its next report.
                await operator.until(lambda: operator.state and operator.state.t_s > 0.2, 30)
                assert (await operator.command(["load", "E"], {"load_kw": 40})).accepted
            await asyncio.wait([plant], timeout=10)
            assert plant.cancelled()
        finally:
            caplog.handler.removeFilter(stop_at_the_command)
            plant.cancel()
            await asyncio.wait([plant])


def test_a_signal_stops_work_whose_timeout_is_just_expiring():
    async def work():
        with suppress(TimeoutError):
            async with asyncio.timeout(0):
                signal.raise_signal(signal.SIGTERM)
                try:
                    await asyncio.Future()
                finally:
                    await asyncio.sleep(0.05)  # the signal is handled while the timeout unwinds
        went_on.append(True)

    went_on = []
    assert run_until_signal(work()) == 0
    assert not went_on


def test_a_second_signal_does_not_disturb_the_clean_up():
    async def work():
        try:
            signal.raise_signal(signal.SIGTERM)
            await asyncio.Future()
        finally:
            signal.raise_signal(signal.SIGINT)
            await asyncio.sleep(0.05)
            cleaned.append(True)

    cleaned = []
    assert run_until_signal(work()) == 0
    assert cleaned


async def test_a_child_that_ignores_sigterm_is_killed(monkeypatch):
    monkeypatch.setattr(children, "GRACE_S", 0.1)
    script = "import signal as s; s.signal(s.SIGTERM, s.SIG_IGN); print('deaf', flush=True); s.pause()"
    child = children.Child("stubborn", [sys.executable, "-c", script], lambda line: None)
    running = asyncio.create_task(child.keep_running(give_up=lambda: False))
    await eventually(lambda: child.last_output == "deaf")
    pid = child.pid
    running.cancel()
    await asyncio.wait([running], timeout=10)
    assert running.cancelled()
    assert not psutil.pid_exists(pid)


@pytest.fixture
def interruptible():
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


def test_ctrl_c_that_reaches_another_thread_stops_the_work_and_more_of_it_waits(interruptible):
    async def work():
        try:
            await asyncio.sleep(0.05)
            signal.pthread_kill(threading.get_ident(), signal.SIGINT)
            await asyncio.sleep(30)
            ends.append("went on")
        finally:
            os.kill(os.getpid(), signal.SIGINT)
            await asyncio.sleep(0.2)
            ends.append("cleaned")

    ends = []
    with pytest.raises(KeyboardInterrupt):
        run_in_thread(work)
    assert ends == ["cleaned"]


@pytest.mark.parametrize("turns", range(1, 8))
async def test_a_start_that_is_cancelled_at_any_turn_leaves_no_process(turns, caplog):
    before = psutil.Process().children()
    child = children.Child("early", ["sleep", "60"], lambda line: None)
    running = asyncio.create_task(child.keep_running(give_up=lambda: False))
    for _ in range(turns):
        await asyncio.sleep(0)
    running.cancel()
    await asyncio.wait([running], timeout=10)
    assert (running.cancelled(), psutil.Process().children(), caplog.text) == (True, before, "")


async def test_no_code_of_the_caller_runs_in_a_child():
    forks = []
    os.register_at_fork(before=lambda: forks.append(True))
    child = children.Child("brief", ["sh", "-c", "echo over; exit 2"], lambda line: None)
    await child.keep_running(give_up=lambda: True)
    assert (child.last_output, forks) == ("over", [])


@pytest.mark.skipif(not psutil.LINUX, reason="elsewhere the start itself fails")
async def test_a_program_that_cannot_run_says_why(tmp_path):
    process = await start_with_parent_death_signal(
        [str(tmp_path / "gone")], env={}, signal_number=signal.SIGKILL
    )
    output, _ = await process.communicate()
    assert (process.returncode, output.decode()) == (2, f"{tmp_path}/gone: No such file or directory\n")


@pytest.mark.slow
async def test_ctrl_c_to_the_group_while_the_children_import_leaves_nothing(tmp_path, record_folder):
    env = os.environ | {"TMPDIR": str(tmp_path)}
    words = ["up", "stall", "--port", 0, "--dashboard-port", 0]
    async with background(*words, env=env, start_new_session=True) as up:
        await eventually(lambda: len(psutil.Process(up.pid).children()) > 2)
        started = psutil.Process(up.pid).children()
        os.killpg(up.pid, signal.SIGINT)
        assert await finished(up) == 0
    assert all(" up     " in row and " ! " not in row for row in up.output.splitlines()), up.output
    assert not any(child.is_running() for child in started)
    assert [*tmp_path.iterdir(), *record_folder.iterdir()] == []
