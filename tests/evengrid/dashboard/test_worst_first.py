import pytest
from playwright.async_api import expect

import evengrid
from tests.evengrid.dashboard.support import bus, in_browser, shown_recorded
from tests.evengrid.views.sites import CABLE, MAINS, ROOF
from tests.evengrid.views.strained import night, supplier

pytestmark = in_browser

PARENTS = {2: 4, 9: 2, 13: 9, 7: 4, 12: 7, 14: 12, 6: 14, 5: 6, 1: 4, 8: 4, 11: 8, 10: 11, 3: 10}
SUNNY = (2, 13, 7, 5, 1, 8, 11, 3)
TOP = "MV1.101 Bus 4"

# What is wrong with the names that are drawn: cut off by the frame, alike, or over another text or a symbol.
FAULTS_OF_NAMES = """() => {
  const boxes = (selector) => [...document.querySelectorAll(selector)]
    .map((node) => ({ node, box: node.getBoundingClientRect() })).filter(({ box }) => box.width);
  const frame = document.getElementById("diagram").getBoundingClientRect();
  const isWhole = !document.querySelector("#diagram.zoomed");
  const names = boxes("#diagram .name");
  const others = boxes("#diagram text, #diagram .node, #diagram .held .halo");
  const meet = (a, b) => Math.min(a.right, b.right) - Math.max(a.left, b.left) > 0
    && Math.min(a.bottom, b.bottom) - Math.max(a.top, b.top) > 3;
  const faults = names.flatMap(({ node, box }) => [
    ...(isWhole && (box.left < frame.left || box.right > frame.right) ? ["clipped"] : []),
    ...names.filter((other) => other.node !== node && other.node.textContent === node.textContent)
      .map(() => "alike"),
    ...others.filter((other) => other.node.parentNode !== node.parentNode && meet(box, other.box))
      .map((other) => `over ${other.node.textContent}`),
  ].map((fault) => `${node.textContent}: ${fault}`));
  const clipped = boxes(".tile small").filter(({ node }) => node.scrollWidth > node.clientWidth);
  return { names: names.length, faults: [...faults, ...clipped.map(({ node }) => node.textContent)] };
}"""


def name(number):
    return f"LV1.101 Bus {number}"


def village(file_format):
    """The shape and the ids of a SimBench village, with its transformer unrated."""
    ends = [(TOP, name(4)), *((name(parent), name(child)) for child, parent in PARENTS.items())]
    buses = [{"id": TOP}, *({"id": name(number), "load_kw": 1.25} for number in (4, *PARENTS))]
    rating = CABLE if file_format == 2 else {"capacity_kw": 200, "coupling_kw": 1e4}
    lines = [{"from": one, "to": other, "unrated": one == TOP} | rating for one, other in ends]
    if file_format == 2:
        roofs = [ROOF | {"id": f"LV1.101 SGen {n}", "bus": name(n), "available_kw": 2} for n in SUNNY]
        parts = {"format": 2, "voltage_kv": 0.4, "devices": [MAINS | {"bus": TOP}, *roofs]}
        return evengrid.build_grid({"buses": buses, "lines": lines, **parts})
    suppliers = {TOP: supplier(1.5, -500, 500, 5000)} | {name(n): supplier(2, 0, 2, 5) for n in SUNNY}
    buses = [each | {"supplier": suppliers.get(each["id"])} for each in buses]
    return evengrid.build_grid({"buses": buses, "lines": lines})


@pytest.mark.parametrize("file_format", [1, 2])
async def test_long_ids_neither_collide_nor_get_clipped(file_format):
    async with shown_recorded(
        evengrid.simulate(village(file_format), "none", duration_s=0.02), charts=False
    ) as page:
        await expect(page.locator("#verdict")).to_contain_text("1 line without a rating may be overloaded")
        await expect(page.locator("#verdict")).to_have_attribute("data-tone", "warn")
        for width in (1366, 390):
            await page.set_viewport_size({"width": width, "height": 800})
            await page.get_by_role("button", name="Fit").click()
            seen = 0
            for _ in range(3):
                await page.evaluate(
                    "new Promise((done) => requestAnimationFrame(() => requestAnimationFrame(done)))"
                )
                found = await page.evaluate(FAULTS_OF_NAMES)
                assert found["faults"] == []
                seen = max(seen, found["names"])
                await page.get_by_label("Zoom in").click()
            assert seen >= 10


async def test_pv_that_delivers_at_night_is_red():
    async with shown_recorded(evengrid.simulate(night(), sample_s=0.1), charts=False) as page:
        verdict = page.locator("#verdict")
        await expect(page.locator(".tile").first).to_contain_text("Highest loading56.5%on Grid-Farm")
        await expect(page.locator("#highest-ever")).to_contain_text("on Farm-Battery at 1.00 s")
        await page.get_by_label("Time", exact=True).press("End")
        await expect(verdict).to_contain_text("Supply is 19 kW short. Suppliers are beyond their limits: PV")
        await expect(verdict).to_have_attribute("data-tone", "bad")
        await expect(bus(page, "Battery").locator(".setpoint")).to_contain_text("20→24.")
