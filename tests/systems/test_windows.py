"""What a user on Windows meets, by the stand-in of windows.py."""

import errno
import json
import os
import re
import signal
import subprocess
import sys
import urllib.request
from pathlib import Path
from types import SimpleNamespace

import pytest
import yaml

from evengrid.dashboard import listening
from evengrid.deploy.folders import client_names
from evengrid_broker.client.process import free_ports
from evengrid_grid import systems
from evengrid_grid.files.grid_file import write_grid
from evengrid_grid.files.text import write_text
from evengrid_grid.schema.building import build_grid
from evengrid_importers.sources import read_grid
from tests.gateway.sockets import command
from tests.harness import background, eventually, supplier

ROOT = Path(__file__).parents[2]
ENV = os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, [str(ROOT), os.environ.get("PYTHONPATH")]))}
ON_WINDOWS = [sys.executable, "-P", "-m", "tests.systems.windows"]
# Ids beyond the code pages, in them, and one that Windows keeps for a device.
GRID = build_grid(
    {
        "name": "Süd",
        "buses": [
            {"id": "Ω", "supplier": supplier(10)},
            {"id": "con", "load_kw": 15},
            {"id": "Łódź 变", "supplier": supplier(5)},
        ],
        "lines": [
            {"from": end, "to": "con", "capacity_kw": 12, "coupling_kw": 1000} for end in ("Ω", "Łódź 变")
        ],
    }
)
WORKING = [
    "solve grid.yaml",
    "solve farm",
    "solve farm --fallback -o limited.yaml",
    "simulate grid.yaml --duration 1 --out run",
    "compare grid.yaml --duration 0.5 --controllers exact --no-figures",
    "plot run --format svg",
    "study farm --step 6h --controller none --csv series.csv",
    "import grid.yaml",
    "import grid.yaml -o imported.yaml",
    "schema",
    "deploy grid.yaml -o 'my site'",
    "deploy grid.yaml -o hosts --hosts north,south",
    "provision grid.yaml --into volumes",
]
REFUSED = {
    "up --port 0 --out live-run": "WSL.*Docker",
    "import grid.yaml -o in-excel.yaml": "in-excel.yaml: cannot write it.*another program",
    "deploy grid.yaml -o refused --hosts main,aux": "no folder named 'aux'",
    "deploy grid.yaml -o refused --hosts North,north": "named twice",
}


@pytest.fixture(scope="module")
def tour(tmp_path_factory):
    folder = tmp_path_factory.mktemp("windows")
    write_grid(GRID, folder / "grid.yaml")
    for name in ("broker", *client_names(GRID)):
        (folder / "volumes" / name).mkdir(parents=True)
    words = [sys.executable, "-P", "-m", "tests.systems.windows_tour", *WORKING, *REFUSED]
    done = subprocess.run(words, cwd=folder, env=ENV, stdout=subprocess.PIPE, check=True)
    return SimpleNamespace(folder=folder, **json.loads(done.stdout))


@pytest.mark.slow
@pytest.mark.parametrize("line", WORKING)
def test_what_needs_no_live_grid_works(tour, line):
    assert tour.commands[line]["status"] == 0, tour.commands[line]["err"]
    assert tour.commands[line]["out"]


@pytest.mark.slow
@pytest.mark.parametrize("line", REFUSED)
def test_what_cannot_work_says_why(tour, line):
    assert tour.commands[line]["status"] == 2
    assert re.search(REFUSED[line], tour.commands[line]["err"])


def test_a_live_grid_is_refused_in_one_line_and_leaves_nothing(tour):
    assert tour.commands["up --port 0 --out live-run"]["err"] == f"evengrid: {tour.run_live}\n"
    assert not [*tour.folder.glob("live-run"), *tour.folder.glob("refused"), *tour.folder.rglob("*.part")]


def test_files_are_utf_8_with_lf(tour):
    paths = [
        path
        for path in tour.folder.rglob("*")
        if path.is_file() and path.suffix not in (".svg", ".pyc") and "image" not in path.parts
    ]
    assert {"run.sh", "acl", "passwords", "mosquitto.conf", "series.csv"} <= {path.name for path in paths}
    assert [path for path in paths if "\r" in path.read_bytes().decode()] == []
    assert read_grid(tour.folder / "imported.yaml") == GRID


