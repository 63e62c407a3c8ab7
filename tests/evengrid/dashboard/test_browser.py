"""The page in headless Chromium, used as a person would."""

import asyncio
import re

import pytest
from playwright.async_api import expect

from evengrid.runs.recording import write_run
from evengrid.simulation.simulating import new_run, simulate_run
from evengrid_broker.protocol.telemetry import Notice
from evengrid_grid.minimax.solution import solve_grid
from evengrid_grid.random_grids import random_feeder
from tests.evengrid.dashboard.support import (
    bus,
    charted,
    dashboard,
    held_down,
    in_browser,
    line_tag,
    page_at,
    played_back,
    shown_live,
    shown_recorded,
    works,
)
from tests.harness import example

pytestmark = in_browser


def with_load(grid, name, load_kw):
    buses = (each.model_copy(update={"load_kw": load_kw}) if each.id == name else each for each in grid.buses)
    return grid.model_copy(update={"buses": tuple(buses)})


async def test_a_raised_load_settles_at_the_optimum_and_a_killed_agent_is_marked():
    grid = example()
    before, after = (100 * solve_grid(each).worst_loading for each in (grid, with_load(grid, "R16", 19)))
    assert after > before + 5
    async with shown_live(grid) as live, page_at(live.dashboard_url) as page:
        worst = page.locator("#worst")
        panel = page.locator("#inspector")
        await expect(worst).to_have_text(f"{before:.1f}%")

        await bus(page, "R16").locator(".node").click()
        await expect(panel.locator(".neighbour")).to_contain_text(re.compile("R6in touch.*its side, βyes"))
        await page.get_by_label("Load, kW").fill("19")
        await page.get_by_label("Set the load").click()
        await expect(page.locator("#feed")).to_contain_text("R16: load 13 → 19 kW")
        await expect(page.locator("#optimum")).to_have_text(f"{after:.1f}%")
        await expect(worst).to_have_text(f"{after:.1f}%")
        await expect(page.locator("#verdict")).to_contain_text("at the central optimum")
        await expect(bus(page, "R16")).to_contain_text("OVER")

        await page.locator("#window").select_option("600")
        async with asyncio.timeout(60):
            while abs((traces := await charted(page, "loading"))["worst"][-1] - after) > 0.1:
                await asyncio.sleep(0.1)
        assert min(traces["worst"]) < before + 0.1
        assert traces["optimum"][-1] == pytest.approx(after, abs=0.01)

        async with held_down(live.children["agent R6"]):
            await expect(bus(page, "R6").locator(".cross")).to_be_visible()
            await expect(bus(page, "R6").locator(".flag")).to_contain_text("offline")
            await expect(page.locator("#agents")).to_have_text("18 / 19")
            await expect(page.locator('#verdict[data-tone="bad"]')).to_contain_text(
                "No agent is running at R6."
            )
            await expect(page.locator("#feed")).to_contain_text("agent stopped: R6")


async def test_switching_refusals_and_stale_data_on_a_phone():
    grid = works()
    async with shown_live(grid, agents_per_process=5) as live, page_at(live.dashboard_url, 390, 800) as page:
        feed = page.locator("#feed")
        link = page.locator("#link")
        await expect(line_tag(page, grid, "__proto__-Küche 2")).to_have_text("50%")
        await expect(bus(page, "__proto__").locator(".setpoint")).to_have_text("2 MW")
        assert list(await charted(page, "setpoints")) == ["__proto__", "constructor", "0"]
        assert await page.evaluate("document.documentElement.scrollWidth") == 390

        await line_tag(page, grid, "__proto__-constructor").click()
        await page.get_by_role("button", name="Close the line").click()
        await expect(page.locator("#inspector")).to_contain_text("Not done: closing __proto__-constructor")
        await expect(feed).to_contain_text(re.compile("refusal.*would form a loop"))

        await page.keyboard.press("Escape")
        await line_tag(page, grid, "0-Pumpe").click()
        await page.get_by_role("button", name="Open the line").click()
        await expect(line_tag(page, grid, "0-Pumpe")).to_have_text("open")
        await expect(bus(page, "Pumpe").locator(".flag")).to_have_text("dark")
        await page.get_by_role("button", name="Reset the grid").click()
        await expect(line_tag(page, grid, "0-Pumpe")).to_have_text("25%")

        async with held_down(live.children["broker"]):
            await expect(link).to_have_text("Stale")
            await expect(page.locator("#trouble")).to_contain_text("out of reach")
            await expect(page.get_by_role("button", name="Open the line")).to_be_disabled()
        await expect(link).to_have_text("Live")
        # The operator finds the broker again in its own time, and cannot command before it has.
        last_state = live.operator.state
        await live.operator.until(lambda: live.operator.state is not last_state, 60)

        async with held_down(live.children["dashboard"]):
            await expect(page.locator("#trouble")).to_contain_text("server does not answer")
            assert (await live.operator.command(["load", "Küche 2"], {"load_kw": 4800})).accepted
            await live.operator.until(lambda: abs(live.operator.state.worst_loading - 0.7) < 1e-3, 60)
        await expect(page.locator("#worst")).to_have_text("70.0%")
        await expect(link).to_have_text("Live")


