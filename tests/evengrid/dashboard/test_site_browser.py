"""A site's page in headless Chromium, used as a person would."""

import re
from itertools import combinations

from playwright.async_api import expect
from pytest import approx

from evengrid_grid.files.grid_file import grid_data
from evengrid_grid.schema.building import build_grid
from tests.evengrid.dashboard.sites import MARKUP, calm_farm, farm, town
from tests.evengrid.dashboard.support import (
    WiredGrid,
    bus,
    charted,
    device,
    held_down,
    in_browser,
    line_tag,
    page_at,
    played_back,
    seek,
    set_field,
    shown_live,
    shown_source,
    verdict_is,
)
from tests.harness import example

pytestmark = in_browser

HEALTHY = "Every bus is live"


async def test_an_operator_runs_the_farm_from_its_page():
    site = farm(chargers={"rated_kw": 66})
    async with (
        shown_live(site, agents_per_process=4) as live,
        page_at(live.dashboard_url, charts=False) as page,
    ):
        panel = page.locator("#inspector")
        await verdict_is(page, "bad", "street-board is overloaded at 122.0%. shed is at 1.118 pu, above")
        await expect(line_tag(page, site, "street-board")).to_have_text("122%!122 A")
        await expect(bus(page, "shed").locator(".alarm")).to_be_visible()
        await expect(bus(page, "barn").locator(".alarm")).to_be_hidden()

        await bus(page, "barn").press("Enter")
        await expect(panel.locator(".neighbour").last).to_contain_text("46.5 A")
        assert not re.search("supplier|estimate|φ", await page.locator("body").inner_text(), re.IGNORECASE)
        await panel.get_by_role("button", name="barn-roof").click()
        await set_field(page, "Sun, kW", 20)
        await verdict_is(page, "good", HEALTHY)
        await expect(device(page, "barn-roof").locator(".power")).to_have_text("▴ 20 kW")

        await device(page, "battery").locator(".body").click(position={"x": 20, "y": 8})
        await set_field(page, "Charge, %", 80)
        await set_field(page, "Schedule, kW", -10)
        await expect(device(page, "battery")).to_contain_text("▾ 10 kW80% charged")
        await page.get_by_role("button", name="End the schedule").click()
        await expect(page.locator("#feed")).to_contain_text("battery: no schedule")
        await device(page, "chargers").press("Enter")
        await set_field(page, "Demand, kW", 11)
        await expect(device(page, "chargers").locator(".power")).to_have_text("▾ 11 kW")
        await set_field(page, "Backlog, kWh", 500)
        await expect(device(page, "chargers").locator(".power")).to_have_text("▾ 66 kW")
        await page.get_by_role("button", name="Clear the backlog").click()
        await expect(device(page, "chargers").locator(".power")).to_have_text("▾ 11 kW")

        await page.locator("#mains").click()
        await expect(panel).to_contain_text("Export limitnone")
        await page.get_by_role("button", name="Cut the mains").click()
        await verdict_is(page, "bad", "The whole site is dark: neither the mains nor a forming device")
        await page.get_by_role("button", name="Restore the mains").click()
        await verdict_is(page, "good", HEALTHY)

        async with held_down(live.children["agents barn and 2 more"]):
            await verdict_is(page, "bad", "No agent is running at barn, shed, yard.")
        await verdict_is(page, "good", HEALTHY)
        async with held_down(live.children["plant"]):
            await verdict_is(page, "bad", "The data is stale")


async def test_a_stuck_device_spoils_a_healthy_headline():
    async def add_stuck(route):
        news = await (await route.fetch()).json()
        if news["state"]:
            news["state"]["devices_stuck"] = ["shed"]
        await route.fulfill(json=news)

    async with shown_source(WiredGrid(calm_farm()), charts=False) as page:
        await verdict_is(page, "good", HEALTHY)
        await page.route("**/api/live?*", add_stuck)
        await verdict_is(page, "bad", "Set-points are not taken at shed.")
        await expect(device(page, "shed-roof").locator(".note")).to_have_text("stuck")
        await page.unroute_all(behavior="ignoreErrors")


