"""Operators' commands find this user's running grid. A free port stands in for the default one."""

import asyncio
import json
import math
import re
import urllib.request
from contextlib import AsyncExitStack, ExitStack, asynccontextmanager

import aiomqtt
import pytest
from msgspec.structs import replace

from benchmarks.brokers import free_port, open_mosquitto
from evengrid.live import discovery
from evengrid.live.discovery import GridSearch
from evengrid.live.operator import Operator
from evengrid.live.running_grids import RunningGrid, recorded
from evengrid_broker.client.endpoint import Endpoint, Login, write_login
from evengrid_grid.errors import EvengridError
from evengrid_grid.files.grid_file import write_grid
from tests.evengrid.dashboard.support import dashboard
from tests.harness import background, evengrid, eventually, example, needs_mosquitto


def grid_at(port, name="farm", **more):
    return RunningGrid(name=name, url=Endpoint(port=port).url, origin=f"process {port}", **more)


@pytest.fixture(autouse=True)
def haste(monkeypatch):
    monkeypatch.setattr(discovery, "POLL_S", 0.01)
    monkeypatch.setattr(discovery, "LISTEN_S", 0.1)


@pytest.fixture
def notes():
    return []


@pytest.fixture
def search(notes):
    return GridSearch(default=Endpoint(port=free_port()), tell=notes.append)


@pytest.fixture
def system_broker(search, monkeypatch):
    monkeypatch.setattr(discovery, "only_folder", lambda: None)
    monkeypatch.setattr(discovery.Docker, "grids", lambda self: [])
    with open_mosquitto(search.default.port):
        yield


@asynccontextmanager
async def heard_on(endpoint, name):
    """A grid without a record, as another user's is."""

    async def report():
        while True:
            await client.publish(f"evengrid/{name}/state", "{}")
            await asyncio.sleep(0.02)

    async with aiomqtt.Client(endpoint.host, endpoint.port) as client:
        task = asyncio.create_task(report())
        yield
        task.cancel()


@pytest.mark.slow
@needs_mosquitto
async def test_ones_own_grid_goes_before_that_on_the_default_port(search, notes, system_broker):
    async with heard_on(search.default, "farm"):
        assert (await search.find(patience_s=30)).url == search.default.url
        with recorded(grid_at(1)):
            while not notes:  # until the other is heard in time
                assert await search.find(patience_s=30) == grid_at(1)
            assert f"for farm on the default port, give --broker {search.default.url}" in notes[0]
        with recorded(grid_at(1, "other")):
            search.name = "farm"
            assert (await search.find(patience_s=30)).url == search.default.url
            search.name = None
            search.login_file = "meant for the default port"
            assert (await search.find(patience_s=30)).url == search.default.url


async def test_several_are_listed_with_the_flags_that_pick_each(search):
    with recorded(grid_at(1)), recorded(grid_at(2)), recorded(grid_at(3, "Werk Süd")):
        with pytest.raises(EvengridError) as raised:
            await search.find(patience_s=0)
        assert str(raised.value).splitlines() == [
            "several grids of yours are running; choose one:",
            "  --grid 'Werk Süd'                        (process 3)",
            "  --grid farm --broker mqtt://127.0.0.1:1  (process 1)",
            "  --grid farm --broker mqtt://127.0.0.1:2  (process 2)",
        ]
        search.name = "Werk Süd"
        assert await search.find(patience_s=0) == grid_at(3, "Werk Süd")
        search.name = "fram"
        with pytest.raises(
            EvengridError, match=r"no grid named 'fram' is running; yours are:\n  --grid 'Werk"
        ):
            await search.find(patience_s=0)


async def test_of_several_the_one_on_the_default_port_is_taken_and_all_are_named(search, notes):
    with recorded(grid_at(1, "a")), recorded(grid_at(search.default.port, "b")):
        assert (await search.find(patience_s=0)).name == "b"
    assert re.search(r"taking b .*--grid a .*--grid b", " ".join(notes))


async def test_without_any_it_says_how_to_start_one(search):
    with pytest.raises(EvengridError, match="no grid is running; start one with `evengrid up`"):
        await search.find(patience_s=0)


