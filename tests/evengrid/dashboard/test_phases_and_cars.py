"""An unbalanced site and a charging site, on the page and in the metrics."""

from msgspec.structs import replace
from playwright.async_api import expect
from pytest import approx

from evengrid.dashboard.metrics import GridMetrics
from evengrid.dashboard.optima import problem_of
from evengrid_broker.protocol.telemetry import GatewayState, Status
from tests.evengrid.dashboard.sites import MARKUP, calm_farm, depot
from tests.evengrid.dashboard.support import (
    WiredGrid,
    bus,
    charted,
    find,
    in_browser,
    line_tag,
    played_back,
    set_field,
    shown_source,
    verdict_is,
)
from tests.harness import example

pytestmark = in_browser


def scraped(live, name, *labels):
    families = GridMetrics(live).collect()
    samples = [each for family in families if family.name == f"evengrid_{name}" for each in family.samples]
    return {tuple(each.labels[label] for label in labels): each.value for each in samples}


async def test_the_street_names_its_worst_conductors_and_takes_loads_by_phase():
    live = WiredGrid(street := example("street", law="none"))
    async with shown_source(live) as page:
        panel = page.locator("#inspector")
        await verdict_is(page, "bad", "corner-no-2 (neutral) is overloaded at 145.6%")
        await verdict_is(page, "bad", "no-6 (L1) is at 1.129 pu, above")
        await verdict_is(page, "bad", "Voltage unbalance is 2.17%, above its limit of 2%.")
        await expect(page.locator("#highest-ever")).to_contain_text("on corner-no-2 (neutral)")
        await expect(page.locator(".tile.alarming small")).to_have_text(
            ["on corner-no-2 (neutral)", "too high at no-6 (L1)", "above 2% at no-6"]
        )
        tag = line_tag(page, street, "corner-no-2")
        await expect(tag).to_contain_text("146%! N")
        await expect(tag.locator(".level")).to_have_class(["level"] * 3 + ["level violating"])
        await expect(bus(page, "no-6").locator(".needle")).to_have_class(
            ["needle violating", "needle", "needle"]
        )
        await expect(bus(page, "station").locator(".needle")).to_have_count(1)
        # No bus has its lowest phase nearest to an end of the band, so one voltage a bus would hide that.
        lowest_pu = min(map(min, live.plant.snapshot().phases.voltages_pu))
        assert (await charted(page, "voltages"))["lowest"][0] == approx(lowest_pu, abs=1e-5)
        assert (await charted(page, "loading"))["N"][0] == approx(145.6, abs=0.05)

        await find(page, "corner-no-2")
        await expect(panel.locator("tr.violating")).to_have_text("N145.6%91.7 A")
        await find(page, "corner")
        await set_field(page, "Load L2, kW", 2)
        await expect(panel.locator("tr")).to_contain_text(["1 kW", "3 kW", "1 kW"])
        for label, value in {"Balanced, kW": "3", "Load L1, kW": "0", "Load L2, kW": "2"}.items():
            await expect(page.get_by_label(label)).to_have_value(value)


async def test_the_metrics_and_the_optimum_tell_the_phases_apart():
    live = WiredGrid(example("street", law="none"))
    loadings = scraped(live, "conductor_loading", "to", "conductor")
    assert loadings["no-2", "N"] == approx(1.456, abs=5e-4)
    assert ("no-2", "unbalance") not in loadings
    assert scraped(live, "conductor_current_a", "to", "conductor")["no-2", "N"] == approx(
        1.456 * 63, abs=0.05
    )
    assert scraped(live, "phase_voltage_pu", "bus", "phase")["no-6", "L1"] == approx(1.129, abs=5e-4)
    assert scraped(WiredGrid(calm_farm()), "phase_voltage_pu") == {}

    before = problem_of(live.network, live.plant.snapshot())
    live.obey("load", "no-6", load_l1_kw=1, load_l2_kw=0)
    assert problem_of(live.network, live.plant.snapshot()) != before


async def test_a_car_is_plugged_in_warned_of_changed_and_unplugged():
    live = WiredGrid(depot(), play=True)
    async with shown_source(live, charts=False) as page:
        rows = page.locator("#cars button")
        answer = page.locator("#inspector .answer")
        await expect(rows.last).to_have_text("bay-24free")
        await expect(rows.last).to_be_in_viewport(ratio=1)
        await expect(bus(page, "west").locator(".name")).to_have_text("west")

        await rows.first.click()
        await expect(page.locator("#inspector .label")).to_have_text(MARKUP)
        form = page.locator(".new-car")
        await form.get_by_label("Wants, kWh").fill("20,5")
        await form.get_by_label("Phases used").fill("1")
        await set_field(form, "Leaves in, h", "22:00")
        await expect(answer).to_have_text("Done: bay-1: a car plugs in, and wants 20.5 kWh by 22:00")
        await verdict_is(page, "warn", "bay-1 will be 6 kWh short at 22:00.")
        live.advance(2)
        await expect(rows.first).to_have_text("bay-15.7 kWh short7/21 kWh22:00")
        assert scraped(live, "car_short_kwh", "device") == {("bay-1",): approx(20.5 - 4 * 3.695, abs=0.01)}

        stay = page.get_by_role("textbox", name="Leaves in, h")
        await stay.fill("0")
        await stay.press("Enter")
        await expect(answer).to_contain_text("Not done: “Leaves in” must be")
        await stay.fill("5")
        await stay.press("Enter")
        await verdict_is(page, "good", "Every bus is live")
        await expect(rows.first).to_have_text("bay-13.7 kW on L17/21 kWh01:00")
        await page.get_by_role("button", name="Unplug the car").click()
        await verdict_is(page, "warn", "The car at bay-1 left 13.1 kWh short.")

        await page.set_viewport_size({"width": 390, "height": 800})
        await page.wait_for_function("() => document.documentElement.scrollWidth === 390")
        assert await rows.locator("b").evaluate_all("all => all.every(b => b.scrollWidth <= b.clientWidth)")


async def test_the_agents_warn_early_and_real_chargers_are_only_shown():
    live = WiredGrid(depot(2), play=True)
    live.operator.statuses["east"] = Status(online=True, short_kwh={"bay-1": 6.0})
    live.obey("device", "bay-1", plugged=True, kwh=20, stay_h=4)
    gateways = GatewayState(read_only=False, missing=[], troubles=[MARKUP], estimated=[], cautions=[])
    async with shown_source(live, charts=False) as page:
        await verdict_is(page, "warn", "bay-1 will be 6 kWh short at 22:00.")
        await expect(page.locator("#cars-short")).to_have_text("1 of 1")
        live.hear(replace(live.summary, ac=replace(live.summary.ac, gateways=gateways)))
        await verdict_is(page, "bad", MARKUP)
        await page.locator("#cars button").first.click()
        await expect(page.locator("#inspector")).to_contain_text("Will be short by6 kWh")
        await expect(page.locator("#inspector label:visible, .command:visible")).to_have_count(0)


async def test_a_recording_shows_a_car_s_progress_and_what_it_missed(tmp_path):
    events = [{"at_s": 0, "device": "bay-2", "plugged": True, "kwh": 10, "stay_h": 0.5}]
    async with played_back(depot(2, events=events), tmp_path, 0.6, charts=False) as page:
        await expect(page.locator("#whole-run")).to_contain_text("Energy missed4.46 kWh")
        await page.evaluate("location.hash = 't=0.2'")
        await expect(page.locator("#cars button").last).to_have_text("bay-24.5 kWh short2/10 kWh18:30")
