"""`solve --at`"""

import re
from argparse import ArgumentParser, Namespace
from contextlib import suppress
from datetime import date
from typing import Any

from evengrid.studying.moment import ScenarioTime, moment_of
from evengrid_grid.errors import EvengridError
from evengrid_grid.schema.formats import AnyGrid
from evengrid_importers.simbench.codes import simbench_code


def add_at_option(parser: ArgumentParser) -> None:
    text = (
        "a moment of the scenario: 20:00, '2016-06-21 13:00', or its own seconds (default: the file's values)"
    )
    parser.add_argument("--at", metavar="TIME", help=text)


def check_at_option(args: Namespace) -> None:
    """Before the grid is read. A date also chooses SimBench's day."""
    if args.at is None:
        return
    if args.check_ac or args.write_back or args.fallback:
        raise EvengridError("--check-ac, --write-back and --fallback take the file's own values, and no --at")
    if (
        simbench_code(args.grid)
        and not args.source_day
        and (day := re.match(r"\s*(\d{4}-\d\d-\d\d)", args.at))
    ):
        with suppress(ValueError):
            args.source_day = date.fromisoformat(day[1])


def chosen_moment(grid: AnyGrid, args: Namespace) -> ScenarioTime | None:
    """Says which it is, unless the output is JSON."""
    if args.at is None:
        return None
    moment = moment_of(grid, float(args.at) if re.fullmatch(r"-?\d+(\.\d*)?", args.at) else args.at)
    if not args.json:
        has_battery = any(part.kind == "battery" for part in getattr(grid, "devices", ()))
        print(f"At {moment.text}{', with batteries as charged as the file has them' * has_battery}:")
    return moment


def moment_json(moment: ScenarioTime | None) -> dict[str, Any]:
    return {"t_s": moment.t_s, "clock_time": moment.stamp} if moment else {}