async def test_each_violation_alone_turns_a_recording_red_and_labels_stay_text(tmp_path):
    events = [
        {"at_s": 0.2, "device": "mains", "max_export_kw": 5},
        {"at_s": 0.4, "device": "mains", "max_export_kw": 500, "voltage_pu": 0.88},
        {"at_s": 0.6, "device": "mains", "voltage_pu": 1.03},
        {"at_s": 0.6, "bus": "house", "load_kw": 40},
        {"at_s": 0.8, "line": ["board", "house"], "closed": False},
    ]
    site = calm_farm(events=events, dairy={"label": MARKUP}, battery={"label": MARKUP})
    async with played_back(site, tmp_path, 1) as page:
        await verdict_is(page, "good", HEALTHY)
        await expect(page.locator("#summary .alarming")).to_have_text(
            re.compile("dark, overload, voltage, mains")
        )
        sentences = {
            0.3: r"mains exports [\d.]+ kW, beyond its limit of 5 kW\.",
            0.5: r"street is at 0.880 pu, below its band of 0.9 to 1.1 pu; \d other buses are outside too\.",
            0.7: r"board-house is overloaded at [\d.]+%\.",
            0.9: r"1 bus is dark: neither the mains nor a forming device is connected to house\.",
        }
        for t_s, sentence in sentences.items():
            await seek(page, t_s)
            await verdict_is(page, "bad", re.compile(f"^{sentence}$"))
        voltages = await charted(page, "voltages")
        assert (min(voltages["lowest"]), voltages["band, low"][0]) == approx((0.88, 0.9))
        await expect(page.locator("#voltages + .legend")).to_contain_text("dark buses")
        await expect(page.locator("#frequency")).to_be_hidden()

        for part in (bus(page, "dairy"), device(page, "battery")):
            await part.press("Enter")
            await expect(page.locator("#inspector .label")).to_have_text(MARKUP)
        await expect(page.locator("main img, :is(#inspector, #diagram, datalist) b")).to_have_count(0)
        await expect(page.locator(".command:visible")).to_have_count(0)


async def test_an_island_shows_its_frequency_and_each_set_point_beside_the_output(tmp_path):
    data = grid_data(example("island", law="none"))
    data["devices"][0]["droop_kw_per_hz"] = 2
    data["devices"][1]["droop_kw_per_hz"] = 2
    data["scenario"] = {"events": [{"at_s": 0.2, "device": "ice-plant", "demand_kw": 14.5}]}
    async with played_back(build_grid(data), tmp_path, 12) as page:
        await verdict_is(page, "good", HEALTHY)
        await page.get_by_label("Time", exact=True).press("End")
        await verdict_is(page, "bad", re.compile(r"^The frequency is 48\.\d+ Hz\.$"))
        await expect(device(page, "diesel").locator(".note")).to_contain_text("24 kW")
        assert (await charted(page, "frequency"))["alarm"] == [49, 49]
        powers_kw = await charted(page, "devices")
        assert powers_kw["diesel"][-1] - 2 > powers_kw["diesel, set"][-1] == 24
        assert (await charted(page, "charge"))["battery"][0] == approx(70)


async def test_no_text_of_the_curtailed_farm_covers_another_on_a_laptop_or_a_phone(tmp_path):
    async with played_back(farm(law="volt-var"), tmp_path, 4, charts=False) as page:
        await page.get_by_label("Time", exact=True).press("End")
        for width, note in {1366: r"^curtailed [\d.]+ kW$", 390: "^curtailed$"}.items():
            await page.set_viewport_size({"width": width, "height": 768})
            await expect(device(page, "shed-roof").locator(".note")).to_have_text(re.compile(note))
            await expect(page.locator("#diagram .voltage:visible")).to_have_count(7)
            await page.wait_for_function(f"() => document.documentElement.scrollWidth === {width}")
            boxes = await page.locator("#diagram text:visible").evaluate_all(
                "all => all.map(text => ({text: text.textContent, ...text.getBoundingClientRect().toJSON()}))"
            )
            assert not [
                (one["text"], other["text"]) for one, other in combinations(boxes, 2) if cover(one, other)
            ]


def cover(one, other):
    """A text's box is a few pixels taller than its letters."""
    wide = min(one["right"], other["right"]) - max(one["left"], other["left"])
    tall = min(one["bottom"], other["bottom"]) - max(one["top"], other["top"])
    return wide > 2 and tall > 5


async def test_a_large_site_shows_its_violations_from_afar_and_can_be_searched(tmp_path):
    async with played_back(town(), tmp_path, 0.1) as page:
        await verdict_is(page, "bad", "75 other buses are outside too")
        await expect(page.locator("#diagram .alarm:visible")).to_have_count(76)
        await expect(page.locator("#diagram .device")).to_have_count(100)
        await expect(page.locator("#devices + .legend")).to_have_text(
            "mainsPVbatterygeneratorflexible loadset-point"
        )
        voltages = await charted(page, "voltages")
        assert voltages["0.9\u20131.1"][0] > 1.1
        assert voltages["0.96\u20131.05"][0] == 1.025

        await page.get_by_role("button", name="Transformer MV-station").dispatch_event("click")
        await expect(page.locator("#inspector")).to_contain_text("400 kVA, 20 kV to 400 V")
        await set_field(page, "Find a bus, device or line", "battery 37")
        await expect(device(page, "LV4.101 Anlage battery 37").locator(".note")).to_be_in_viewport()
        await expect(page.locator("#inspector")).to_contain_text("80.0% of 10 kWh")
