"""A dashboard process, a browser, and a grid with awkward names."""

import asyncio
import json
import os
import shutil
import signal
from contextlib import asynccontextmanager, suppress

import pytest
from msgspec.structs import replace
from playwright.async_api import async_playwright, expect

from evengrid.dashboard.access import access_for
from evengrid.dashboard.listening import listen, url_of
from evengrid.dashboard.recorded import RecordedRun
from evengrid.dashboard.server import serve
from evengrid_broker.client.endpoint import LOOPBACK
from evengrid_broker.client.process import HealthFile
from evengrid_broker.protocol.wire import Incoming, encode
from evengrid_grid.schema.building import build_grid
from tests.harness import EVENGRID, IN_CI, eventually, live_grid

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
# In CI a missing browser must fail, not skip.
needs_chromium = pytest.mark.skipif(not CHROMIUM and not IN_CI, reason="Chromium is not on PATH")
QUIET = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]
PATIENCE_MS = 60_000


def works(**changes):
    """Two islands in MW, joined by an open tie; a second tie would close a loop."""

    def supplier(p_kw):
        return {"p_kw": p_kw, "min_kw": 0, "max_kw": 2 * p_kw, "droop_kw_per_hz": 2 * p_kw}

    def line(one, other, capacity_kw, closed=True):
        return {"from": one, "to": other, "capacity_kw": capacity_kw, "coupling_kw": 1e5, "closed": closed}

    buses = [
        {"id": "__proto__", "supplier": supplier(3000)},
        {"id": "Küche 2", "load_kw": 4000},
        {"id": "constructor", "supplier": supplier(1000)},
        {"id": "0", "supplier": supplier(500)},
        {"id": "Pumpe", "load_kw": 500},
    ]
    lines = [
        line("__proto__", "Küche 2", 4000),
        line("Küche 2", "constructor", 4000),
        line("0", "Pumpe", 2000),
        line("Küche 2", "Pumpe", 1000, closed=False),
        line("__proto__", "constructor", 1000, closed=False),
    ]
    data = {"name": "Werk Süd", "buses": buses, "lines": lines, "control": {"law": "exact"}}
    return build_grid(data | changes)


@asynccontextmanager
async def dashboard(*words, **environment):
    """Yields the address that `evengrid dashboard` prints, and checks that it stops cleanly."""
    command = [*EVENGRID, "dashboard", *map(str, words), "--port", "0", "--log-json"]
    process = await asyncio.create_subprocess_exec(
        *command, stdout=asyncio.subprocess.PIPE, stderr=asyncio.subprocess.PIPE, env=os.environ | environment
    )
    try:
        first = await process.stdout.readline()
        assert first, await process.stderr.read()
        yield json.loads(first)["url"]
    finally:
        if process.returncode is None:
            process.terminate()
        _, errors = await process.communicate()
    assert (process.returncode, errors) == (0, b"")


def shown_recorded(run):
    return shown_source(RecordedRun(run))


@asynccontextmanager
async def shown_source(source):
    """The page of a live grid or a run, served by this process, which spares the start of another."""
    with listen(LOOPBACK, 0) as listener:
        access = access_for(LOOPBACK, None, False)
        server = asyncio.create_task(serve(source, listener, access, HealthFile(None)))
        try:
            async with page_at(url_of(listener)) as page:
                yield page
        finally:
            server.cancel()
            with suppress(asyncio.CancelledError):
                await server


@asynccontextmanager
async def shown_live(grid, **launch):
    """A running grid whose dashboard is listening."""
    async with live_grid(grid, dashboard=True, dashboard_port=0, **launch) as live:
        await eventually(lambda: any(line["event"] == "listening" for line in live.lines), 60)
        yield live


@asynccontextmanager
async def page_at(url, width=1366, height=768):
    """Fails if a script throws, or if the page asks anything of another server."""
    assert CHROMIUM, "Chromium is not on PATH"
    as_root = hasattr(os, "geteuid") and os.geteuid() == 0
    expect.set_options(timeout=PATIENCE_MS)
    async with async_playwright() as playwright:
        flags = QUIET + ["--no-sandbox"] * as_root
        browser = await playwright.chromium.launch(executable_path=CHROMIUM, args=flags)
        try:
            page = await browser.new_page(viewport={"width": width, "height": height})
            page.set_default_timeout(PATIENCE_MS)
            errors = []
            addresses = []
            page.on("pageerror", lambda error: errors.append(error))
            page.on("request", lambda request: addresses.append(request.url))
            await page.goto(url)
            yield page
        finally:
            await browser.close()
    assert not errors
    assert all(address.startswith(url) for address in addresses)


@asynccontextmanager
async def held_down(child):
    """Kill a child, and each successor before it can do anything."""

    async def keep_killing():
        while True:
            if child.pid:
                with suppress(ProcessLookupError):
                    os.kill(child.pid, signal.SIGKILL)
            await asyncio.sleep(0.01)

    task = asyncio.create_task(keep_killing())
    try:
        yield
    finally:
        task.cancel()


def report(live, plant, run=1):
    topics = live.operator.topics
    summary = replace(plant.summary(), run=run, phase="running")
    batch = [(topics.snapshot, plant.snapshot()), (topics.state, summary)]
    live.operator._on_messages([Incoming(topic, encode(message), False) for topic, message in batch])


def report_solved(live, plant):
    """Report twice, since a site's optimum is solved in a thread and shown with the next report."""
    for _ in range(2):
        report(live, plant)
        assert live.optima.wait(60)


def bus(page, name):
    return page.get_by_role("button", name=f"Bus {name}", exact=True)


def line_tag(page, grid, name):
    return page.locator(f'.tagged[data-line="{[line.name for line in grid.lines].index(name)}"]')


async def charted(page, chart):
    """The values of each trace of a chart, by name."""
    await page.locator(f"#{chart} .trace").first.wait_for(state="attached")
    return dict(await page.locator(f"#{chart}").evaluate("plot => plot.data.map(t => [t.name, t.y])"))
