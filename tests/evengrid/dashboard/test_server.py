"""The dashboard process, as scripts, Prometheus and other web pages meet it."""

import asyncio
import base64
import re
import socket
from urllib.parse import urlsplit

import aiohttp
import pytest
from prometheus_client.parser import text_string_to_metric_families

from evengrid.cli.main import main
from evengrid.dashboard.access import TOKEN_VARIABLE
from evengrid.dashboard.server import STATIC
from evengrid.runs.recording import write_run
from evengrid.simulation.simulating import new_run, simulate_run
from tests.evengrid.dashboard.support import dashboard, shown_live, works
from tests.harness import eventually

pytestmark = pytest.mark.slow

TOKEN = "a-token-that-is-long-enough"


@pytest.fixture(scope="module")
def recorded(tmp_path_factory):
    write_run(simulate_run(new_run(works(), duration_s=0.1)), folder := tmp_path_factory.mktemp("run"))
    return folder


async def ask(url, method="GET", **options):
    async with aiohttp.request(method, url, **options) as response:
        return response.status, await response.text()


async def metrics_when(url, condition):
    """Scrape until `condition` holds. Returns the values by name and labels, leaving out the grid's."""
    async with asyncio.timeout(60):
        while True:
            families = text_string_to_metric_families((await ask(f"{url}metrics"))[1])
            values = {
                (
                    each.name.removeprefix("evengrid_"),
                    *(v for k, v in each.labels.items() if k != "grid"),
                ): each.value
                for family in families
                for each in family.samples
            }
            if condition(values):
                return values
            await asyncio.sleep(0.05)


async def test_commands_and_metrics_of_a_live_grid():
    async with shown_live(works(), agents_per_process=5) as live:
        url = live.dashboard_url
        values = await metrics_when(url, lambda values: values.get(("messages_sent_total", "Küche 2")))
        assert (values["agents_online",], values["plant_up",]) == (5, 1)
        assert ("plant_lag_seconds",) in values
        assert await ask(f"{url}healthz") == (200, "ok\n")

        load = f"{url}api/cmd/load/Küche 2"
        step = {"load_kw": 7000}
        for status, address, options in [
            (403, load, {"json": step, "headers": {"Origin": "http://other.invalid"}}),
            (
                403,
                load,
                {"json": step, "headers": {"Host": "other.invalid", "Origin": "http://other.invalid"}},
            ),
            (415, load, {"data": '{"load_kw": 7000}'}),
            (400, load, {"json": [7000]}),
            (413, load, {"json": step | {"padding": "x" * 5000}}),
            (400, f"{url}api/cmd/load/%23", {"json": step}),
            (422, f"{url}api/cmd/load/nowhere", {"json": step}),
            (422, load, {"json": {"load_kw": "much"}}),
        ]:
            assert (await ask(address, "POST", **options))[0] == status, options
        for query in ("bus=5", "bus=-1", "samples=many"):
            assert (await ask(f"{url}api/live?{query}"))[0] == 400

        status, text = await ask(load, "POST", json={"load_kw": 4800}, headers={"Origin": url.rstrip("/")})
        assert status == 200
        assert "load 4000 -> 4800 kW" in text
        expected = {
            ("worst_loading",): 0.7,
            ("optimum_loading",): 0.7,
            ("line_loading", "Küche 2", "constructor"): 0.5,
            ("worst_uncontrollable_loading",): 0.25,
            ("frequency_hz",): 50,
        }
        values = await metrics_when(
            url,
            lambda values: {key: values.get(key) for key in expected} == pytest.approx(expected, abs=1e-3),
        )
        assert values["messages_dropped_total", "", "plant"] >= 2


async def test_without_a_broker_it_serves_and_says_so(tmp_path):
    with socket.socket() as unheard:
        unheard.bind(("127.0.0.1", 0))
        broker = f"mqtt://127.0.0.1:{unheard.getsockname()[1]}"
        async with dashboard("stall", "--broker", broker, "--health-file", tmp_path / "healthy") as url:
            assert '"trouble":"no broker"' in (await ask(f"{url}api/live"))[1]
            assert (await ask(f"{url}healthz"))[0] == 503
            assert (await ask(f"{url}api/cmd/scenario", "POST", json={"replay": True}))[0] == 503
            assert await metrics_when(url, bool) == {("plant_up",): 0, ("broker_connected",): 0}
    assert not (tmp_path / "healthy").exists()


async def test_it_serves_its_own_files_and_no_others(recorded, tmp_path):
    async with dashboard(recorded, "--published-on-loopback", "--health-file", tmp_path / "healthy") as url:
        linked = re.findall(r'(?:src|href)="([^"]+)"', (await ask(url))[1])
        assert "static/plotly.min.js" in linked
        for path in {*linked, *(f"static/{path.relative_to(STATIC)}" for path in STATIC.rglob("*.*"))}:
            assert (await ask(url + path))[0] == 200, path
        assert (await ask(f"{url}static/..%2Fserver.py"))[0] == 404
        assert (await ask(url, headers={"Host": "localhost:18050"}))[0] == 200
        assert (await ask(url, headers={"Host": "other.invalid"}))[0] == 403
        assert (await ask(f"{url}api/frame?index=6"))[0] == 400
        assert (await ask(f"{url}api/cmd/scenario", "POST", json={"replay": True}))[0] == 409
        reader, writer = await asyncio.open_connection("127.0.0.1", urlsplit(url).port)
        writer.write(b"GET / HTTP/1.1\r\nnot a header\r\n\r\n")
        assert b" 400 " in await reader.readline()
        writer.close()
        await eventually((tmp_path / "healthy").exists)


async def test_a_token_guards_all_but_the_health_check(recorded):
    basic = "Basic " + base64.b64encode(f"anyone:{TOKEN}".encode()).decode()
    async with dashboard(recorded, **{TOKEN_VARIABLE: TOKEN}) as url:
        for path in ("", "metrics", "api/grid"):
            assert (await ask(url + path))[0] == 401
            for authorization, status in [(basic, 200), (f"Bearer {TOKEN}", 200), (f"Bearer {TOKEN}x", 401)]:
                headers = {"Authorization": authorization, "Host": "lab.invalid"}
                assert (await ask(url + path, headers=headers))[0] == status
        assert (await ask(f"{url}healthz"))[0] == 200


@pytest.mark.parametrize(
    ("words", "complaint"),
    [
        (["--listen", "0.0.0.0"], "needs a token"),
        (["--token-file", "{folder}/missing"], "missing: cannot read it"),
        (["--token-file", "{folder}/short"], "short: a token is 16 or more"),
        (["{folder}"], "not a recorded run"),
        (["{folder}", "--broker", "mqtt://127.0.0.1:{port}"], "needs no broker"),
        (["{folder}/grid.yaml"], "grid.yaml: no such file"),
        (["--port", "{port}"], "is already in use"),
    ],
)
def test_bad_input_is_explained(words, complaint, tmp_path, capsys, monkeypatch):
    monkeypatch.delenv(TOKEN_VARIABLE, raising=False)
    (tmp_path / "short").write_text("secret\n")
    with socket.create_server(("127.0.0.1", 0)) as taken:
        filled = [word.format(folder=tmp_path, port=taken.getsockname()[1]) for word in words]
        assert main(["dashboard", "--port", "0", *filled]) == 2
    assert complaint in capsys.readouterr().err
