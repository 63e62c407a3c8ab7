"""What `evengrid deploy` writes."""

import itertools
import json
from pathlib import Path

import pytest
import yaml

from evengrid.cli.main import main
from evengrid.deploy.compose import provision
from evengrid.deploy.folders import client_names
from evengrid.deploy.image import dockerfile_text
from evengrid.deploy.partition import connected_parts
from evengrid_grid.errors import EvengridError
from evengrid_grid.random_grids import random_feeder, random_grid
from evengrid_importers.sources import read_grid
from tests.harness import evengrid, example

ROOT = Path(__file__).parents[3]


@pytest.mark.slow
def test_the_committed_files_are_in_step_with_the_generator(tmp_path):
    assert evengrid("deploy", "cigre-microgrid", "-o", tmp_path).returncode == 0
    assert (ROOT / "docker-compose.yml").read_text() == (tmp_path / "docker-compose.yml").read_text(), (
        "run make compose"
    )
    assert (ROOT / "Dockerfile").read_text() == dockerfile_text(in_checkout=True), "run make compose"


def test_every_service_is_confined():
    services = yaml.safe_load((ROOT / "docker-compose.yml").read_text())["services"]
    assert services.keys() == {
        "provision",
        "broker",
        "plant",
        "dashboard",
        *(f"bus-r{i}" for i in range(1, 20)),
    }
    for name, service in services.items():
        assert service["user"] == "1883:1883"
        assert all(port.startswith("127.0.0.1:") for port in service.get("ports", []))
        assert name == "provision" or service["healthcheck"]["test"]
        if name.startswith("bus-"):
            assert (service["volumes"], service["networks"]) == ([f"{name}:/run/evengrid:ro"], ["grid"])


@pytest.mark.slow
def test_a_changed_grid_travels_with_its_bundle_and_is_not_overwritten(tmp_path):
    assert evengrid("deploy", "stall", "--controller", "exact", "-o", tmp_path).returncode == 0
    assert read_grid(tmp_path / "grid.yaml") == example("stall", law="exact")
    again = evengrid("deploy", "stall", "--limit", 0.5, "--controller", "exact", "-o", tmp_path)
    assert (again.returncode, read_grid(tmp_path / "grid.yaml").control.limit) == (2, None)
    assert "--force" in again.stderr


def test_provisioning_again_keeps_logins_and_certificates(tmp_path):
    grid = example("stall")
    with pytest.raises(EvengridError, match="run `evengrid deploy` again"):
        provision(grid, tmp_path)
    for name in ("broker", *client_names(grid)):
        (tmp_path / name).mkdir()
    provision(grid, tmp_path)
    before = {path.name: path.read_text() for path in (tmp_path / "bus-a").iterdir()}
    provision(grid, tmp_path)
    assert {path.name: path.read_text() for path in (tmp_path / "bus-a").iterdir()} == before
    assert before.keys() == {"agent.json", "login.json", "ca.pem"}


@pytest.mark.parametrize(
    "grid", [*map(random_grid, range(12)), random_feeder(300)], ids=lambda grid: grid.name
)
def test_parts_are_connected_and_cover_the_grid(grid):
    for count in range(1, min(len(grid.buses), 5) + 1):
        parts = connected_parts(grid, count)
        assert len(parts) == count
        assert sorted(bus for part in parts for bus in part) == sorted(bus.id for bus in grid.buses)
        for part in parts:
            assert sum(line.from_bus in part and line.to_bus in part for line in grid.lines) == len(part) - 1


@pytest.mark.slow
def test_hosts_get_their_own_secrets_and_the_stack_places_each_service(tmp_path):
    assert evengrid("deploy", "-o", tmp_path, "--hosts", "north,south,east").returncode == 0
    stack = yaml.safe_load(text := (tmp_path / "stack.yml").read_text())
    assert len(stack["services"]) == 21
    for name, service in stack["services"].items():
        (constraint,) = service["deploy"]["placement"]["constraints"]
        files = [
            tmp_path / stack["secrets"][each["source"]]["file"]
            for each in service["secrets"]
            if each["source"] != "ca"
        ]
        assert all(file.is_file() for file in files)
        assert {file.parent for file in files} == {tmp_path / "hosts" / constraint.split()[-1] / name}
    rows = (tmp_path / "hosts/north/broker/mosquitto.conf").read_text().splitlines()
    assert [row for row in rows if "allow_anonymous" in row] == ["allow_anonymous false"]

    def passwords():
        return sorted(json.loads(path.read_text())["password"] for path in tmp_path.rglob("login.json"))

    before = passwords()
    assert not [password for password in before if password in text]
    assert evengrid("deploy", "-o", tmp_path, "--hosts", "north,south", "--force").returncode == 0
    assert passwords() == before
    assert not list((tmp_path / "hosts" / "east").rglob("login.json"))


@pytest.mark.slow
@pytest.mark.parametrize("flags", [[], ["--hosts", "north,south"]])
def test_a_deploy_that_fails_at_any_step_leaves_the_old_folder_whole(tmp_path, monkeypatch, flags):
    def contents():
        return {path: path.is_file() and path.read_bytes() for path in tmp_path.rglob("*")}

    def deploy(grid):
        return main(["deploy", grid, "-o", str(tmp_path), "--force", *flags])

    def failing(function, at):
        calls = itertools.count()

        def fail(*args, **options):
            if next(calls) == at:
                raise OSError(28, "No space left on device")
            return function(*args, **options)

        return fail

    monkeypatch.setattr("evengrid.deploy.image.PACKAGES", ["evengrid_broker"])
    (tmp_path / "notes.txt").write_text("mine")
    assert deploy("stall") == 0
    before = contents()
    with monkeypatch.context() as patch:
        patch.setattr(Path, "write_bytes", failing(Path.write_bytes, 9))
        assert (deploy("island"), contents()) == (2, before)
    for step in itertools.count():
        with monkeypatch.context() as patch:
            patch.setattr(Path, "rename", failing(Path.rename, step))
            if deploy("island") == 0:
                break
        assert contents() == before
    assert step > 8
    assert contents() != before
    assert (tmp_path / "notes.txt").read_text() == "mine"
