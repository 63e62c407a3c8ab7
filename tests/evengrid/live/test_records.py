"""The records of running grids, and what Docker says of composed ones."""

import os
import shlex
import subprocess
import sys
from pathlib import Path

import pytest
from msgspec.structs import replace

from evengrid.live import running_grids
from evengrid.live.running_grids import ONLY_FOLDER_VARIABLE, Docker, RunningGrid, recorded, recorded_grids

GRID = RunningGrid(name="Werk Süd", url="mqtt://127.0.0.1:40001", origin="process 1")


@pytest.fixture
def home(tmp_path, monkeypatch):
    """With a /tmp of its own beside it."""
    monkeypatch.delenv(ONLY_FOLDER_VARIABLE)
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    monkeypatch.setattr(running_grids, "SHARED_FOLDER", tmp_path / "tmp")
    (tmp_path / "home").mkdir()
    (tmp_path / "tmp").mkdir()
    return tmp_path / "home"


def test_a_record_is_private_follows_its_grid_and_goes_with_it(record_folder):
    with recorded(replace(GRID, is_starting=True)) as amend:
        assert [each.is_starting for each in recorded_grids()] == [True]
        assert amend(GRID)
        assert recorded_grids() == [GRID]
        assert [path.stat().st_mode & 0o077 for path in record_folder.iterdir()] == [0]
    assert (recorded_grids(), list(record_folder.iterdir())) == ([], [])


@pytest.mark.slow
def test_the_record_of_a_killed_process_is_removed_though_its_pid_lives(record_folder):
    script = (
        "from evengrid.live.running_grids import *\n"
        f"with recorded(RunningGrid(name='a', url='u', origin='process {os.getpid()}')):\n"
        "    print(flush=True); input()"
    )
    with subprocess.Popen([sys.executable, "-c", script], stdin=-1, stdout=-1) as process:
        process.stdout.readline()
        assert len(recorded_grids()) == 1
        process.kill()
    assert len(list(record_folder.iterdir())) == 1
    assert (recorded_grids(), list(record_folder.iterdir())) == ([], [])


def test_another_users_record_and_another_machines_do_not_count(monkeypatch):
    with recorded(GRID):
        with monkeypatch.context() as patch:
            patch.setattr(os, "geteuid", lambda: os.getuid() + 1)
            assert recorded_grids() == []
        with monkeypatch.context() as patch:
            patch.setattr(running_grids, "_loopback_id", lambda: "elsewhere")
            assert recorded_grids() == []
        assert recorded_grids() == [GRID]


def test_junk_under_a_records_name_is_passed_over(record_folder, tmp_path):
    def named(word):
        return record_folder / f"evengrid-running-{word}.jsonl"

    (kept := tmp_path / "kept").write_text("mine\n")
    with recorded(replace(GRID, name="spoilt")):
        (spoilt,) = record_folder.iterdir()
        spoilt.write_bytes(b"\xff[\n")
        os.mkfifo(named("pipe"))
        named("folder").mkdir()
        named("link").symlink_to(kept)
        named("empty").touch()
        with recorded(GRID):
            assert recorded_grids() == [GRID]
    assert kept.read_text() == "mine\n"


@pytest.mark.parametrize("variable", ["TMPDIR", "XDG_RUNTIME_DIR", "XDG_STATE_HOME", "HOME"])
def test_terminals_may_differ_in_their_folders(variable, home, tmp_path, monkeypatch):
    with recorded(GRID):
        monkeypatch.setenv(variable, str(tmp_path / "other"))
        assert recorded_grids() == [GRID]


def test_either_folder_will_do_and_none_is_not_fatal(home, tmp_path, monkeypatch):
    (tmp_path / "tmp").rmdir()
    (tmp_path / "tmp").touch()
    with recorded(GRID):
        assert recorded_grids() == [GRID]
    monkeypatch.setenv("HOME", str(tmp_path / "missing"))
    with recorded(GRID) as amend:
        assert (amend(GRID), recorded_grids()) == (False, [])
    assert not (tmp_path / "missing").exists()


def fake_docker(folder: Path, script: str, monkeypatch):
    (folder / "docker").write_text(f"#!/bin/sh\n{script}\n")
    (folder / "docker").chmod(0o755)
    monkeypatch.setenv("PATH", f"{folder}{os.pathsep}{os.defpath}")


def test_composed_grids_are_this_users_running_ones(tmp_path, monkeypatch):
    def project(name, *, users, plant="Up 9 seconds (healthy)", ports="127.0.0.1:32768->1883/tcp"):
        rows = [("b", "Up 9 seconds", ports, "broker"), (f"{name}-plant", plant, "", "plant")]
        return "".join(
            f"{id}\t{status}\t{at}\tWerk Süd\t{users}\t{name}\t{kind}\n" for id, status, at, kind in rows
        )

    listing = (
        project("mine", users="ada ")
        + project("sudo", users="root ada", plant="Created", ports="8883/tcp, 127.0.0.1:1883->1883/tcp")
        + project("nameless", users=" ", plant="Up 1 second (health: starting)")
        + project("early", users="ada ").splitlines(keepends=True)[0]
        + project("theirs", users="bob ")
        + project("stopped", users="ada ", ports="")
    )
    fake_docker(tmp_path, f"printf %s {shlex.quote(listing)}", monkeypatch)
    monkeypatch.setenv("USER", "ada")
    monkeypatch.delenv("SUDO_USER", raising=False)
    assert [(each.name, each.url, each.container, each.is_starting) for each in Docker().grids()] == [
        ("Werk Süd", "mqtt://127.0.0.1:32768", "mine-plant", False),
        ("Werk Süd", "mqtt://127.0.0.1:1883", "sudo-plant", True),
        ("Werk Süd", "mqtt://127.0.0.1:32768", "nameless-plant", True),
        ("Werk Süd", "mqtt://127.0.0.1:32768", None, True),
    ]


@pytest.mark.parametrize(
    ("script", "patience_s", "error_text"),
    [("echo permission denied >&2; exit 1", 60, "permission denied"), ("exec sleep 60", 0.1, "no answer")],
)
def test_a_docker_that_fails_is_not_fatal(script, patience_s, error_text, tmp_path, monkeypatch):
    fake_docker(tmp_path, script, monkeypatch)
    monkeypatch.setattr(running_grids, "DOCKER_PATIENCE_S", patience_s)
    docker = Docker()
    assert docker.grids() == []
    assert error_text in docker.error_text
