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
from evengrid.dashboard.live import LiveGrid
from evengrid.dashboard.optima import Optima
from evengrid.dashboard.recorded import RecordedRun
from evengrid.dashboard.server import serve
from evengrid.runs.recording import read_run, write_run
from evengrid.simulation.simulating import new_run, simulate_run
from evengrid_broker.client.endpoint import LOOPBACK, Endpoint
from evengrid_broker.client.process import HealthFile
from evengrid_broker.protocol.wire import Incoming, encode
from evengrid_grid.errors import EvengridError
from evengrid_grid.schema.building import build_grid
from evengrid_plant.commands import obey
from evengrid_plant.core import Plant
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
in_browser = [
    pytest.mark.slow,
    needs_chromium,
    pytest.mark.asyncio(loop_scope="module"),
    pytest.mark.usefixtures("shared_browser"),
]
"""The marks of a module whose tests all use the page, and share one browser."""
_browsers = []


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


def shown_recorded(run, **options):
    return shown_source(RecordedRun(run), **options)


@asynccontextmanager
async def shown_source(source, **options):
    """The page of a live grid or a run, served by this process, which spares the start of another."""
    with listen(LOOPBACK, 0) as listener:
        access = access_for(LOOPBACK, None, False)
        server = asyncio.create_task(serve(source, listener, access, HealthFile(None)))
        try:
            async with page_at(url_of(listener), **options) as page:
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
async def chromium():
    """The browser that is open, or else a new one."""
    if _browsers:
        yield _browsers[0]
        return
    assert CHROMIUM, "Chromium is not on PATH"
    as_root = hasattr(os, "geteuid") and os.geteuid() == 0
    expect.set_options(timeout=PATIENCE_MS)
    async with async_playwright() as playwright:
        flags = QUIET + ["--no-sandbox"] * as_root
        _browsers.append(await playwright.chromium.launch(executable_path=CHROMIUM, args=flags))
        try:
            yield _browsers[0]
        finally:
            await _browsers.pop().close()


@asynccontextmanager
async def page_at(url, width=1366, height=768, *, charts=True):
    """Fails if a script throws, or if the page asks anything of another server. Charts cost most CPU."""
    async with chromium() as browser:
        page = await browser.new_page(viewport={"width": width, "height": height})
        try:
            page.set_default_timeout(PATIENCE_MS)
            errors = []
            addresses = []
            page.on("pageerror", lambda error: errors.append(error))
            page.on("request", lambda request: addresses.append(request.url))
            if not charts:
                await page.route("**/plotly.min.js", lambda route: route.abort())
            await page.goto(url)
            yield page
        finally:
            await page.close()
    assert not errors
    assert all(address.startswith(url) for address in addresses)


class WiredGrid(LiveGrid):
    """A live dashboard that is wired straight to a plant in this process, whose time moves only when told."""

    def __init__(self, grid, *, play=False):
        super().__init__(grid, Endpoint("127.0.0.1", 0))
        self.run = 0
        self.offline = []
        self.is_silent = False
        self.loses_replies = False
        self.operator.command = self._command
        self.operator.link.run = asyncio.Event().wait
        self.operator.link.connected.set()
        self.restart(play=play)

    def age_s(self, topic):
        return 60.0 if self.is_silent else 0.0

    def restart(self, *, play):
        self.run += 1
        self.plant = Plant(self.grid, play=play)
        self.plant.start()
        self.advance(0)

    def advance(self, span_s):
        self.plant.advance(self.plant.now_s + span_s)
        for notice in self.plant.notices:
            self.hear(notice)
        self.plant.notices.clear()
        report(self, self.plant, self.run, agents_offline=self.offline)

    def solve(self):
        """Find the optimum now, however soon after the last."""
        self.optima = Optima(self.network)
        report_solved(self, self.plant)

    def obey(self, *levels, **fields):
        """Carry out a command of any operator."""
        topic = self.operator.topics.command(*levels)
        reply = obey(self.plant, Incoming(topic, json.dumps(fields).encode(), False))
        self.advance(0.001)
        return reply

    async def _command(self, levels, fields):
        reply = self.obey(*levels, **fields)
        if self.loses_replies:
            raise EvengridError("no plant answered within 5 s")
        return reply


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


def report(live, plant, run=1, **changes):
    topics = live.operator.topics
    summary = replace(plant.summary(), run=run, phase="running", **changes)
    batch = [(topics.snapshot, plant.snapshot()), (topics.state, summary)]
    live.operator._on_messages([Incoming(topic, encode(message), False) for topic, message in batch])


def report_solved(live, plant):
    """Report twice, since a site's optimum is solved in a thread and shown with the next report."""
    for _ in range(2):
        report(live, plant)
        assert live.optima.wait(60)


def bus(page, name):
    return page.get_by_role("button", name=f"Bus {name}", exact=True)


def device(page, name):
    return page.get_by_role("button", name=f"Device {name}", exact=True)


async def verdict_is(page, tone, text):
    await expect(page.locator(f'#verdict[data-tone="{tone}"]')).to_contain_text(text)


async def set_field(page, label, value):
    await page.get_by_label(label).fill(str(value))
    await page.get_by_label(label).press("Enter")


async def find(page, name):
    """Select a part by its name, once the page has a state to show of it."""
    await page.locator("#verdict[data-tone]").wait_for()
    await set_field(page, "Find a bus", name)


@asynccontextmanager
async def played_back(site, folder, duration_s, **options):
    write_run(simulate_run(new_run(site, duration_s=duration_s)), folder)
    async with shown_recorded(read_run(folder), **options) as page:
        await page.locator("#verdict[data-tone]").wait_for()
        yield page


async def seek(page, t_s):
    await page.evaluate(f"location.hash = 't={t_s}'")
    await expect(page.locator("#clock")).to_contain_text(f"t = {t_s:.2f} s")


def line_tag(page, grid, name):
    return page.locator(f'.tagged[data-line="{[line.name for line in grid.lines].index(name)}"]')


async def charted(page, chart):
    """The values of each trace of a chart, by name."""
    await page.locator(f"#{chart} .trace").first.wait_for(state="attached")
    return dict(await page.locator(f"#{chart}").evaluate("plot => plot.data.map(t => [t.name, t.y])"))
