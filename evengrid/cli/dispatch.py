"""From arguments to a command. Only that command's module is imported, which keeps an agent small."""

import argparse
import importlib
import io
import os
import sys
from collections.abc import Callable, Sequence
from types import ModuleType

from evengrid_grid.errors import EvengridError, suggestion
from evengrid_grid.systems import is_closed_pipe, require_launcher

COMMANDS = {
    "up": "run a microgrid live: a broker, the plant and one agent per bus",
    "inject": "change a load or a device in a running grid",
    "watch": "follow a running grid",
    "dashboard": "show a running grid or a recorded run in the browser",
    "solve": "find the best set-points, or a site's fallback limits",
    "simulate": "run the same agents and plant in virtual time",
    "compare": "simulate the controllers side by side",
    "study": "step a site through a day or a year in clock time, under each controller",
    "plot": "draw a recorded run",
    "import": "turn another tool's file into a grid file",
    "schema": "print the JSON Schema of a grid file, for editors",
    "probe": "read a SunSpec device: its make, ratings, readings and controls",
    "emulate": "serve a site's plant as SunSpec devices on loopback, to rehearse with",
    "commission": "check a real site's wiring, by moving each device a little",
    "record": "record a site that runs on real devices, by day and within a size",
    "deploy": "write container and host bundles for a grid",
    "agent": "run the agent of one bus, or of several",
    "plant": "run the plant alone",
    "gateway": "join some buses' real devices to their agents",
    "provision": "write each container's configuration and secrets (compose runs this)",
}
EXIT_STATUS = (
    "The exit status is 0 with a result, even an overload; 1 if a solve fails or commission finds a fault; "
    "2 if an input or the surroundings are at fault; and 130 if Ctrl-C cuts the work short."
)
_MODULES = {"import": "import_grid"}


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: object, **__: object) -> None:
        from importlib.metadata import version

        print(f"evengrid {version('evengrid')}")
        parser.exit()


def module_of(command: str) -> ModuleType:
    """The module that has the command's `add_arguments` and `run`."""
    return importlib.import_module(f"evengrid.cli.{_MODULES.get(command, command)}")


def dispatch(argv: Sequence[str] | None, *, on_start: Callable[[], None]) -> int:
    """Run the command and return its exit status. `on_start` is called between loading and running it."""
    words = list(sys.argv[1:] if argv is None else argv)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # ids may be beyond the terminal's encoding
    parser = argparse.ArgumentParser(
        prog="evengrid",
        description="Keep the lines of a radial microgrid out of overload, with no central controller.",
        epilog=EXIT_STATUS,
    )
    parser.add_argument("--version", action=_Version, nargs=0, help="show the version and exit")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND")
    parsers = {
        name: commands.add_parser(name, help=text, description=text) for name, text in COMMANDS.items()
    }
    if not words or words[0].startswith("-"):
        parser.parse_args(words[:1])
        parser.print_help()
        return 0 if not words else 2
    if words[0] not in COMMANDS:
        parser.error(f"unknown command {words[0]!r}{suggestion(words[0], COMMANDS)}")
    try:
        module = module_of(words[0])
        module.add_arguments(parsers[words[0]])
        args = parsers[words[0]].parse_args(words[1:])
        if words[0] == "up":
            require_launcher()
        on_start()
        status: int = module.run(args)
        sys.stdout.flush()
    except EvengridError as error:
        print(f"evengrid: {error}", file=sys.stderr)
        return 2
    except OSError as error:
        if is_closed_pipe(error):  # the reader, such as `head`, has had enough
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return 141
        print(
            f"evengrid: {f'{error.filename}: ' if error.filename else ''}{error.strerror or error}",
            file=sys.stderr,
        )
        return 2
    return status
