"""The flags of the commands that can use real devices, and a site's file read for them."""

from argparse import ArgumentParser, Namespace
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from evengrid_grid.errors import EvengridError, GridError
from evengrid_grid.files.text import read_typed_text
from evengrid_grid.files.yaml_json import line_of

WRITE_HELP = "write to the devices; without this, only show what would be written"


def add_device_options(parser: ArgumentParser) -> None:
    group = parser.add_argument_group("real devices")
    text = "use the devices and meters that the site's file names, in place of the simulated plant"
    group.add_argument("--devices", action="store_true", help=text)
    group.add_argument("--write", action="store_true", help=WRITE_HELP)


def check_device_options(args: Namespace) -> None:
    if args.write and not args.devices:
        raise EvengridError("--write is for real devices; add --devices")


@contextmanager
def blaming(source: str, encoding: str | None = None) -> Iterator[None]:
    """Entries are judged after the file has been read, so their faults get its name and line here."""
    try:
        yield
    except GridError as error:
        if not error.file:
            error.file = source
            with suppress(GridError):
                error.line = (
                    line_of(read_typed_text(Path(source), encoding, []), error.path) if error.path else None
                )
        raise
