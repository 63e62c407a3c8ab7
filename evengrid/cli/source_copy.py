"""--write-back and --original, for the commands that end in a dispatch."""

import sys
from argparse import ArgumentParser, Namespace
from pathlib import Path

from evengrid.cli.grid_source import read_aloud, refuse_to_replace, source_options
from evengrid_grid.schema.site import Site
from evengrid_importers.options import ImportOptions
from evengrid_importers.sources import Reading, read_with_notes


def add_copy_options(parser: ArgumentParser, *, dispatch: str, original_for: str) -> None:
    text = f"write a copy of the pandapower file that carries {dispatch}"
    parser.add_argument("--write-back", type=Path, metavar="JSON", help=text)
    text = f"for {original_for}, the file that GRID was imported from; the import options then apply to it"
    parser.add_argument("--original", metavar="FILE", help=text)


def read_with_original(args: Namespace) -> Reading:
    """GRID, with the way back to its source, or to the file that --original names."""
    if args.write_back:
        refuse_to_replace(args.write_back, args.grid, args.original)
    if not args.original:
        return read_aloud(args.grid, source_options(args))
    reading = read_aloud(args.grid, ImportOptions(ac=bool(args.source_ac)))
    if isinstance(reading.grid, Site):
        args.source_ac = True
    # The original's assumptions were stated when it was imported, and the grid may have replaced them.
    imported = read_with_notes(args.original, source_options(args)).imported
    return Reading(reading.grid, reading.notes, imported)


def say_written(path: Path) -> None:
    print(f"evengrid: {path} carries the dispatch", file=sys.stderr)
