"""`evengrid study`: step a site through a day or a year under each controller."""

import json
import os
import sys
from argparse import ArgumentParser, ArgumentTypeError, Namespace
from pathlib import Path
from typing import Any

from evengrid.cli import numbers
from evengrid.cli.grid_source import (
    add_source_options,
    print_notes,
    refuse_to_replace,
    source_options,
    typed_value,
)
from evengrid.cli.progress import progress_shown, sigterm_as_interrupt
from evengrid.studying.reading import read_for_study
from evengrid.studying.stepping import STUDY_CONTROLLERS
from evengrid.studying.study import DEFAULT_MAX_CURTAILMENT, Request, run_studies
from evengrid.studying.variants import studies_of
from evengrid.views.study.result import Study, result_of
from evengrid.views.study.series_csv import holds_series
from evengrid_grid.errors import EvengridError, GridError
from evengrid_grid.tuning import limit_caveats


def _share(text: str) -> float:
    share = numbers.non_negative(text.strip().removesuffix("%")) / (100 if "%" in text else 1)
    if share >= 1:
        raise ArgumentTypeError(f"must be a share below 1, such as 3% or 0.03, not {text!r}")
    return share


def _varied(text: str) -> tuple[str | tuple[str, ...], list[Any]]:
    left, _, values = text.partition("=")
    names = tuple(name.strip() for name in left.split(","))
    if not (all(names) and values.strip()):
        raise ArgumentTypeError(f"must be ID.KEY=A,B,C, such as battery.capacity_kwh=40,80, not {text!r}")
    return names if names[1:] else names[0], [
        each if each != "null" else None for each in typed_value(f"[{values}]")
    ]


def add_arguments(parser: ArgumentParser) -> None:
    add = parser.add_argument
    text = "a site file, the example farm, or with --ac a SimBench code; several are set side by side"
    add("grids", nargs="+", metavar="GRID", help=text)
    text = "one study for each value, side by side; repeat it for every combination"
    add("--vary", type=_varied, action="append", default=[], metavar="ID.KEY=A,B,C", help=text)
    text = f"{', '.join(STUDY_CONTROLLERS)} (the default), exact, consensus, or module:Class; may be repeated"
    add("--controller", "--controllers", action="append", metavar="C", help=text)
    add("--from", dest="start", metavar="TIME", help="06:00, 2016-06-21, or both (default: the first row)")
    add("--to", dest="end", metavar="TIME", help="likewise; a date alone includes its day")
    add("--step", metavar="LENGTH", help="such as 5min or 1h (default: the profiles' rows)")
    add(
        "--limit",
        type=numbers.non_negative,
        metavar="LOADING",
        help="the share of a line's rating that newton and fallback keep to, such as 0.9",
    )
    add = parser.add_argument_group("how much more fits").add_argument
    text = "find how much PV or flexible load can be added, or how many vehicles"
    add("--hosting", choices=("pv", "load", "charger"), help=text)
    add("--bus", help="add it at this bus (default: over the whole grid)")
    text = "the share that may be curtailed or deferred, or that vehicles may miss "
    text += f"(default {100 * DEFAULT_MAX_CURTAILMENT:g}%%)"
    add("--max-curtailment", type=_share, metavar="SHARE", help=text)
    add = parser.add_argument_group("outputs").add_argument
    add("--json", action="store_true", help="print the result as JSON, and nothing else")
    add("--html", type=Path, metavar="FILE", help="write the report, as one file")
    add("--csv", type=Path, metavar="FILE", help="write a row for each step and controller; CSV or .xlsx")
    add("--detail", action="store_true", help="with --csv: a column for every device, line and bus")
    add_source_options(parser)


def run(args: Namespace) -> int:
    request = _request(args)
    _check_outputs(args)
    varied = dict(args.vary)
    if len(varied) < len(args.vary):
        raise EvengridError("--vary has the same name twice before its =; give all its values at once")
    options = source_options(args)
    sites = [(name, read_for_study(name, options.model_copy(update={"set": {}}))) for name in args.grids]
    studies, notes = studies_of(sites, request, changes=options.set, varied=varied)
    print_notes([*limit_caveats(args.limit, key="--limit"), *notes])
    try:
        with sigterm_as_interrupt(), progress_shown() as show:
            run_studies(studies, show)
    except KeyboardInterrupt:
        if not any(each.has_result for each in studies):
            raise
        print("evengrid: interrupted; what is done follows", file=sys.stderr)
    study = result_of(studies, notes, side_by_side=bool(varied or sites[1:]))
    print(json.dumps(study.as_json(), indent=2) if args.json else study, flush=True)
    for path, write in ((args.csv, study.write_csv), (args.html, study.write_html)):
        if path:
            write(path)
            print(f"evengrid: wrote {path}", file=sys.stderr)
    if not study.complete:
        return 130
    variants = [study] if isinstance(study, Study) else study.variants
    return 1 if any(each.unsettled_h for variant in variants for each in variant.controllers.values()) else 0


def _request(args: Namespace) -> Request:
    if args.max_curtailment is not None and not args.hosting:
        raise EvengridError("--max-curtailment goes with --hosting")
    if args.detail and not args.csv:
        raise EvengridError("--detail goes with --csv")
    names = [name.strip() for each in args.controller or () for name in each.split(",")]
    if any(":" in name for name in names):  # a user's own law may be in the working directory
        sys.path.append(str(Path.cwd()))
    return Request(
        controllers=names or STUDY_CONTROLLERS,
        start=args.start,
        end=args.end,
        step=args.step,
        limit=args.limit,
        hosting=args.hosting,
        bus=args.bus,
        max_curtailment=DEFAULT_MAX_CURTAILMENT if args.max_curtailment is None else args.max_curtailment,
        detail=args.detail,
    )


def _check_outputs(args: Namespace) -> None:
    """Refuse an output that cannot or must not be written, before the work, which may take minutes."""
    chosen = [path for path in (args.html, args.csv) if path]
    if len({path.resolve() for path in chosen}) < len(chosen):
        raise EvengridError(f"--html and --csv both name {chosen[0]}; give each a file of its own")
    for path in chosen:
        refuse_to_replace(path, *args.grids)
        if path.is_dir():
            raise GridError("cannot write it: it is a folder", file=str(path))
        if not path.parent.is_dir():
            raise GridError(f"cannot write it: there is no folder {path.parent}", file=str(path))
        if not os.access(path if path.exists() else path.parent, os.W_OK):
            raise GridError("cannot write there", file=str(path))
        if path.is_file() and path.stat().st_size and not _is_ours(path):  # such as the site's own profile
            raise GridError("is there already, and is no study's output; name another file", file=str(path))


def _is_ours(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(100).lower().startswith(b"<!doctype html") or holds_series(path)
