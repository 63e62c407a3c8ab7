"""A run on disk: its grid, its facts and three CSV files. docs/simulation.md describes the format."""

import csv
import io
import math
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, TypeVar

import msgspec

from evengrid.runs.run import Command, Frame, Run, RunFacts, worst_loading
from evengrid_broker.protocol.telemetry import Notice, Snapshot
from evengrid_grid.errors import GridError
from evengrid_grid.files.text import read_text, write_text
from evengrid_grid.files.writing import write_grid
from evengrid_grid.model.grid import Grid
from evengrid_grid.sources import read_grid

FACTS = "run.json"
GRID = "grid.yaml"
SERIES = "series.csv"
EVENTS = "events.csv"
COMMANDS = "commands.csv"
SAVE_EVERY_S = 1.0
Entry = TypeVar("Entry", Notice, Command)

# Column prefix -> the snapshot's field.
_OF_LINES = {"flow_kw": "flows_kw", "closed": "closed", "controllable": "controllable"}
_OF_BUSES = {"load_kw": "loads_kw", "frequency_hz": "frequencies_hz", "energised": "energised"}
_OF_SUPPLIERS = {
    "setpoint_kw": "setpoints_kw",
    "output_kw": "outputs_kw",
    "min_kw": "min_kw",
    "max_kw": "max_kw",
    "supplying": "supplying",
}
_FLAGS = ("closed", "controllable", "energised", "supplying")


def _columns(grid: Grid) -> list[tuple[str, str, int]]:
    """The heading, field and index of every column that is read back. No id holds a /."""
    lines = [(f"{line.from_bus}/{line.to_bus}", k) for k, line in enumerate(grid.lines)]
    buses = [(bus.id, i) for i, bus in enumerate(grid.buses)]
    suppliers = [(name, i) for name, i in buses if grid.buses[i].supplier]
    groups = ((_OF_LINES, lines), (_OF_SUPPLIERS, suppliers), (_OF_BUSES | {"estimate": "estimates"}, buses))
    return [
        (f"{prefix}/{name}", field, index)
        for fields, members in groups
        for prefix, field in fields.items()
        for name, index in members
    ]


@contextmanager
def recording(run: Run, folder: Path, *, forget: bool = False) -> Iterator[Callable[[Run], None]]:
    """Yields the function to call after each frame. What was recorded survives any interruption.

    With `forget`, what is on disk leaves memory, so that a run can go on for ever.
    """
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise GridError("is in use; a run is recorded into a new or empty folder", file=str(folder))
    folder.mkdir(parents=True, exist_ok=True)
    columns = _columns(run.grid)
    notices = 0
    commands = 0
    frames = 0
    saved_s = -math.inf
    try:
        write_grid(run.grid, folder / GRID)
        with ExitStack() as stack:
            files = (
                stack.enter_context((folder / name).open("w", newline="", encoding="utf-8", buffering=1))
                for name in (SERIES, EVENTS, COMMANDS)
            )
            series, events, orders = (csv.writer(file, lineterminator="\n") for file in files)
            series.writerow(
                ["t_s", "worst_loading", "worst_uncontrollable_loading", *(c[0] for c in columns)]
            )
            events.writerow(Notice.__struct_fields__)
            orders.writerow(Command.__struct_fields__)

            def save(run: Run) -> None:
                nonlocal notices, commands, frames, saved_s
                series.writerow(_row(run.grid, run.frames[-1], columns))
                # Every text starts with a word or an id, so no spreadsheet takes it for a formula.
                events.writerows(msgspec.structs.astuple(notice) for notice in run.notices[notices:])
                orders.writerows(msgspec.structs.astuple(command) for command in run.commands[commands:])
                if forget:
                    del run.frames[:-1], run.notices[:], run.commands[:]
                notices = len(run.notices)
                commands = len(run.commands)
                frames = frames + 1
                if time.monotonic() >= saved_s + SAVE_EVERY_S:
                    saved_s = time.monotonic()
                    _write_facts(run, folder)

            yield save
    finally:
        if frames:
            _write_facts(run, folder)
        else:  # a run that never began must not use up the folder
            for name in (GRID, SERIES, EVENTS, COMMANDS):
                (folder / name).unlink(missing_ok=True)


def write_run(run: Run, folder: str | Path) -> None:
    """Save a run that is in memory."""
    with recording(run, Path(folder)) as save:
        for frame in run.frames:
            save(Run(run.grid, run.facts, [frame], run.notices, run.commands))


