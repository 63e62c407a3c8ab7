"""tools/install.py on the machines that people have. pip itself is stood in for, as it needs the network."""

import ast
import subprocess
import sys
import venv
from pathlib import Path

import pytest

from tools import install, wheels

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[2]


class Checkout:
    def __init__(self, folder, monkeypatch, capsys):
        self.folder = folder
        self.pip_calls = []
        self.pip_status = 0
        self.has_ensurepip = True
        self._monkeypatch = monkeypatch
        self._capsys = capsys
        self._real_call = subprocess.call
        self._real_output_of = install.output_of
        for name in ("pyproject.toml", "constraints.txt"):
            (folder / name).write_text("")
        for name in ("ROOT", "VENV", "VENV_PYTHON", "STAMP", "HOME"):
            monkeypatch.setattr(install, name, folder / getattr(install, name).relative_to(ROOT))
        monkeypatch.setattr(install, "output_of", self._output_of)
        monkeypatch.setattr(subprocess, "call", self._call)

    def _output_of(self, python, *, code):
        if code == "import ensurepip":
            return "" if self.has_ensurepip else None
        return self._real_output_of(python, code=code)

    def _call(self, command, **options):
        if command[2] == "ensurepip":
            (next(self.folder.glob(".venv/lib/*/site-packages")) / "pip.py").touch()
            return 0
        if command[2] == "pip":
            self.pip_calls.append(" ".join(command))
            return self.pip_status
        return self._real_call(command, **options)

    def make(self, target):
        """Runs the installer as the Makefile does, and returns its complaint."""
        plan = subprocess.check_output(["make", "-n", *target.split()], cwd=ROOT, env={}, text=True)
        (words,) = [row.split()[1:] for row in plan.splitlines() if "tools/install.py" in row]
        self._monkeypatch.setattr(sys, "argv", words)
        status = install.main()
        complaint = self._capsys.readouterr().err
        assert bool(status) == bool(complaint)
        return complaint


@pytest.fixture
def checkout(tmp_path, monkeypatch, capsys):
    return Checkout(tmp_path, monkeypatch, capsys)


def test_up_takes_any_wheels_and_the_checks_keep_their_pins(checkout):
    for target in ("up", "up", "test", "up", "lint"):
        assert not checkout.make(target)
    for_up, for_checks = checkout.pip_calls
    assert "--only-binary=:all:" in for_up
    assert "constraints.txt" not in for_up
    assert "--constraint constraints.txt --editable .[dev]" in for_checks
    (checkout.folder / "pyproject.toml").write_text("# changed")
    for target in ("up", "test", "test PINS="):
        checkout.make(target)
    assert ["constraints.txt" in call for call in checkout.pip_calls[2:]] == [False, True, False]


def test_a_failed_installation_says_what_to_try_and_is_tried_again(checkout):
    checkout.pip_status = 1
    assert "WHEELS=--prefer-binary" in checkout.make("up")
    assert "PINS=" in checkout.make("test")
    checkout.pip_status = 0
    assert not checkout.make("up")
    assert len(checkout.pip_calls) == 3


@pytest.mark.parametrize("is_half_made", [False, True])
def test_debian_without_its_venv_package(checkout, is_half_made):
    if is_half_made:
        venv.create(install.VENV, symlinks=True)
    checkout.has_ensurepip = False
    assert f"apt install python3.{sys.version_info.minor}-venv" in checkout.make("up")
    checkout.has_ensurepip = True
    assert not checkout.make("up")
    assert checkout.pip_calls


def test_a_venv_whose_python_is_gone_is_made_anew(checkout):
    checkout.make("up")
    install.VENV_PYTHON.unlink()
    install.VENV_PYTHON.symlink_to(checkout.folder / "upgraded-away")
    assert not checkout.make("up")
    assert install.VENV_PYTHON.exists()
    assert len(checkout.pip_calls) == 2


def test_a_venv_that_was_copied_is_made_anew(checkout):
    checkout.make("up")
    install.HOME.write_text("elsewhere")
    assert not checkout.make("up")
    assert len(checkout.pip_calls) == 2


def test_a_folder_that_is_no_venv_is_left_alone(checkout):
    install.VENV.mkdir()
    (install.VENV / "notes.txt").touch()
    assert "move it away" in checkout.make("up")
    assert (install.VENV / "notes.txt").exists()


def test_an_old_python_finds_a_newer_one_or_says_how_to_get_it(tmp_path, monkeypatch):
    ast.parse((ROOT / "tools/install.py").read_text(), feature_version=(3, 6))
    recent = sys.executable
    monkeypatch.setattr(sys, "executable", "false")
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(install.Failure, match="brew install python"):
        install.recent_python()
    (tmp_path / "python3.12").symlink_to(recent)
    assert install.recent_python() == str(tmp_path / "python3.12")


def test_the_claimed_pythons_are_the_same_everywhere():
    assert list(install.PYTHONS) == wheels.claimed_pythons()
    assert f"{install.PYTHONS[0]} to {install.PYTHONS[-1]}" in (ROOT / "docs/install.md").read_text()