async def test_a_recorded_run_follows_its_slider_and_shows_markup_as_text(tmp_path):
    grid = works(scenario={"duration_s": 3, "events": [{"at_s": 1, "bus": "Küche 2", "load_kw": 6400}]})
    run = simulate_run(new_run(grid))
    markup = "<img src=x onerror=alert(1)><b>bold</b>"
    run.notices.append(Notice(2.5, "fault", markup))
    write_run(run, tmp_path)
    async with dashboard(tmp_path) as url, page_at(url) as page:
        await expect(page.locator("#worst")).to_have_text("75.0%")
        await page.get_by_label("Time", exact=True).press("End")
        await expect(page.locator("#worst")).to_have_text("110.0%")
        await expect(line_tag(page, grid, "__proto__-Küche 2")).to_have_text("110%!")
        await expect(page.locator("#verdict")).to_contain_text("even the central optimum has")
        assert max((await charted(page, "loading"))["worst"]) > 109

        await page.get_by_role("button", name=markup).click()
        await expect(page.locator("#clock")).to_contain_text("t = 2.50 s")
        await expect(page.locator("#feed :is(img, b)")).to_have_count(0)
        await page.get_by_role("button", name="Play").click()
        await expect(page.locator("#clock")).to_contain_text("t = 3.00 s")

        await bus(page, "Küche 2").press("Enter")
        await expect(page.locator("#inspector")).to_contain_text("6.4 MW")
        await expect(page.locator(".command:visible")).to_have_count(0)


@pytest.mark.parametrize(
    ("load_kw", "tone", "loading"), [(5000, "good", "100.0%"), (5001.2, "bad", "100.03%")]
)
async def test_the_page_takes_the_verdict_on_a_line_at_its_rating(load_kw, tone, loading):
    buses = [each.model_dump(exclude_unset=True) for each in with_load(works(), "Küche 2", load_kw).buses]
    buses[0]["supplier"]["p_kw"] = load_kw - 1000
    async with shown_recorded(
        simulate_run(new_run(works(buses=buses), duration_s=0.02)), charts=False
    ) as page:
        await expect(page.locator("#highest")).to_have_text(loading)
        await expect(page.locator("#verdict")).to_have_attribute("data-tone", tone)


async def test_a_kept_limit_is_shown_in_place_of_a_gap(tmp_path):
    async with played_back(example(law="exact", limit=0.8), tmp_path, 2, charts=False) as page:
        await expect(page.locator("#summary")).to_contain_text("3.3 points above")
        await page.get_by_label("Time", exact=True).press("End")
        await expect(page.locator("#summary")).to_contain_text("limit of 80.0% kept")


async def test_a_large_feeder_can_be_searched_panned_and_zoomed(tmp_path):
    async with played_back(random_feeder(900), tmp_path, 0.02) as page:
        await expect(page.locator("#diagram .bus")).to_have_count(900)
        await expect(page.locator("#diagram .tagged")).to_have_count(1)
        assert list(await charted(page, "estimates")) == ["highest", "mean of 180", "lowest"]

        await page.get_by_label("Find a bus").fill("b700")
        await page.keyboard.press("Enter")
        await expect(page.locator("#inspector h2")).to_have_text("Bus B700")
        await expect(bus(page, "B700").locator(".load")).to_be_in_viewport()

        world = page.locator("#diagram > g")
        place = await world.get_attribute("transform")
        await bus(page, "B700").locator(".node").hover()
        await page.mouse.down()
        await page.mouse.move(200, 300, steps=3)
        await page.mouse.up()
        await expect(world).not_to_have_attribute("transform", place)
        await expect(page.locator("#inspector h2")).to_be_visible()  # a drag is no click

        await page.mouse.wheel(0, 5000)
        await expect(page.locator("#diagram .bus")).to_have_count(900)
