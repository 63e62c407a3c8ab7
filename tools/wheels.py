"""Resolves the dependencies for every system and Python that pyproject.toml claims. It needs the network.

Each is resolved twice: from wheels alone, as `make up` does, and as a plain `pip install` does, which takes
a newer source release over an older wheel. Whatever the second would have to compile is a fault.
"""

import argparse
import os
import subprocess
import sys
import tomllib
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

from tools.install import ROOT

SYSTEMS = {
    "Linux x86-64": "x86_64-manylinux_2_28",
    "Linux arm64": "aarch64-manylinux_2_28",
    "macOS Intel": "x86_64-apple-darwin",
    "macOS Apple silicon": "aarch64-apple-darwin",
    "Windows x86-64": "x86_64-pc-windows-msvc",
}
OLDEST_MACOS = "13.0"
WITHOUT_EXTRAS = ("3.15",)
"""pandapower needs pandas 2, which has no wheels for these."""
IMAGE_PYTHON = "3.11"
_CLASSIFIER = "Programming Language :: Python :: "


@dataclass(frozen=True)
class Target:
    system: str
    python: str
    flags: tuple[str, ...] = ()

    def __str__(self) -> str:
        return " ".join([f"{self.system:<20}", self.python, *self.flags])


class Unresolved(Exception):
    """In uv's words."""


def claimed_pythons() -> list[str]:
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    return [each.removeprefix(_CLASSIFIER) for each in project["classifiers"] if each.startswith(_CLASSIFIER)]


def targets() -> list[Target]:
    found = []
    for system in SYSTEMS:
        for python in claimed_pythons():
            found.append(Target(system=system, python=python))
            if python not in WITHOUT_EXTRAS:
                found.append(Target(system=system, python=python, flags=("--extra=simbench",)))
        if system.startswith("Linux"):  # the checkout's image is built with the pins
            found.append(Target(system=system, python=IMAGE_PYTHON, flags=("--constraint=constraints.txt",)))
    return found


def resolve(target: Target, *flags: str) -> set[str]:
    """Each package with its version."""
    command = [sys.executable, "-m", "uv", "pip", "compile", "pyproject.toml", *target.flags, *flags]
    command += [f"--python-platform={SYSTEMS[target.system]}", f"--python-version={target.python}"]
    command += [f"--python={sys.executable}", "--quiet", "--no-header", "--no-annotate"]
    env = os.environ | {"MACOSX_DEPLOYMENT_TARGET": OLDEST_MACOS}
    done = subprocess.run(command, cwd=ROOT, env=env, capture_output=True, encoding="utf-8", check=False)
    if done.returncode:
        raise Unresolved(" ".join(done.stderr.split()))
    return set(done.stdout.split())


def fault_of(target: Target) -> str | None:
    try:
        from_wheels = resolve(target, "--only-binary=:all:")
        to_compile = resolve(target) - from_wheels
    except Unresolved as error:
        return str(error)
    return f"plain pip would take {', '.join(sorted(to_compile))}, not all as wheels" if to_compile else None


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*", help="only the rows that hold all of these, such as Intel 3.13")
    words = parser.parse_args().words
    chosen = [target for target in targets() if all(word in str(target) for word in words)]
    if not chosen:
        parser.error(f"no row holds {' and '.join(words)}")
    faults = 0
    with ThreadPoolExecutor(4) as pool:
        for target, fault in zip(chosen, pool.map(fault_of, chosen), strict=True):
            print(f"{target!s:<56} {fault or 'wheels'}", flush=True)
            faults += bool(fault)
    print(f"{len(chosen) - faults} passed, {faults} failed")
    return 1 if faults else 0


if __name__ == "__main__":
    sys.exit(main())