def _write_facts(run: Run, folder: Path) -> None:
    write_text(folder / FACTS, msgspec.json.format(msgspec.json.encode(run.facts)).decode() + "\n")


def _row(grid: Grid, frame: Frame, columns: list[tuple[str, str, int]]) -> list[str]:
    plant = frame.plant
    fields = msgspec.structs.asdict(plant) | {"estimates": frame.estimates}
    values = [plant.t_s, worst_loading(grid, plant), worst_loading(grid, plant, controllable=False)]
    values += [fields[field][index] for _, field, index in columns]
    return ["" if value is None else f"{value:.10g}" for value in values]


def is_run(source: str | Path) -> bool:
    return (Path(source) / FACTS).is_file()


def read_facts(folder: Path) -> RunFacts:
    if not is_run(folder):
        raise GridError(f"not a recorded run: it has no {FACTS}; --out DIR records one", file=str(folder))
    try:
        return msgspec.json.decode(read_text(folder / FACTS), type=RunFacts)
    except (msgspec.DecodeError, RecursionError) as error:
        newer = "; a newer evengrid may read it" if "$.format" in str(error) else ""
        raise GridError(f"{error}{newer}", file=str(folder / FACTS)) from None


def read_run(folder: str | Path) -> Run:
    """Open a recorded run, whole or interrupted. Raises `GridError`."""
    folder = Path(folder)
    facts = read_facts(folder)
    grid = read_grid(folder / GRID)
    run = Run(grid, facts)
    columns = _columns(grid)
    for line, row in _rows(folder / SERIES, ["t_s", *(column[0] for column in columns)], facts.complete):
        run.frames.append(_frame(grid, row, columns, folder / SERIES, line))
    if not run.frames:
        raise GridError("holds no rows", file=str(folder / SERIES))
    run.notices = list(_entries(folder / EVENTS, Notice, facts))
    run.commands = read_commands(folder, facts)
    return run


def read_commands(folder: Path, facts: RunFacts) -> list[Command]:
    """A run without the file had none."""
    return list(_entries(folder / COMMANDS, Command, facts)) if (folder / COMMANDS).exists() else []


def _entries(path: Path, kind: type[Entry], facts: RunFacts) -> Iterator[Entry]:
    for line, row in _rows(path, list(kind.__struct_fields__), facts.complete):
        try:
            yield msgspec.convert(row, kind, strict=False)
        except msgspec.ValidationError as error:
            raise GridError(str(error), file=str(path), line=line) from None


def _rows(path: Path, needed: list[str], complete: bool) -> Iterator[tuple[int, dict[str, str]]]:
    text = read_text(path, max_bytes=16 * 2**30)
    if not complete:  # the writer may have been killed in the middle of a row
        text = text[: text.rfind("\n") + 1]
    reader = csv.reader(io.StringIO(text, newline=""))
    try:
        rows = ([cell.strip() for cell in row] for row in reader if "".join(row).strip())
        heading = next(rows, [])
        if missing := sorted(set(needed) - set(heading)):
            cause = f"has no column {missing[0]!r}; it must stay as it was recorded, with commas"
            raise GridError(cause, file=str(path), line=reader.line_num)
        for row in rows:
            if len(row) != len(heading):
                cause = f"has {len(row)} cells where the heading has {len(heading)}"
                raise GridError(cause, file=str(path), line=reader.line_num)
            yield reader.line_num, dict(zip(heading, row, strict=True))
    except csv.Error as error:
        raise GridError(f"not valid CSV: {error}", file=str(path), line=reader.line_num) from None


def _frame(
    grid: Grid, row: dict[str, str], columns: list[tuple[str, str, int]], path: Path, line: int
) -> Frame:
    def number(heading: str) -> float:
        try:
            if math.isfinite(value := float(row[heading])):
                return value
        except ValueError:
            pass
        raise GridError(f"must be a finite number, not {row[heading]!r}", (heading,), str(path), line)

    fields: dict[str, Any] = {
        field: [False if field in _FLAGS else 0.0] * len(members)
        for group, members in ((_OF_LINES, grid.lines), (_OF_BUSES | _OF_SUPPLIERS, grid.buses))
        for field in group.values()
    }
    estimates: list[float | None] = [None] * len(grid.buses)
    for heading, field, index in columns:
        if field != "estimates":
            fields[field][index] = bool(number(heading)) if field in _FLAGS else number(heading)
        elif row[heading]:
            estimates[index] = number(heading)
    return Frame(Snapshot(t_s=number("t_s"), **fields), estimates)
