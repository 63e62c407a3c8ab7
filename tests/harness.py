"""Helpers for tests that run real processes."""

import asyncio
import os
import signal
import subprocess
import sys
from contextlib import asynccontextmanager, suppress

import pytest

from evengrid.configuring.settings import with_settings
from evengrid.live.microgrid import Launch, Microgrid
from evengrid_broker.server.mosquitto import find_mosquitto
from evengrid_grid.files.grid_file import grid_data
from evengrid_grid.schema.building import build_grid
from evengrid_grid.schema.scenario import Event
from evengrid_importers.sources import read_grid

EVENGRID = [sys.executable, "-P", "-m", "evengrid"]
IN_CI = bool(os.environ.get("CI"))

# In CI a missing Mosquitto must fail, not skip.
needs_mosquitto = pytest.mark.skipif(not find_mosquitto() and not IN_CI, reason="Mosquitto is not installed")


def example(name="cigre-microgrid", **settings):
    return with_settings(read_grid(name), **settings)


def supplier(p_kw, **more):
    return {"p_kw": p_kw, "min_kw": 0, "max_kw": 2 * p_kw, "droop_kw_per_hz": 2 * p_kw} | more


def with_loads(grid, loads_kw):
    data = grid_data(grid)
    for bus in data["buses"]:
        bus["load_kw"] = loads_kw.get(bus["id"], bus.get("load_kw", 0))
    return build_grid(data)


def hopeless_spurs(count):
    """Spurs that stay overloaded with their PV at its maximum, and one line, S-0, that can be relieved."""
    loads_kw = [15 + number / 10 for number in range(count)]
    total_kw = sum(loads_kw)
    buses = [
        {"id": "S", "supplier": supplier(total_kw)},
        {"id": "T", "supplier": supplier(1, max_kw=total_kw)},
    ]
    ratings = [("S", "0", 0.7 * total_kw), (f"{count - 1}", "T", total_kw)]
    for number in range(count):
        buses += [
            {"id": f"{number}"},
            {"id": f"F{number}", "load_kw": loads_kw[number], "supplier": supplier(1)},
        ]
        ratings.append((f"{number}", f"F{number}", 10))
        if number:
            ratings.append((f"{number - 1}", f"{number}", total_kw))
    lines = [{"from": a, "to": b, "capacity_kw": kw, "coupling_kw": 1e5} for a, b, kw in ratings]
    return build_grid({"buses": buses, "lines": lines, "control": {"law": "exact"}})


def change(world, **fields):
    """Do to a simulated grid, now, what an event with these fields would."""
    world.disturbed().perform(Event(at_s=0, **fields))


def state_at(world, t_s):
    world.run_until(t_s)
    return world.plant.summary()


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


@asynccontextmanager
async def background(*words, program=EVENGRID, **options):
    """A command that runs beside the block. What it prints collects in `.output`."""
    process = await asyncio.create_subprocess_exec(
        *program, *map(str, words), stdout=subprocess.PIPE, stderr=subprocess.STDOUT, **options
    )
    process.output = ""

    async def collect():
        async for row in process.stdout:
            process.output += row.decode()

    process.collector = asyncio.create_task(collect())
    try:
        yield process
    except BaseException:
        print(process.output[-6000:])
        raise
    finally:
        if process.returncode is None:
            with suppress(ProcessLookupError):
                os.kill(process.pid, signal.SIGTERM)
        await finished(process)


async def finished(process):
    """The exit status, once all the output is in."""
    async with asyncio.timeout(60):
        await asyncio.shield(process.collector)
    return await process.wait()


async def eventually(condition, timeout_s=30):
    """Wait for something that no message announces."""
    async with asyncio.timeout(timeout_s):
        while not condition():
            await asyncio.sleep(0.02)
