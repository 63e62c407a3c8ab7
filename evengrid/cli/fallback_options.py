"""solve's --fallback, --write and --out."""

import sys
from argparse import SUPPRESS, ArgumentParser, Namespace
from pathlib import Path

from evengrid.views.fallback_report import FallbackReport
from evengrid_grid.errors import EvengridError, GridError, printable
from evengrid_grid.files.fallback_writing import FallbackWriter
from evengrid_grid.notes import counted
from evengrid_grid.schema.site import Site
from evengrid_importers.sources import EXAMPLES, Reading, example_names


def add_fallback_options(parser: ArgumentParser) -> None:
    group = parser.add_argument_group("on a site, limits that are safe with no communication")
    group.add_argument("--fallback", action="store_true", help="work out such a limit for each device")
    group.add_argument("--write", action="store_true", help="write them into the site's file")
    group.add_argument("-o", "--out", type=Path, metavar="FILE", help="write them into a copy instead")
    # These are short for --write-back, and --write would make them ambiguous.
    parser.add_argument("--w", "--wr", "--wri", "--writ", dest="write_back", type=Path, help=SUPPRESS)


def check_fallback_options(args: Namespace) -> None:
    if (args.write or args.out) and not args.fallback:
        flag = "--write" if args.write else "--out"
        raise EvengridError(f"{flag} goes with --fallback; for a copy with the dispatch, use --write-back")
    if args.out and args.write_back and args.out.resolve() == args.write_back.resolve():
        raise EvengridError(f"--out and --write-back both name {args.out}; give each its own file")


def fallback_writer(args: Namespace, reading: Reading) -> FallbackWriter | None:
    """Refuses what --fallback cannot do. None if nothing is to be written."""
    if not args.fallback:
        return None
    is_imported = bool(reading.imported) and not args.original
    if not isinstance(reading.grid, Site):
        remedy = "add --ac" if is_imported else "this is a grid of format 1, which has no devices to limit"
        raise GridError(f"--fallback is for a site (format 2); {remedy}", file=args.grid)
    if not (args.write or args.out):
        return None
    path = Path(args.grid)
    is_example = args.grid in example_names() and not path.is_file()
    source = EXAMPLES / f"{args.grid}.yaml" if is_example else None
    if not is_imported and path.is_file():
        source = path
    if not args.out and source != path:
        what = "an example" if is_example else "imported" if is_imported else "not a regular file"
        raise GridError(f"it is {what}, so --write cannot change it; use --out FILE", file=args.grid)
    for each in (source or path, args.original):
        if args.out and each and args.out.exists() and Path(each).exists() and args.out.samefile(each):
            raise GridError("it is also the input; name another file, or use --write alone", file=str(each))
    return FallbackWriter(reading.grid, source=source, target=args.out or path, encoding=args.source_encoding)


def write_limits(writer: FallbackWriter, report: FallbackReport, notes: list[str]) -> None:
    limits_kw = report.found.limits_kw
    writer.write(limits_kw, comment="\n".join(map(printable, notes)))
    caveat = ", which are NOT ENOUGH to keep the site safe" if report.found.violations else ""
    print(f"evengrid: {writer.target} has {counted(len(limits_kw), 'limit')}{caveat}", file=sys.stderr)