def test_a_grid_survives_a_pipe_with_a_code_page(tour):
    printed = tour.commands["import grid.yaml"]["out"]
    assert printed.isascii()
    assert build_grid(yaml.safe_load(printed)) == GRID


def test_printed_commands_suit_its_shells(tour):
    assert 'docker compose -f "my site/docker-compose.yml" up' in tour.commands[WORKING[-3]]["out"]
    assert "sh run.sh" in tour.commands[WORKING[-2]]["out"]


def test_a_bundle_that_lost_its_permissions_hides_its_secrets_again(tour, tmp_path):
    bundle = tour.folder / "hosts/hosts/south"
    (login, *_) = bundle.glob("*/login.json")
    login.chmod(0o644)
    (tmp_path / "evengrid").write_text("#!/bin/sh\n")
    (tmp_path / "evengrid").chmod(0o755)
    subprocess.run(["sh", "run.sh"], cwd=bundle, env={"PATH": f"{tmp_path}:{os.defpath}"}, check=True)
    assert login.stat().st_mode & 0o777 == 0o600


@pytest.mark.slow
async def test_the_dashboard_shows_a_recording(tour):
    words = ["dashboard", tour.folder / "run", "--port", 0, "--log-json"]
    async with background(*words, program=ON_WINDOWS, env=ENV) as page:
        await eventually(lambda: "http://" in page.output or page.returncode is not None, 60)
        address = re.search(r"http://[\d.:]+/", page.output)[0]
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        assert "Ω" in direct.open(f"{address}api/grid").read().decode()
        assert direct.open(f"{address}static/main.js").headers.get_content_type() == "text/javascript"
        page.send_signal(signal.SIGINT)
        await page.wait()
    assert page.returncode == 0, page.output


@pytest.mark.slow
async def test_the_emulator_serves_devices(tmp_path):
    words = ["emulate", "farm", "--port", 0, "--no-scenario"]
    async with background(
        *words, program=ON_WINDOWS, env=ENV, cwd=tmp_path, stdin=subprocess.DEVNULL
    ) as farm:
        await eventually(lambda: "another terminal" in farm.output or farm.returncode is not None, 60)
        status, printed = await command("probe", re.search(r"(127\S+) unit", farm.output)[1], "--json")
    assert status == 0
    assert json.loads(printed)["models"]


def test_a_file_that_is_open_for_a_moment_is_waited_for(tmp_path, monkeypatch):
    refusals = [PermissionError(errno.EACCES, "Access is denied")] * 2
    real_replace = Path.replace

    def replace(source, target):
        if refusals:
            raise refusals.pop()
        real_replace(source, target)

    monkeypatch.setattr(systems, "sys", SimpleNamespace(platform="win32"))
    monkeypatch.setattr(Path, "replace", replace)
    write_text(tmp_path / "run.json", "{}")
    assert (tmp_path / "run.json").read_text() == "{}"


def test_a_closed_pipe_is_known_by_its_error_there(monkeypatch):
    closed = OSError(errno.EINVAL, "Invalid argument")
    assert not systems.is_closed_pipe(closed)
    monkeypatch.setattr(systems, "sys", SimpleNamespace(platform="win32"))
    assert systems.is_closed_pipe(closed)
    assert not systems.is_closed_pipe(OSError(errno.EINVAL, "Invalid argument", "a?.yaml"))


def test_a_reserved_default_port_gives_way(monkeypatch):
    (reserved,) = free_ports(1)
    real_server = listening.socket.create_server

    def create_server(address, **options):
        if address[1] == reserved:
            raise PermissionError(errno.EACCES, "forbidden by its access permissions")
        return real_server(address, **options)

    monkeypatch.setattr(listening, "DASHBOARD_PORT", reserved)
    monkeypatch.setattr(listening.socket, "create_server", create_server)
    with listening.listen("127.0.0.1", None) as listener:
        assert listener.getsockname()[1] != reserved
