"""A run on disk: its grid, its facts and three CSV files. docs/results.md describes the format."""

import csv
import io
import math
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from pathlib import Path
from typing import Any, TypeVar

import msgspec

from evengrid.runs.run import Command, Run, RunFacts
from evengrid.runs.series_columns import SeriesColumns
from evengrid_broker.protocol.telemetry import Notice
from evengrid_grid.errors import GridError
from evengrid_grid.files.grid_file import write_grid
from evengrid_grid.files.text import read_text, write_text
from evengrid_importers.options import ImportOptions
from evengrid_importers.sources import read_with_notes

FACTS = "run.json"
GRID = "grid.yaml"
SERIES = "series.csv"
EVENTS = "events.csv"
COMMANDS = "commands.csv"
SAVE_EVERY_S = 1.0
Entry = TypeVar("Entry", Notice, Command)


def recording(
    run: Run, folder: Path, *, forget: bool = False
) -> AbstractContextManager[Callable[[Run], None]]:
    """`writing`, into a folder that must be new or empty."""
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise GridError("is in use; a run is recorded into a new or empty folder", file=str(folder))
    folder.mkdir(parents=True, exist_ok=True)
    return writing(run, folder, forget=forget)


@contextmanager
def writing(run: Run, folder: Path, *, forget: bool) -> Iterator[Callable[[Run], None]]:
    """Record into `folder`; yields the function to call after each frame.

    What was recorded survives any interruption. With `forget`, what is on disk leaves memory,
    so that a run can go on for ever.
    """
    columns = SeriesColumns(run.network)
    saved_notices = 0
    saved_commands = 0
    has_frames = False
    saved_s = -math.inf
    try:
        write_grid(run.grid, folder / GRID)
        with ExitStack() as stack:

            def writer(name: str, heading: Sequence[str]) -> Any:
                file = stack.enter_context(
                    (folder / name).open("w", newline="", encoding="utf-8", buffering=1)
                )
                rows = csv.writer(file, lineterminator="\n")
                rows.writerow(heading)
                return rows

            clock_heading = ["clock_time"] if run.clock.start else []
            series = writer(SERIES, [*columns.headings, *clock_heading])
            events = writer(EVENTS, [*Notice.__struct_fields__, *clock_heading])
            commands = writer(COMMANDS, Command.__struct_fields__)

            def save(run: Run) -> None:
                nonlocal saved_notices, saved_commands, has_frames, saved_s

                def clock_cell(t_s: float) -> list[str]:
                    return [run.clock.stamp(t_s) or "" for _ in clock_heading]

                series.writerow([*columns.row_of(run.frames[-1]), *clock_cell(run.end_s)])
                # Every text starts with a word or an id, so no spreadsheet takes it for a formula.
                events.writerows(
                    [*msgspec.structs.astuple(notice), *clock_cell(notice.t_s)]
                    for notice in run.notices[saved_notices:]
                )
                commands.writerows(msgspec.structs.astuple(each) for each in run.commands[saved_commands:])
                if forget:
                    del run.frames[:-1]
                    run.notices.clear()
                    run.commands.clear()
                saved_notices = len(run.notices)
                saved_commands = len(run.commands)
                has_frames = True
                if time.monotonic() >= saved_s + SAVE_EVERY_S:
                    saved_s = time.monotonic()
                    _write_facts(run, folder)

            yield save
    finally:
        if has_frames:
            _write_facts(run, folder)
        else:  # a run that never began must not use up the folder
            for name in (GRID, SERIES, EVENTS, COMMANDS):
                (folder / name).unlink(missing_ok=True)


def write_run(run: Run, folder: str | Path) -> None:
    """Save a run that is in memory."""
    with recording(run, Path(folder)) as save:
        for frame in run.frames:
            save(Run(run.grid, run.facts, frames=[frame], notices=run.notices, commands=run.commands))


def _write_facts(run: Run, folder: Path) -> None:
    write_text(folder / FACTS, msgspec.json.format(msgspec.json.encode(run.facts)).decode() + "\n")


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
    grid = read_with_notes(folder / GRID, ImportOptions()).grid  # its notes were shown when it ran
    run = Run(grid, facts)
    columns = SeriesColumns(run.network)
    series = folder / SERIES
    for line, row in _rows(series, needed=columns.needed_headings, complete=facts.complete):
        run.frames.append(columns.frame_of(row, path=series, line=line, has_gaps=bool(facts.started)))
    if not run.frames:
        raise GridError("holds no rows", file=str(series))
    run.notices = list(_entries(folder / EVENTS, Notice, facts))
    run.commands = read_commands(folder, facts)
    return run


def read_commands(folder: Path, facts: RunFacts) -> list[Command]:
    """The operators' commands of a recorded run. A folder without their file has none."""
    return list(_entries(folder / COMMANDS, Command, facts)) if (folder / COMMANDS).exists() else []


def _entries(path: Path, kind: type[Entry], facts: RunFacts) -> Iterator[Entry]:
    for line, row in _rows(path, needed=kind.__struct_fields__, complete=facts.complete):
        try:
            yield msgspec.convert(row, kind, strict=False)
        except msgspec.ValidationError as error:
            raise GridError(str(error), file=str(path), line=line) from None


def _rows(path: Path, *, needed: Sequence[str], complete: bool) -> Iterator[tuple[int, dict[str, str]]]:
    """Each row's line number, and its cells by heading."""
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
