"""A live page as an operator uses it: what it says is true, and a command does what was meant."""

import re

import pytest
from playwright.async_api import expect

from evengrid_grid.files.grid_file import grid_data
from evengrid_grid.schema.building import build_grid
from tests.evengrid.dashboard.sites import calm_farm, farm
from tests.evengrid.dashboard.support import (
    WiredGrid,
    device,
    find,
    in_browser,
    set_field,
    shown_source,
    verdict_is,
    works,
)
from tests.harness import example

pytestmark = in_browser


def answer(page):
    return page.locator('#inspector .answer[role="status"]').first


def load_kw(live, bus):
    return live.plant.snapshot().loads_kw[live.network.bus_index[bus]]


async def test_the_headline_of_the_paper_s_grid_names_a_lost_agent_and_a_stopped_plant():
    live = WiredGrid(example())
    async with shown_source(live, charts=False) as page:
        await expect(page.locator("#verdict")).to_contain_text("No line is overloaded")
        live.offline = ["R4"]
        live.advance(0.1)
        await verdict_is(page, "bad", re.compile(r"^No agent is running at R4\."))
        live.offline = []
        live.advance(0.1)
        live.is_silent = True
        await verdict_is(page, "bad", re.compile(r"^The data is stale: the grid.s state is unknown\.$"))


async def test_a_number_is_sent_as_it_was_meant_or_not_at_all():
    live = WiredGrid(calm_farm())
    async with shown_source(live, charts=False) as page:
        await find(page, "house")
        await set_field(page, "Load, kW", "22,5")
        await expect(answer(page)).to_have_text("Done: house: load 4 → 22.5 kW")
        refusals = {
            "1,250": "Not done: 1,250 can be read in two ways; write 1250 or 1.250",
            "1.250,5": "Not done: write a number such as 22.5",
            "225": "Not sent: 225 kW is far beyond the 35 kVA that can reach house.",
        }
        for typed, text in refusals.items():
            await set_field(page, "Load, kW", typed)
            await expect(answer(page)).to_contain_text(text)
        assert load_kw(live, "house") == 22.5

        await find(page, "barn-roof")
        await set_field(page, "Sun, kW", 700)
        await expect(answer(page)).to_contain_text("700 kW is far beyond the 75 kVA of barn-roof")
        await page.get_by_role("button", name="Send it anyway").click()
        await expect(answer(page)).to_have_text("Done: barn-roof: available 20 → 700 kW (limited to 75 kW)")
        await expect(page.get_by_label("Sun, kW")).to_have_value("75")

        await find(page, "battery")
        await set_field(page, "Charge, %", 150)
        await expect(answer(page)).to_have_text("Not done: “Charge” must be from 0% to 100%")
        await set_field(page, "Minimum, kW", 20)
        await expect(answer(page)).to_contain_text("minimum of 20 kW would be above the maximum of 15 kW")


async def test_a_field_counts_every_click_and_never_hides_the_value_in_force():
    live = WiredGrid(example())
    async with shown_source(live, charts=False) as page:
        await find(page, "R16")
        field = page.get_by_label("Load, kW")
        await page.get_by_label("Raise by 2 kW").dblclick()
        await expect(answer(page)).to_have_text("Done: R16: load 15 → 17 kW")
        await field.fill("9")
        live.obey("load", "R16", load_kw=11)
        await expect(page.locator(".draft")).to_contain_text("Not sent yet. In force: 11 kW")
        await expect(field).to_have_value("9")
        await field.blur()
        live.obey("load", "R16", load_kw=12)
        await expect(field).to_have_value("12")
        await expect(answer(page)).to_be_empty()


async def test_a_breaker_s_answer_is_true_and_a_split_is_named():
    live = WiredGrid(works())
    async with shown_source(live, charts=False) as page:
        await verdict_is(page, "good", "No line is overloaded")
        await find(page, "2-constructor")
        await page.get_by_role("button", name="Open the line").click()
        await expect(answer(page)).to_have_text("Done: line Küche 2-constructor opened")
        await verdict_is(page, "warn", "split into 3 islands: __proto__ with 1 more bus, constructor, 0 with")
        live.obey("line", "Küche 2", "constructor", closed=True)
        await expect(answer(page)).to_be_empty()

        live.loses_replies = True
        await page.get_by_role("button", name="Open the line").click()
        await expect(page.get_by_role("button", name="Close the line")).to_be_visible()
        await expect(answer(page)).to_contain_text("Outcome unknown: no plant answered")


async def test_times_follow_summer_time_and_outlive_a_restart_and_the_peak_starts_over():
    scenario = {"start": "2024-03-31 01:00[Europe/Berlin]", "speed_up": 3600, "duration_s": 9}
    live = WiredGrid(build_grid(grid_data(calm_farm()) | {"scenario": scenario}), play=True)
    live.advance(0.5)
    live.obey("load", "house", load_kw=40)
    async with shown_source(live, charts=False) as page:
        await expect(page.locator("#clock")).to_contain_text("2024-03-31 01:30 CET")
        live.advance(1)
        await expect(page.locator("#clock")).to_contain_text("2024-03-31 03:30 CEST")
        peak = page.locator("#highest-ever")
        await expect(peak).to_have_text(re.compile(r"so far: 1\d\d\.\d% on board-house"))
        await page.get_by_role("button", name="Reset the grid").click()
        await expect(peak).to_have_text(re.compile(r"since the replay: \d\d\.\d%"))
        live.advance(0.25)
        live.obey("load", "house", load_kw=5)

        live.restart(play=False)
        await page.reload()
        await expect(page.locator("#feed time")).to_have_text(["", "01:15", "01:00", "01:30"])


async def test_search_finds_lines_and_goes_on_with_each_enter():
    async with shown_source(WiredGrid(calm_farm()), charts=False) as page:
        title = page.locator("#inspector h2")
        await find(page, "shed")
        for name in ("Bus shed", "Device shed-roof", "Line barn-shed", "Bus shed"):
            await expect(title).to_have_text(name)
            await page.keyboard.press("Enter")
        await page.get_by_label("Close the panel").click()
        await page.locator("#find").press("Enter")
        await expect(title).to_have_text("Device shed-roof")


@pytest.mark.parametrize("name", ["chargers", "battery"])
async def test_on_a_laptop_the_reasons_and_a_panel_s_fields_are_in_view_together(name):
    evening = {"barn_roof": {"available_kw": 5}, "shed_roof": {"available_kw": 3}, "dairy": {"load_kw": 26}}
    live = WiredGrid(farm(chargers={"demand_kw": 44, "rated_kw": 66}, **evening))
    live.obey("device", "chargers", deferred_kwh=2)
    live.solve()
    async with shown_source(live, charts=False) as page:
        await find(page, name)
        await expect(page.locator("#reasons li").last).to_be_in_viewport(ratio=1)
        await expect(page.locator("#inspector input").last).to_be_in_viewport(ratio=1)
        if name == "chargers":
            await expect(page.get_by_label("Demand, kW")).to_have_value("44")
            await expect(page.locator("#inspector dl")).to_contain_text("Demand44 kWWith catching up66 kW")
            await page.set_viewport_size({"width": 390, "height": 800})
            for roof in ("barn-roof", "shed-roof"):
                await expect(device(page, roof).locator(".name")).to_have_text(roof)
