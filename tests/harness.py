"""Helpers for tests that run real processes."""

import asyncio
import os
import subprocess
import sys
from contextlib import asynccontextmanager

import pytest

from evengrid.configs import with_settings
from evengrid.live.microgrid import Launch, Microgrid
from evengrid_broker.mosquitto import find_mosquitto
from evengrid_grid.reading import read_grid

EVENGRID = [sys.executable, "-P", "-m", "evengrid"]
IN_CI = bool(os.environ.get("CI"))

# In CI a missing Mosquitto must fail, not skip.
needs_mosquitto = pytest.mark.skipif(not find_mosquitto() and not IN_CI, reason="Mosquitto is not installed")


def example(name="cigre-microgrid", **settings):
    return with_settings(read_grid(name), **settings)


def evengrid(*words, **options):
    """Run a command to its end, as a user would."""
    command = [*EVENGRID, *map(str, words)]
    return subprocess.run(command, capture_output=True, text=True, timeout=120, check=False, **options)


@asynccontextmanager
async def live_grid(grid, **launch):
    """A running microgrid on free ports. Its log lines collect in `.lines`."""
    lines = []
    live = Microgrid(grid, Launch(**{"port": 0, "play_scenario": False} | launch), lines.append)
    live.lines = lines
    try:
        async with live.running():
            yield live
    except BaseException:
        print(*(f"{line['time']} {line['source']}: {line['text']}" for line in lines[-80:]), sep="\n")
        print(live.operator.state)
        raise


async def settles_at(operator, loading, within=0.01, hold_s=1.0, timeout_s=40):
    """Wait until the worst loading has stayed near `loading` for `hold_s` of the plant's time."""
    since_s = None

    def held():
        nonlocal since_s
        state = operator.state
        if not state or state.worst_loading is None or abs(state.worst_loading - loading) > within * loading:
            since_s = None
            return False
        since_s = state.t_s if since_s is None else min(since_s, state.t_s)
        return state.t_s - since_s >= hold_s

    await operator.until(held, timeout_s)


async def eventually(condition, timeout_s=30):
    """Wait for something that no message announces."""
    async with asyncio.timeout(timeout_s):
        while not condition():
            await asyncio.sleep(0.02)
