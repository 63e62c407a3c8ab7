"""Makes or mends .venv and installs the checkout into it, unless that is done. The Makefile runs this.

It must start on whatever `python3` is, so it keeps to the syntax of Python 3.6.
"""

import argparse
import hashlib
import os
import shutil
import subprocess
import sys
from pathlib import Path
from typing import List, Optional, Sequence

ROOT = Path(__file__).resolve().parents[1]
VENV = ROOT / ".venv"
VENV_PYTHON = VENV / ("Scripts/python.exe" if sys.platform == "win32" else "bin/python")
STAMP = VENV / "evengrid-installed"
"""One line for each installation that still holds."""
HOME = VENV / "evengrid-home"
"""Where it was made. Its scripts hold that path, so a copy would run the original."""
PYTHONS = ("3.11", "3.12", "3.13", "3.14", "3.15")
_PRINT_VERSION = "import sys; assert sys.version_info >= (3, 11); print('%d.%d' % sys.version_info[:2])"


class Failure(Exception):
    """The message says what to do."""


def output_of(python: str, *, code: str) -> Optional[str]:
    """None if it fails."""
    try:
        return subprocess.check_output([python, "-c", code], stderr=subprocess.DEVNULL).decode().strip()
    except (OSError, subprocess.CalledProcessError):
        return None


def recent_python() -> str:
    """This one if it will do. macOS and older Linux keep an old `python3` beside the newer ones."""
    others = [shutil.which(f"python{version}") for version in reversed(PYTHONS)]
    for python in [sys.executable, *others]:
        if python and output_of(python, code=_PRINT_VERSION):
            return python
    raise Failure(
        f"this is Python {sys.version.split()[0]}, and {PYTHONS[0]} or newer is needed. Install one (macOS: "
        "brew install python; Linux: a package such as python3.12), and run make again. "
        "If it is not on the PATH, name it: make up PYTHON=/path/to/python3"
    )


def require_ensurepip(python: str) -> None:
    if output_of(python, code="import ensurepip") is None:
        version = output_of(python, code=_PRINT_VERSION)
        raise Failure(
            f"Python {version} is installed without its venv package. On Debian and Ubuntu: "
            f"sudo apt install python{version}-venv, and run make again"
        )


def ready_venv() -> str:
    """Returns its Python's version. One that still works is never emptied: the user may have added to it."""
    home = os.fsencode(VENV.resolve())
    has_moved = HOME.is_file() and HOME.read_bytes() != home
    if has_moved or not output_of(str(VENV_PYTHON), code=_PRINT_VERSION):
        python = recent_python()
        require_ensurepip(python)
        is_venv = (VENV / "pyvenv.cfg").is_file()
        if not is_venv and VENV.is_dir() and any(path.is_file() for path in VENV.rglob("*")):
            raise Failure(f"{VENV} is not a virtual environment; move it away, and run make again")
        if is_venv:
            print(f"evengrid: {VENV} has moved, or its Python is gone or too old; making it anew", flush=True)
        if subprocess.call([python, "-m", "venv", "--clear", "--without-pip", str(VENV)]):
            raise Failure(f"cannot make {VENV}; the cause stands above")
    HOME.write_bytes(home)
    if output_of(str(VENV_PYTHON), code="import pip") is None:
        require_ensurepip(str(VENV_PYTHON))
        if subprocess.call([str(VENV_PYTHON), "-m", "ensurepip", "--default-pip"], stdout=subprocess.DEVNULL):
            raise Failure(f"cannot put pip into {VENV}; remove that folder, and run make again")
    return output_of(str(VENV_PYTHON), code=_PRINT_VERSION) or ""


def install(*, extra: Optional[str], pins: Optional[str], pip_flags: List[str]) -> None:
    version = ready_venv()
    state = [str(ROOT), version, (ROOT / "pyproject.toml").read_bytes()]
    base = _digest(state)
    wanted = _digest([*state, extra, pins and (ROOT / pins).read_bytes()]) if extra or pins else base
    done = STAMP.read_text(encoding="ascii").split() if STAMP.is_file() else []
    if wanted in done:
        return
    if done:
        STAMP.unlink()  # pip may now move a version that an earlier installation pinned
    print(f"evengrid: installing into {VENV} for Python {version}; this takes a minute or so", flush=True)
    command = [str(VENV_PYTHON), "-m", "pip", "install", "--quiet", "--disable-pip-version-check", *pip_flags]
    command += ["--constraint", pins] if pins else []
    if subprocess.call([*command, "--editable", f".[{extra}]" if extra else "."], cwd=str(ROOT)):
        raise Failure(f"pip failed; the cause stands above. {_advice(version, is_pinned=bool(pins))}")
    STAMP.write_text(f"{base}\n{wanted}\n", encoding="ascii")


def _digest(parts: Sequence[object]) -> str:
    return hashlib.sha256(ascii(parts).encode()).hexdigest()


def _advice(version: str, *, is_pinned: bool) -> str:
    if is_pinned:
        return "The pinned versions are for Linux and Python 3.11; elsewhere, add PINS= to the make command"
    if version not in PYTHONS:
        return (
            f"Python {version} may have no wheels yet; remove .venv, and add PYTHON=python{PYTHONS[-1]} "
            "to the make command"
        )
    return (
        "If the network is up, a package may have no wheel for this system (see docs/install.md); "
        "to compile it, add WHEELS=--prefer-binary to the make command"
    )


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, epilog="Other flags go to pip.", allow_abbrev=False)
    parser.add_argument("--extra", help="one of pyproject.toml's")
    parser.add_argument("--pins", help="a file of constraints")
    args, pip_flags = parser.parse_known_args()
    try:
        install(extra=args.extra, pins=args.pins, pip_flags=pip_flags)
    except (Failure, OSError) as failure:
        print(f"evengrid: {failure}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        return 130
    return 0


if __name__ == "__main__":
    sys.exit(main())
