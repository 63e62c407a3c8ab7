"""Under the stand-in for Windows, in one process: the commands that end by themselves, then the API.

It prints each one's status and output as JSON.
"""

import io
import json
import pkgutil
import shlex
import sys
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path

from tests.systems.windows import become_windows

PACKAGES = (
    "evengrid",
    "evengrid_agents",
    "evengrid_broker",
    "evengrid_gateway",
    "evengrid_grid",
    "evengrid_importers",
    "evengrid_plant",
)


def outcome(line):
    from evengrid.cli.main import main

    out = io.TextIOWrapper(io.BytesIO(), encoding="cp437", newline="\r\n")
    with redirect_stdout(out), redirect_stderr(io.StringIO()) as err:
        try:
            status = main(shlex.split(line))
        except SystemExit as refusal:
            status = refusal.code
    out.flush()
    return {"status": status, "out": out.buffer.getvalue().decode("cp437"), "err": err.getvalue()}


def through_the_api():
    import evengrid

    for package in PACKAGES:
        for module in pkgutil.walk_packages(__import__(package).__path__, prefix=f"{package}."):
            if not module.name.endswith(("__main__", ".server.embedded")):
                __import__(module.name)
    evengrid.write_run(evengrid.simulate("grid.yaml", duration_s=0.2), "api-run")
    try:
        evengrid.run_live("grid.yaml", duration_s=0.2)
    except evengrid.EvengridError as error:
        return str(error)


if __name__ == "__main__":
    become_windows()
    outcomes = {}
    with Path("in-excel.yaml").open("w"):
        for line in sys.argv[1:]:
            outcomes[line] = outcome(line)
    print(json.dumps({"commands": outcomes, "run_live": through_the_api()}))
