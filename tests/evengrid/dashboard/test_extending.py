"""A new measure and a new kind of device reach the page with no change to it."""

import asyncio
import json

import pytest
from playwright.async_api import expect
from pytest import approx

import evengrid
from evengrid.dashboard import live as live_module
from evengrid.dashboard.live import LiveGrid
from evengrid.dashboard.metrics import GridMetrics
from evengrid.dashboard.recorded import RecordedRun
from evengrid_broker.client.endpoint import Endpoint
from evengrid_broker.protocol.wire import Incoming
from evengrid_grid.devices.registry import registered
from evengrid_grid.measures import MEASURES, Measure
from evengrid_plant.commands import obey
from evengrid_plant.core import Plant
from tests.evengrid.dashboard.sites import farm
from tests.evengrid.dashboard.support import (
    bus,
    needs_chromium,
    report,
    shown_recorded,
    shown_source,
    works,
)
from tests.evengrid.dashboard.test_site_browser import device, set_field
from tests.test_new_kind import SITE, WindTurbine

pytestmark = pytest.mark.slow


@pytest.fixture
def demand():
    measure = Measure(
        key="demand_mw",
        label="Demand",
        unit="MW",
        description="The sum of the buses' loads.",
        value_of=lambda found: sum(found.state.loads_kw) / 1000,
        digits=3,
    )
    MEASURES.append(measure)
    yield
    MEASURES.remove(measure)


@pytest.fixture
def hill(tmp_path):
    path = tmp_path / "hill.yaml"
    path.write_text(SITE, encoding="utf-8")
    with registered(WindTurbine):
        yield evengrid.read_grid(path)


@pytest.fixture
def brokerless(monkeypatch):
    """Makes the live dashboard of a grid, wired straight to a plant in this process."""
    monkeypatch.setattr(live_module, "STALE_S", float("inf"))

    def make(grid):
        plant = Plant(grid, play=False)
        plant.start()
        live = LiveGrid(grid, Endpoint("127.0.0.1", 0))

        async def command(levels, fields):
            topic = "/".join(["evengrid", grid.name, "cmd", *levels])
            reply = obey(plant, Incoming(topic, json.dumps(fields).encode(), False))
            report(live, plant)
            return reply

        monkeypatch.setattr(live.operator, "command", command)
        monkeypatch.setattr(live.operator.link, "run", asyncio.Event().wait)
        live.operator.link.connected.set()
        report(live, plant)
        return live

    return make


@pytest.mark.parametrize(("make_grid", "demand_mw"), [(works, 4.5), (farm, 0.013)])
def test_a_new_measure_is_in_the_json_and_the_metrics(demand, brokerless, make_grid, demand_mw):
    live = brokerless(grid := make_grid())
    assert live.news(0, 0, 0, None)["measures"]["demand_mw"] == approx(demand_mw)
    families = {family.name: family for family in GridMetrics(live).collect()}
    assert families["evengrid_demand_mw"].samples[0].value == approx(demand_mw)
    recorded = RecordedRun(evengrid.simulate(grid, duration_s=0.02))
    assert recorded.frame(0)["measures"]["demand_mw"] == approx(demand_mw)


@needs_chromium
@pytest.mark.parametrize(
    ("make_grid", "text", "losses"), [(works, "Demand4.500 MW", 0), (farm, "Demand0.013 MW", 1)]
)
async def test_a_new_measure_gets_a_tile(demand, make_grid, text, losses):
    async with shown_recorded(evengrid.simulate(make_grid(), duration_s=0.02)) as page:
        tiles = page.locator(".tile:visible")
        await expect(tiles.filter(has_text="Demand")).to_have_text(text)
        await expect(tiles.filter(has_text="Losses")).to_have_count(losses)


@needs_chromium
async def test_a_new_kind_is_drawn_listed_and_controlled(hill, brokerless):
    async with shown_source(brokerless(hill)) as page:
        panel = page.locator("#inspector")
        await expect(page.locator(".device.pv-role[data-device]")).to_have_count(2)
        await expect(device(page, "mill").locator(".power")).to_have_text("▴ 90 kW")
        await expect(page.locator("#key")).to_contain_text("mainstidal")
        await bus(page, "B").press("Enter")
        await expect(panel).to_contain_text("mill tidal▴ 90 kW")
        await panel.get_by_role("button", name="mill").click()
        await expect(panel).to_contain_text("Tidal at B.")
        await set_field(page, "Sun, kW", 20)
        await expect(device(page, "mill").locator(".power")).to_have_text("▴ 18 kW")


@needs_chromium
async def test_a_quantity_that_the_page_does_not_know_gets_a_field(brokerless, monkeypatch):
    live = brokerless(farm())
    described = live.description()
    described["devices"][0]["quantities"] = ["cut_in_kw"]
    monkeypatch.setattr(live, "description", lambda: described)
    async with shown_source(live) as page:
        await device(page, "mains").press("Enter")
        await expect(page.locator("#inspector label")).to_have_text(["Cut in, kW"])
        async with page.expect_request("**/api/cmd/device/mains") as request:
            await set_field(page, "Cut in, kW", 3)
        assert (await request.value).post_data_json == {"cut_in_kw": 3}
