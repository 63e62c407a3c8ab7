"""A request to stop is never lost, whatever else happens in the same turn of the event loop."""

import asyncio
import logging
import signal
import sys
from contextlib import suppress

import psutil

from benchmarks.brokers import open_mosquitto
from evengrid.cli.broker_options import run_until_signal
from evengrid.live import children
from evengrid.live.operator import Operator
from evengrid_broker.client.health import HealthFile
from evengrid_plant.shell import PlantShell
from tests.harness import eventually, example, needs_mosquitto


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
    await eventually(lambda: child.last_words == "deaf")
    pid = child.pid
    running.cancel()
    await asyncio.wait([running], timeout=10)
    assert running.cancelled()
    assert not psutil.pid_exists(pid)
