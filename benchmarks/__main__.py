"""Run the named benchmarks one after another; with no name, those that measure speed."""

import os
import subprocess
import sys
from argparse import ArgumentParser

SPEED = (
    "messages",
    "reaction",
    "scenario",
    "solver",
    "scaling",
    "ac_plant",
    "newton_speed",
    "newton_live",
    "importing",
    "footprint",
    "large",
)
OTHERS = (
    "agreement",
    "optimality",
    "delay",
    "faults",
    "soak",
    "newton_optimum",
    "newton_steps",
    "moving",
    "cloudy_day",
    "site_faults",
    "study_year",
    "profile_reading",
    "study_speed",
    "tap_month",
    "charging",
    "devices",
    "ocpp_depot",
    "unattended",
)

parser = ArgumentParser(prog="python -m benchmarks", description=__doc__)
parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(SPEED + OTHERS))
failed = False
for name in parser.parse_args().names or SPEED:
    print(f"\n== {name}", flush=True)
    command = [sys.executable, "-m", f"benchmarks.{name}"]
    failed |= bool(
        subprocess.run(command, env=os.environ | {"OPENBLAS_NUM_THREADS": "1"}, check=False).returncode
    )
sys.exit(failed)
