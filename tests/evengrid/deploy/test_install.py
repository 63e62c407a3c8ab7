"""Installed outside the checkout, from a wheel and from a git URL, `evengrid up` works."""

import re
import shutil
import subprocess
import sys
import sysconfig
import urllib.request
import venv
from pathlib import Path
from urllib.parse import urljoin

import pytest

from evengrid.deploy.image import PACKAGES
from tests.harness import background, eventually

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[3]
PIP = [sys.executable, "-m", "pip", "--quiet"]
OFFLINE = ["--no-deps", "--no-build-isolation", "--no-index"]


def run(*command, cwd=None):
    return subprocess.run(command, check=True, cwd=cwd, stdout=subprocess.PIPE, text=True).stdout


@pytest.mark.parametrize("origin", ["wheel", "git"])
async def test_up_works_outside_the_checkout(tmp_path, origin):
    source = tmp_path / "source"
    home = tmp_path / "venv"
    shutil.copytree(
        ROOT, source, ignore=shutil.ignore_patterns(".*", "__pycache__", "*.egg-info", "build", "docs")
    )
    if origin == "wheel":
        run(*PIP, "wheel", *OFFLINE, "--wheel-dir", tmp_path, source)
        (wanted,) = tmp_path.glob("evengrid-*.whl")
    else:
        for words in (
            "init -q",
            "add .",
            "-c user.name=test -c user.email=test@example.invalid commit -qm test",
        ):
            run("git", *words.split(), cwd=source)
        wanted = f"git+{source.as_uri()}"
    # The dependencies are borrowed. The editable evengrid is not: .pth files behind a .pth file are not read.
    venv.create(home, symlinks=True)
    (next(home.glob("lib/*/site-packages")) / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    python = home / "bin" / "python"
    run(python, *PIP[1:], "install", "--ignore-installed", *OFFLINE, wanted, cwd=tmp_path)
    shutil.rmtree(source)
    for package in PACKAGES:
        assert run(python, "-c", f"import {package}; print({package}.__file__)", cwd=tmp_path).startswith(
            str(home)
        )

    flags = ["--port", 0, "--dashboard-port", 0, "--no-scenario", "--agents-per-process", 10]
    async with background("up", *flags, program=[home / "bin" / "evengrid"], cwd=tmp_path) as up:
        await eventually(lambda: "highest loading 0.658" in up.output and "Dashboard: " in up.output, 60)
        address = re.search(r"Dashboard: (\S+)", up.output)[1]
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        links = re.findall(r'(?:src|href)="([^"#:]+)"', direct.open(address).read().decode())
        assert links
        assert all(direct.open(urljoin(address, link)).read() for link in links)
    assert up.returncode == 0
