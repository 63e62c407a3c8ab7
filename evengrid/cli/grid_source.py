"""Reading the GRID argument, which may be another tool's file."""

import sys
from argparse import ArgumentParser, ArgumentTypeError, Namespace
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from datetime import date
from pathlib import Path
from typing import Any

from evengrid.cli import numbers
from evengrid_grid.errors import EvengridError, GridError, printable
from evengrid_grid.files.text import read_typed_text
from evengrid_grid.files.yaml_json import line_of, parse_document
from evengrid_grid.notes import Caveat
from evengrid_grid.schema.grid import AnyGrid
from evengrid_importers.options import ImportOptions, options_from
from evengrid_importers.sources import Reading, read_with_notes


def _rating(text: str) -> tuple[str, float]:
    line, _, rating_kw = text.rpartition("=")
    return line, numbers.positive(rating_kw)


def _supplier(text: str) -> tuple[str, tuple[float, float]]:
    bus, _, limits = text.rpartition("=")
    if not bus:
        raise ArgumentTypeError(f"must be BUS=KW or BUS=MIN:MAX, not {text!r}")
    low, colon, high = limits.rpartition(":")
    return bus, (numbers.finite(low), numbers.finite(high)) if colon else (0.0, numbers.positive(high))


def _assignment(text: str) -> tuple[str, str]:
    name, _, meaning = text.rpartition("=")
    if not (name and meaning):
        raise ArgumentTypeError(f"must be a name, = and what it holds, not {text!r}")
    return name, meaning


def typed_value(text: str) -> Any:
    """A value from the command line, read as it would be in a grid file."""
    try:
        return parse_document(f"value: {text}", is_json=False)["value"]
    except GridError:
        raise ArgumentTypeError(f"cannot read {text!r}; put a text that holds : or # in quotes") from None


def _change(text: str) -> tuple[str, Any]:
    name, _, value = (each.strip() for each in text.partition("="))
    if not (name and value):
        raise ArgumentTypeError(f"must be ID.KEY=VALUE, such as battery.capacity_kwh=80, not {text!r}")
    return name, typed_value(value)


def _day(text: str) -> date:
    try:
        return date.fromisoformat(text)
    except ValueError:
        raise ArgumentTypeError(f"must be a date such as 2016-06-21, not {text!r}") from None


def _power_factor(text: str) -> float:
    power_factor = numbers.positive(text)
    if power_factor > 1:
        raise ArgumentTypeError(f"must be at most 1, such as 0.95, not {text!r}")
    return power_factor


