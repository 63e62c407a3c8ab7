"""`evengrid simulate`: run the agents and the plant in virtual time, or repeat a recorded run."""

import json
import sys
from argparse import ArgumentParser, Namespace
from contextlib import ExitStack
from pathlib import Path

from evengrid.ac_check.write_back import WriteBack
from evengrid.cli.grid_options import (
    add_copy_options,
    add_grid_options,
    add_simulation_options,
    checked_settings_applied,
    network_applied,
    own_law_from,
    read_with_original,
    say_written,
)
from evengrid.cli.progress import progress_shown, sigterm_as_interrupt
from evengrid.runs.recording import GRID, is_run, read_commands, read_facts, recording
from evengrid.runs.run import Command
from evengrid.simulation.simulating import new_run, simulate_run
from evengrid.views.text.run import print_run
from evengrid_grid.controllers import CONTROLLERS
from evengrid_grid.errors import EvengridError


def add_arguments(parser: ArgumentParser) -> None:
    parser.epilog = "GRID may also be the folder of a recorded run, which is then repeated."
    add_grid_options(parser)
    add_simulation_options(parser)
    parser.add_argument("--no-scenario", action="store_true", help="leave the loads alone")
    parser.add_argument("--out", type=Path, metavar="DIR", help="record the run there")
    parser.add_argument("--json", action="store_true", help="print the result as JSON, and nothing else")
    add_copy_options(parser, dispatch="the run's last dispatch", original_for="--write-back")


def run(args: Namespace) -> int:
    if args.original and not args.write_back:
        raise EvengridError("--original goes with --write-back")
    commands = _repeat(Path(args.grid), args) if is_run(args.grid) else []
    reading = read_with_original(args)
    copy = WriteBack(reading.imported, reading.grid, args.write_back) if args.write_back else None
    record = new_run(
        network_applied(checked_settings_applied(reading.grid, args), args),
        controller=args.controller,
        duration_s=args.duration,
        seed=args.seed or 0,
        sample_s=args.sample,
        play_scenario=not args.no_scenario,
        commands=commands,
        is_recorded=bool(args.out),
    )
    try:
        with sigterm_as_interrupt(), ExitStack() as stack:
            watchers = [stack.enter_context(recording(record, args.out))] if args.out else []
            simulate_run(record, own_law_from(args), watchers, stack.enter_context(progress_shown()))
    except KeyboardInterrupt:
        if not record.frames:
            raise
        kept = f"{args.out} holds the run so far" if args.out else "what is done follows"
        print(f"evengrid: interrupted; {kept}", file=sys.stderr)
    if args.json:
        print(json.dumps(record.as_json(), indent=2))
    else:
        print_run(record)
    if not record.facts.complete:
        return 130
    if copy:
        copy.of_run(record)
        say_written(args.write_back)
    return 0


def _repeat(folder: Path, args: Namespace) -> list[Command]:
    """Take from a recorded run every setting that no flag gives. Returns the commands to play."""
    facts = read_facts(folder)
    # A file never gets to name code to import.
    if not args.controller and facts.controller not in CONTROLLERS:
        raise EvengridError(
            f"{folder} ran under a law of your own; to load it, add --controller {facts.controller!r}"
        )
    commands = [] if args.no_scenario else read_commands(folder, facts)
    args.grid = str(folder / GRID)
    args.no_scenario = args.no_scenario or not facts.play_scenario
    args.duration = args.duration or facts.duration_s
    args.sample = args.sample or facts.sample_s
    args.seed = facts.seed if args.seed is None else args.seed
    return commands
