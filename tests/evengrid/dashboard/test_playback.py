"""Moving through a recorded run: named moments, zoom, and the charts' values."""

import re

from playwright.async_api import expect

import evengrid
from tests.evengrid.dashboard.sites import calm_farm
from tests.evengrid.dashboard.support import charted, in_browser, shown_recorded, verdict_is

pytestmark = in_browser


async def test_named_moments_and_the_zoom_keep_their_time():
    events = [
        {"at_s": 1.3, "bus": "house", "load_kw": 40},
        {"at_s": 1.6, "bus": "house", "load_kw": 4},
        {"at_s": 2.3, "device": "mains", "voltage_pu": 1.12},
        {"at_s": 2.6, "device": "mains", "voltage_pu": 1.03},
    ]
    async with shown_recorded(evengrid.simulate(calm_farm(events=events), duration_s=4, sample_s=1)) as page:
        clock = page.locator("#clock")
        await page.locator("#highest-ever").get_by_role("button", name="1.30 s").click()
        await verdict_is(page, "bad", "board-house is overloaded")
        await (
            page.locator("#whole-run dl div").filter(has_text="Highest voltage").get_by_role("button").click()
        )
        await verdict_is(page, "bad", "above its band")
        assert max((await charted(page, "loading"))["highest"]) > 100

        box = await page.locator("#devices .nsewdrag").bounding_box()
        x = box["x"]
        y = box["y"] + box["height"] / 2
        await page.mouse.move(x + 20, y)
        hover_box = page.get_by_role("tooltip")
        await expect(hover_box).to_contain_text(re.compile("mains.*barn-roof20.00.*chargers, set"))
        await expect(hover_box).to_be_in_viewport(ratio=1)
        await page.mouse.down()
        await page.mouse.move(x + 100, y, steps=2)
        await page.mouse.up()
        await expect(page).to_have_url(re.compile("from="))

        await page.reload()
        await expect(clock).to_contain_text("t = 2.30 s")
        await page.wait_for_function("() => loading.layout?.xaxis.range[1] < 3.9")
        # Plotly takes two clicks as one by the page's clock, which must not run on a busy machine.
        await page.evaluate("() => { Date.prototype.getTime = () => 1e12; }")
        await page.mouse.move(x + 5, y)
        await expect(hover_box).to_be_visible()
        await page.mouse.dblclick(x + 5, y)
        await expect(page).to_have_url(re.compile("#t=2.3$"))
        await page.wait_for_function("() => loading.layout.xaxis.range[1] === 4")
        await expect(clock).to_contain_text("t = 2.30 s")
