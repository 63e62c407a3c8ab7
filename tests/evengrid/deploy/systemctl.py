"""Stands in for systemctl: it runs the units' own commands below $DESTDIR, and waits for their READY=1."""

import os
import shlex
import socket
import string
import subprocess
import sys
from collections import defaultdict
from contextlib import suppress
from pathlib import Path

import psutil

ROOT = Path(os.environ["DESTDIR"])


def process_of(unit):
    with suppress(OSError, psutil.Error):
        process = psutil.Process(int((ROOT / f"{unit}.pid").read_text()))
        return process if process.status() != psutil.STATUS_ZOMBIE else None


def start(unit, manager):
    text = (ROOT / "etc/systemd/system" / unit).read_text()
    rows = text.replace("=/opt/", f"={ROOT}/opt/").replace("%S", str(ROOT)).splitlines()
    pairs = [row.split("=", 1) for row in rows if "=" in row]
    keys = dict(pairs)
    own = dict(each.split("=") for key, value in pairs if key == "Environment" for each in value.split())
    env = own | dict(os.environ) | {"NOTIFY_SOCKET": manager.getsockname()}
    command = shlex.split(string.Template(keys["ExecStart"]).substitute(defaultdict(str, env)))
    with (ROOT / f"{unit}.log").open("a") as log:
        process = subprocess.Popen(command, cwd=keys["WorkingDirectory"], env=env, stdout=log, stderr=log)
    (ROOT / f"{unit}.pid").write_text(str(process.pid))
    while keys["Type"] == "notify" and process.poll() is None:
        with suppress(TimeoutError):
            return b"READY=1" in manager.recv(100)
    return process.poll() is None


def main(verb, *words):
    units = [each for each in words if each.endswith(".service")]
    for unit in units:
        if verb == "stop" and (process := process_of(unit)):
            process.terminate()
            while process_of(unit):
                psutil.wait_procs([process], 0.05)
            (ROOT / f"{unit}.pid").unlink()
        elif verb == "is-active" and not process_of(unit):
            return 3
        elif verb == "start":
            with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
                (ROOT / "notify").unlink(missing_ok=True)
                manager.bind(str(ROOT / "notify"))
                manager.settimeout(0.1)
                if not start(unit, manager):
                    return 1
    return 0


sys.exit(main(*sys.argv[1:]))