async def test_a_grid_that_is_starting_is_waited_for_unless_it_ends(search, notes):
    with recorded(grid_at(1, is_starting=True)) as amend:
        waiting = asyncio.create_task(search.find(patience_s=0))
        await eventually(lambda: notes == ["farm is starting; waiting for it"])
        amend(grid_at(1))
        assert await waiting == grid_at(1)
    with recorded(grid_at(1, is_starting=True)):
        waiting = asyncio.create_task(search.find(patience_s=math.inf))
        await eventually(lambda: len(notes) == 2)
    with pytest.raises(EvengridError, match="ended before it had started"):
        await waiting


async def test_only_a_new_grid_of_the_same_name_succeeds_one_that_has_ended(search, monkeypatch):
    async def polled():
        count = len(polls)
        await eventually(lambda: len(polls) > count + 2 or following.done())

    polls = []
    read = discovery.recorded_grids
    monkeypatch.setattr(discovery, "recorded_grids", lambda: polls.append(1) or read())
    operator = Operator(Endpoint(port=1), "farm")
    operator.state = "heard once"
    with recorded(grid_at(2)), ExitStack() as first:
        first.enter_context(recorded(grid_at(1)))
        following = asyncio.create_task(search.successor(operator, grid_at(1).url))
        await polled()
        with recorded(grid_at(3)):  # while the first is only silent
            await polled()
        first.close()
        with recorded(grid_at(4, "other")):
            await polled()
        with recorded(grid_at(5)):
            assert await following == grid_at(5)


def test_a_login_comes_from_the_users_file_or_the_environment(search, notes, tmp_path, monkeypatch):
    grid = RunningGrid(name="farm", url="mqtts://north:8883", origin="", username="ada", ca_file="ca.pem")
    write_login(tmp_path / "login.json", Login("ada", "filed"))
    filed = search.endpoint_of(replace(grid, login_file=str(tmp_path / "login.json")))
    assert (filed.login, filed.ca_file.name, filed.url) == (Login("ada", "filed"), "ca.pem", grid.url)
    monkeypatch.setenv("EVENGRID_PASSWORD", "typed")
    assert (search.endpoint_of(grid).login, notes) == (Login("ada", "typed"), [])
    monkeypatch.delenv("EVENGRID_PASSWORD")
    search.endpoint_of(grid)
    assert "set EVENGRID_PASSWORD or give --login" in notes[0]
    search.login_file = tmp_path / "a pipe that is read once"
    search.default = Endpoint(login=Login("bob", "flagged"))
    assert search.endpoint_of(grid).login == Login("bob", "flagged")


@pytest.mark.slow
@needs_mosquitto
async def test_the_commands_need_no_flags_and_follow_a_new_start(tmp_path, record_folder):
    def page():
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        return json.load(direct.open(f"{url}api/grid"))

    write_grid(example("stall", law="exact"), tmp_path / "grid.yaml")
    up = ["up", tmp_path / "grid.yaml", "--no-dashboard", "--no-scenario", "--agents-per-process", 5]
    async with AsyncExitStack() as later:
        async with background(*up, "--port", 0) as first:
            await eventually(lambda: "starting" in first.output)
            watch = await later.enter_async_context(background("watch"))
            injected = await asyncio.to_thread(evengrid, "inject", "E", 48)
            assert (injected.returncode, injected.stdout.endswith("-> 48 kW\n")) == (0, True)
            url = await later.enter_async_context(dashboard(EVENGRID_PASSWORD="hunter2"))
            assert page()["name"] == "stall"
            await eventually(lambda: "highest loading" in watch.output)
        assert list(record_folder.iterdir()) == []
        with open_mosquitto() as shared:
            async with background(*up, "--broker", f"mqtt://ada:hunter2@127.0.0.1:{shared.port}"):
                await eventually(lambda: f"started anew, on {shared.url}" in watch.output, 60)
                await eventually(lambda: page()["broker"] == shared.url)
                (record,) = record_folder.iterdir()
                assert "hunter2" not in record.read_text()
