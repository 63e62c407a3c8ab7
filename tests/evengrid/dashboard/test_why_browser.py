"""The "Why" panel and the agents' own accounts, in headless Chromium."""

import re

from playwright.async_api import expect

from tests.evengrid.dashboard.sites import MARKUP, farm
from tests.evengrid.dashboard.support import (
    bus,
    held_down,
    in_browser,
    page_at,
    played_back,
    seek,
    shown_live,
    verdict_is,
)
from tests.harness import example

pytestmark = in_browser


async def standing_is(page, tone, word):
    await expect(page.locator(f'#standing[data-tone="{tone}"]')).to_have_text(word)


async def test_the_live_farm_explains_itself_and_shows_who_is_cut_off():
    async with (
        shown_live(farm("newton"), agents_per_process=4) as live,
        page_at(live.dashboard_url, charts=False) as page,
    ):
        await standing_is(page, "good", "at the optimum")
        await expect(page.locator("#cost-now")).to_have_text("9.11")
        await expect(page.locator("#cost-optimum")).to_have_text("9.11")
        await page.locator("#why").get_by_role("button", name="barn-roof").click()
        await expect(page.locator("#inspector h2")).to_have_text("Device barn-roof")
        await bus(page, "shed").press("Enter")
        await expect(page.locator(".account")).to_contain_text("the voltage at shed binds at 1.1000 pu")

        async with held_down(live.children["agents street and 3 more"]):
            await verdict_is(page, "bad", "Cut off, and soon at their fallback: barn, shed, yard.")
            await expect(bus(page, "barn").locator(".cross")).to_be_visible()
            await verdict_is(page, "bad", "Cut off, with devices at their fallback: barn, shed, yard.")
            await expect(bus(page, "barn").locator(".flag")).to_have_text("fallback")
            await expect(page.locator(".account")).to_contain_text("CUT OFF, and at its fallback")
        await verdict_is(page, "good", "Every bus is live")
        await expect(bus(page, "barn").locator(".cross")).to_be_hidden()


async def test_a_car_that_waits_for_its_grant_is_no_fault(tmp_path):
    async with played_back(example("depot"), tmp_path, 1, charts=False) as page:
        await page.evaluate("location.hash = 't=0.2'")
        await standing_is(page, "good", "taking turns")


async def test_room_that_is_held_back_is_named_and_is_no_fault():
    events = [{"at_s": 1, "bus": "dairy", "load_kw": 15}]
    site = farm("newton", events=events)
    async with (
        shown_live(site, agents_per_process=7, play_scenario=True) as live,
        page_at(live.dashboard_url, charts=False) as page,
    ):
        await standing_is(page, "calm", "holding room back")
        await expect(page.locator("#held-back h3")).to_have_text(re.compile(r"Up to 6(\.0*)?.kW held back"))
        await expect(page.locator("#held-back li")).to_contain_text("for the load at dairy, which has moved")


async def test_a_recording_tells_what_cannot_be_met_first_and_in_red(tmp_path):
    events = [{"at_s": 1, "bus": "house", "load_kw": 45}, {"at_s": 2, "device": "mains", "online": False}]
    async with played_back(farm(events=events), tmp_path, 3, width=390, charts=False) as page:
        await standing_is(page, "bad", "not at the optimum")
        await expect(page.locator("#why-note")).to_contain_text("in: overload, voltage.")
        await seek(page, 1.5)
        first = page.locator("#why strong").first
        await expect(first).to_have_text(re.compile("^Line board-house .* nothing more can be done$"))
        await seek(page, 2.5)
        await standing_is(page, "bad", "limits cannot be met")
        await expect(page.locator("#cost-now")).to_have_text("\u2013")
        assert await page.evaluate("document.documentElement.scrollWidth") == 390


async def test_a_frame_is_asked_for_again_until_it_is_solved_and_reasons_stay_text(tmp_path):
    unsolved_answers = 2

    async def slowly(route):
        nonlocal unsolved_answers
        frame = await (await route.fetch()).json()
        if unsolved_answers:
            unsolved_answers -= 1
            frame["why"] |= {"standing": "solving", "account": None, "optimum": None}
        elif account := frame["why"]["account"]:
            account["reasons"][0]["text"] = MARKUP
            account["reasons"][0]["moves"][0] |= {"device": MARKUP, "text": MARKUP}
        await route.fulfill(json=frame)

    async with played_back(farm(), tmp_path, 0.2, charts=False) as page:
        await page.route("**/api/frame?*", slowly)
        await seek(page, 0.1)
        await expect(page.locator("#why strong").first).to_have_text(MARKUP)
        await expect(page.locator("#why :is(img, b)")).to_have_count(0)


async def test_an_old_optimum_is_never_green_and_an_agent_s_words_stay_text():
    async def aged(route):
        news = await (await route.fetch()).json()
        news["why"]["earlier_s"] = news["moment"]["plant"]["t_s"] - 5
        if news["agent"]:
            news["agent"]["status"]["why"] = [MARKUP]
        await route.fulfill(json=news)

    async with (
        shown_live(farm("newton"), agents_per_process=7) as live,
        page_at(live.dashboard_url, charts=False) as page,
    ):
        await standing_is(page, "good", "at the optimum")
        await page.route("**/api/live?*", aged)
        await standing_is(page, "calm", "out of date")
        await expect(page.locator("#why-note")).to_contain_text("5.0 s ago")
        await bus(page, "shed").press("Enter")
        await expect(page.locator(".account")).to_have_text(MARKUP)
        await page.unroute_all(behavior="ignoreErrors")
