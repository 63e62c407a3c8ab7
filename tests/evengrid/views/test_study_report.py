"""A study's report in a browser: under a pointer, on a phone and on paper."""

import re
import shutil
import subprocess

import pytest
from playwright.async_api import expect

import evengrid
from evengrid_grid.files.grid_file import grid_data
from tests.evengrid.dashboard.support import needs_chromium, page_at
from tests.evengrid.studying.support import hourly, stiff_site
from tests.harness import IN_CI
from tests.sites import PV

pytestmark = [pytest.mark.slow, needs_chromium]
needs_poppler = pytest.mark.skipif(not shutil.which("pdftotext") and not IN_CI, reason="no pdftotext on PATH")

DAY_S = 86_400
MARKUP = "</script></title><img src=x onerror=alert(1)>"
ROOFS = 70
CELLS_OUT_OF_VIEW = """cells => cells.filter(cell => {
    const text = document.createRange();
    text.selectNodeContents(cell);
    const { left, right } = text.getBoundingClientRect();
    const box = cell.getBoundingClientRect();
    return left < Math.max(box.left, 0) - 1 || right > Math.min(box.right, innerWidth) + 1;
}).map(cell => cell.textContent)"""


def written(study, folder):
    study.write_html(folder / "report.html")
    return (folder / "report.html").as_uri()


@pytest.fixture(scope="module")
def ten_days():
    """Across the end of summer time, with an overload on the fourth day and an outage on the eighth."""
    start_s = 3 * DAY_S + 12 * 3600
    load = {"bus": "B", "times_s": [0, start_s, start_s + 3600], "values": [10, 90, 10]}
    outage = [{"at_s": 7 * DAY_S + 3600 * hour, "device": "mains", "online": hour > 10} for hour in (10, 13)]
    scenario = {"start": "2025-10-20 00:00[Europe/Berlin]", "duration_s": 10 * DAY_S + 3600}
    data = grid_data(stiff_site(profiles=[load], events=outage, scenario=scenario))
    data["buses"][1]["label"] = data["lines"][0]["label"] = MARKUP
    return evengrid.study(evengrid.build_grid(data), ["none", "newton"], step="1h")


@pytest.fixture(scope="module")
def many_roofs():
    """More devices than fit on a page, with long names and large numbers."""
    roofs = [
        PV
        | {
            "id": f"roof-{k}-of-the-new-estate-by-the-old-mill",
            "available_kw": 2,
            "rated_kva": 2,
            "max_kvar": 0,
        }
        for k in range(ROOFS)
    ]
    return evengrid.study(stiff_site(*roofs, profiles=[hourly(1, 2, bus="B")]))


def chart(page, place, title):
    return page.locator(f"{place} figure", has_text=title).first.locator(".plot")


async def point_in(page, plot, across, down=0.5):
    """Move the pointer to a place in a chart's first plotting area, given as shares of its size."""
    await plot.evaluate("plot => plot.scrollIntoView({ block: 'center' })")
    box = await plot.locator(".nsewdrag").first.bounding_box()
    await page.mouse.move(box["x"] + across * box["width"], box["y"] + down * box["height"], steps=3)


async def test_the_charts_answer_a_pointer_and_labels_stay_text(ten_days, tmp_path):
    async with page_at(written(ten_days, tmp_path)) as page:
        shown = page.locator(".shown")
        await expect(shown).to_have_text("2025-10-27, the worst day")
        strips = chart(page, ".strips", "Outside the limits")
        await point_in(page, strips, 10.5 / 24, 0.15)
        await expect(strips.locator(".hovertext")).to_have_text(
            "none: dark2025-10-27 09:00 to 2025-10-27 12:00"
        )

        heat_map = chart(page, ".heat-maps", "Highest loading")
        await point_in(page, heat_map, 0.35, 1 - 12.5 / 24)
        await expect(heat_map.locator(".hovertext")).to_have_text("2025-10-23 12:00none: 1.2991")
        await page.mouse.down()
        await page.mouse.up()
        await expect(shown).to_have_text("2025-10-23")

        loading = chart(page, ".panels", "Highest loading")
        await point_in(page, loading, 12.2 / 24)
        await expect(loading.locator(".hoverlayer")).to_contain_text("Thu 2025-10-23 12:00")
        await expect(loading.locator(".hoverlayer")).to_contain_text("none : 1.2991 on A-B")
        await page.mouse.down()
        await point_in(page, loading, 0.75)
        await page.mouse.up()
        await expect(shown).to_have_text(re.compile(r"2025-10-23 12:\S+ to 2025-10-23 1[78]:\S+"))
        await page.get_by_role("button", name="Whole period").click()
        await expect(shown).to_have_text("2025-10-20 00:00 to 2025-10-30 00:00")
        await page.get_by_role("button", name="2025-10-27").click()
        await expect(shown).to_have_text("2025-10-27, the worst day")

        await page.get_by_label("none").uncheck()
        assert await loading.evaluate("plot => plot.data.map(trace => trace.name)") == ["newton"]
        await expect(page.locator("th small", has_text=MARKUP)).to_have_count(3)
        assert await page.locator("img").count() == 0
        assert await page.evaluate("performance.getEntriesByType('resource').length") == 0


async def test_every_figure_is_in_view_on_a_phone(tmp_path):
    varied = evengrid.study("farm", step="3h", vary={"battery.capacity_kwh": [20, 80]})
    async with page_at(written(varied, tmp_path), width=390, height=800) as page:
        await page.get_by_text("battery.capacity_kwh=80", exact=True).last.click()
        await expect(page.locator(".variant[open] .panels .trace").first).to_be_attached()
        assert await page.locator("td:visible").count() > 200
        assert await page.locator("td:visible, th:visible").evaluate_all(CELLS_OUT_OF_VIEW) == []
        assert await page.evaluate("document.documentElement.scrollWidth") == 390


@needs_poppler
async def test_on_a4_every_row_is_whole_and_under_its_head(many_roofs, tmp_path):
    async with page_at(written(many_roofs, tmp_path)) as page:
        rows = await page.locator("tbody tr").evaluate_all(
            "rows => rows.map(row => [...row.cells].slice(1).map(cell => cell.firstChild.data.trim()))"
        )
        await page.pdf(path=tmp_path / "report.pdf", format="A4")
        assert await page.locator("details:not([open])").count() == 3
    command = ["pdftotext", "-layout", tmp_path / "report.pdf", "-"]
    pages = subprocess.run(command, capture_output=True, text=True, check=True).stdout.split("\f")
    printed = [" ".join(line.split()) for each in pages for line in each.splitlines()]
    assert len(rows) > ROOFS
    assert [row for row in rows if not any(line.endswith(" ".join(row)) for line in printed)] == []
    assert sum(line.startswith("roof-") for line in printed) == ROOFS
    with_roofs = [each for each in pages if "roof-" in each]
    assert len(with_roofs) > 1
    assert all(re.search(r"Curtailed, kWh +none .* newton\n.*roof-", each, re.DOTALL) for each in with_roofs)
    assert any("hours at or above" in line for line in printed)
