"""A new measure and a new kind of device reach the page with no change to it."""

import re

import pytest
from playwright.async_api import expect
from pytest import approx

import evengrid
from evengrid.dashboard.command_fields import field_of
from evengrid.dashboard.metrics import GridMetrics
from evengrid.dashboard.recorded import RecordedRun
from evengrid_grid.devices.registry import registered
from evengrid_grid.measures import MEASURES, Measure
from tests.evengrid.dashboard.sites import farm
from tests.evengrid.dashboard.support import (
    WiredGrid,
    bus,
    device,
    in_browser,
    set_field,
    shown_recorded,
    shown_source,
    works,
)
from tests.test_new_kind import SITE, WindTurbine

pytestmark = in_browser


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


@pytest.mark.parametrize(("make_grid", "demand_mw"), [(works, 4.5), (farm, 0.013)])
async def test_a_new_measure_is_in_the_json_and_the_metrics(demand, make_grid, demand_mw):
    live = WiredGrid(grid := make_grid())
    assert live.news(0, 0, 0, None)["measures"]["demand_mw"] == approx(demand_mw)
    families = {family.name: family for family in GridMetrics(live).collect()}
    assert families["evengrid_demand_mw"].samples[0].value == approx(demand_mw)
    recorded = RecordedRun(evengrid.simulate(grid, duration_s=0.02))
    assert recorded.frame(0)["measures"]["demand_mw"] == approx(demand_mw)


@pytest.mark.parametrize(
    ("make_grid", "text", "losses"), [(works, "Demand4.500 MW", 0), (farm, "Demand0.013 MW", 1)]
)
async def test_a_new_measure_gets_a_tile(demand, make_grid, text, losses):
    async with shown_recorded(evengrid.simulate(make_grid(), duration_s=0.02), charts=False) as page:
        tiles = page.locator(".tile:visible")
        await expect(tiles.filter(has_text="Demand")).to_have_text(text)
        await expect(tiles.filter(has_text="Losses")).to_have_count(losses)


async def test_a_new_kind_is_drawn_listed_and_controlled(hill):
    async with shown_source(WiredGrid(hill), charts=False) as page:
        panel = page.locator("#inspector")
        await expect(page.locator(".device.pv-role[data-device]")).to_have_count(2)
        await expect(device(page, "mill").locator(".power")).to_have_text("▴ 90 kW")
        await expect(page.locator("#key")).to_contain_text("mainstidal")
        await bus(page, "B").press("Enter")
        await expect(panel).to_contain_text("mill tidal▴ 90 kW")
        await panel.get_by_role("button", name="mill").click()
        await expect(panel).to_contain_text("Tidal at B.")
        assert not re.search("PV|sun", await page.locator("main").inner_text(), re.IGNORECASE)
        await set_field(page, "Available, kW", 20)
        await expect(device(page, "mill").locator(".power")).to_have_text("▴ 18 kW")


async def test_a_quantity_that_the_page_does_not_know_gets_a_field(monkeypatch):
    live = WiredGrid(farm())
    described = live.description()
    described["devices"][0]["fields"] = [field_of("cut_in_kw")]
    monkeypatch.setattr(live, "description", lambda: described)
    async with shown_source(live, charts=False) as page:
        await device(page, "mains").press("Enter")
        await expect(page.locator("#inspector label")).to_have_text(["Cut in, kW"])
        async with page.expect_request("**/api/cmd/device/mains?typed") as request:
            await set_field(page, "Cut in, kW", 3)
        assert (await request.value).post_data_json == {"cut_in_kw": 3}
