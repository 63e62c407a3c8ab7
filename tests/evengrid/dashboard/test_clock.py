import pytest
from playwright.async_api import expect

import evengrid
from evengrid.dashboard.live import LiveGrid
from evengrid_broker.client.endpoint import Endpoint
from evengrid_plant.core import Plant
from tests.evengrid.dashboard.support import needs_chromium, report, shown_recorded
from tests.evengrid.views.days import HOURS, morning


@pytest.mark.slow
@needs_chromium
async def test_a_recorded_morning_is_shown_in_clock_times(tmp_path):
    event = {"at_s": 0.5, "bus": "street", "load_kw": 1}
    path = morning(tmp_path, 2, [f"2024-06-21 {time}" for time in HOURS], scenario={"events": [event]})
    async with shown_recorded(evengrid.simulate(path, sample_s=0.1)) as page:
        await expect(page.locator("#clock")).to_have_text("2024-06-21 06:00, until 11:00")
        await expect(page.locator("#whole-run")).to_contain_text("for 2 h")
        await expect(page.locator("#loading .xtick").filter(has_text="08:00")).to_have_count(1)
        await page.locator("#feed time").filter(has_text="06:30").click()
        await expect(page.locator("#clock")).to_contain_text("2024-06-21 06:30")


def test_a_live_page_is_told_of_every_playing_since_the_plant_started(tmp_path):
    grid = evengrid.read_grid(morning(tmp_path, 1))
    live = LiveGrid(grid, Endpoint())
    plant = Plant(grid)
    plant.start()
    report(live, plant)
    plant.advance(2)
    plant.replay()
    report(live, plant)
    clock = {
        "origin_s": 6 * 3600,
        "zone": None,
        "has_rules": False,
        "dated": False,
        "speed_up": 3600,
        "starts_s": (0, 2),
    }
    assert live.news(0, 0, 0, None)["clock"] == clock
    report(live, plant, run=2)
    assert live.news(0, 0, 0, None)["clock"]["starts_s"] == (2,)