def add_source_options(parser: ArgumentParser) -> None:
    """Add the flags that say how to read GRID. A grid file needs none."""
    text = "change one value of a bus, a line (A-B), a device, control or site; may be repeated"
    parser.add_argument(
        "--set", dest="source_set", type=_change, action="append", metavar="ID.KEY=VALUE", help=text
    )
    group = parser.add_argument_group("for tables and other tools' grids")

    def add(flag: str, name: str, text: str, **details: Any) -> None:
        group.add_argument(flag, dest=f"source_{name}", default=None, help=text, **details)

    text = "read it as a site on AC physics, with voltage, reactive power and losses"
    add("--ac", "ac", text, action="store_true")
    text = "with --ac: sum the phases of loads and generators, which can hide an overloaded phase"
    add("--balanced", "balanced", text, action="store_true")
    text = (
        "with --ac: join cables in series and drop empty dead ends, so that they need no agent, or keep "
        "every bus (default: join for OpenDSS and for unbalanced grids)"
    )
    add("--cables", "cables", text, choices=("join", "keep"))
    text = "with --ac: devices without reactive limits may be asked for reactive power, down to this"
    add("--power-factor", "power_factor", text, type=_power_factor, metavar="PF")
    text = "with --ac: SimBench's chargers and heat pumps may be dimmed"
    add("--flexible", "flexible", text, action="store_true")
    add(
        "--floor", "floor_kw", "what each of those keeps (default 0)", type=numbers.non_negative, metavar="KW"
    )
    text = "with --ac: the tap changers that SimBench marks as automatic hold their voltage"
    add("--auto-tap", "auto_tap", text, action="store_true")
    text = "take this SimBench study case: hL, n1, hW, hPV, lW or lPV"
    add("--study-case", "study_case", text, metavar="CASE")
    text = "rate every line that has no rating, or one line (A-B); may be repeated"
    add("--rating", "ratings", text, type=_rating, action="append", metavar="[LINE=]KW")
    text = "rate lines that have no rating at this multiple of their flow"
    add("--headroom", "headroom", text, type=numbers.positive, metavar="F")
    text = "add a supplier that runs from 0 to KW, or MIN:MAX; may be repeated"
    add("--supplier", "suppliers", text, type=_supplier, action="append", metavar="BUS=KW")
    add("--island", "island", "leave out the external grids", action="store_true")
    text = "open a switch or line: 'switch 3', 'line 7', its name or A-B; may be repeated"
    add("--open", "open", text, action="append", metavar="NAME")
    add(
        "--droop",
        "droop_percent",
        "where none is given (default 4)",
        type=numbers.positive,
        metavar="PERCENT",
    )
    add("--day", "day", "play this day of the SimBench profiles", type=_day, metavar="YYYY-MM-DD")
    text = "of that day, or of OpenDSS's load shapes (default: each of their steps takes a second)"
    add("--speed-up", "speed_up", text, type=numbers.positive, metavar="F")
    add("--snapshot", "snapshot", "of PyPSA's time series (default: the highest load)", metavar="NAME")
    add("--lines", "lines", "the lines table that goes with a buses table", type=Path, metavar="CSV")
    text = (
        "what a file or sheet holds: buses, lines, loads, generators, ratings, ignore, ...; may be repeated"
    )
    add("--table", "tables", text, type=_assignment, action="append", metavar="NAME=ROLE")
    text = "what a column holds, as in 'P (kW)=load_kw', PD=MW or year=ignore; may be repeated"
    add("--column", "columns", text, type=_assignment, action="append", metavar="HEADING=MEANING")
    text = "of the columns whose headings state none, such as kW,ohm,A"
    add("--units", "units", text, action="append", metavar="UNITS")
    text = "the nominal voltage, line to line, where the tables give none"
    add("--voltage-kv", "voltage_kv", text, type=numbers.positive, metavar="KV")
    add("--base-mva", "base_mva", "the base of per-unit columns", type=numbers.positive, metavar="MVA")
    add("--slack", "slack", "the bus at which the public grid feeds the tables' grid", metavar="BUS")
    add("--decimal", "decimal", "the decimal mark of CSV tables", choices=("point", "comma"))
    add("--encoding", "encoding", "the file's code page, such as cp1251", metavar="NAME")


def source_options(args: Namespace) -> ImportOptions:
    given = {
        name.removeprefix("source_"): value
        for name, value in vars(args).items()
        if name.startswith("source_") and value is not None
    }
    if ratings_kw := dict(given.pop("ratings", ())):
        given |= {"rating_kw": ratings_kw.pop("", None), "ratings_kw": ratings_kw}
    if added := given.get("suppliers"):
        given["suppliers"] = dict(added)
        if len(given["suppliers"]) < len(added):
            raise EvengridError("--supplier names a bus twice; give each bus one supplier")
    for name in ("tables", "columns", "set"):
        if pairs := given.get(name):
            given[name] = dict(pairs)
            if len(given[name]) < len(pairs):
                raise EvengridError(
                    f"--{name.removesuffix('s')} has the same name twice before its =; give each once"
                )
    if "units" in given:
        given["units"] = ",".join(given["units"])
    return options_from(given)


def print_notes(notes: Iterable[str]) -> None:
    """Print notes on standard error, and those that are caveats as warnings."""
    for note in notes:
        grade = "warning" if isinstance(note, Caveat) else "note"
        print(f"evengrid: {grade}: {printable(note)}", file=sys.stderr)


def read_printing_notes(source: str, options: ImportOptions) -> Reading:
    """Read a source, and print each assumption on standard error."""
    reading = read_with_notes(source, options)
    print_notes(reading.notes)
    return reading


def read_source(source: str, args: Namespace) -> AnyGrid:
    return read_printing_notes(source, source_options(args)).grid


def refuse_to_replace(out: Path, *inputs: str | Path | None) -> None:
    if out.exists() and any(each and Path(each).exists() and out.samefile(each) for each in inputs):
        raise EvengridError(f"{out} is also the input; write to another file")


@contextmanager
def locating_errors(source: str, encoding: str | None = None) -> Iterator[None]:
    """Add the file's name and line to a fault that is found only after the file has been read."""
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
