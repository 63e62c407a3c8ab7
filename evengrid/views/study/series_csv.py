"""The series of studies as one table, with a row for each step under each controller.

It is written as CSV or as a workbook, or handed over as a data frame.
"""

import csv
from collections.abc import Iterator, Sequence
from contextlib import closing
from datetime import datetime
from pathlib import Path
from typing import Any
from zipfile import is_zipfile

import numpy as np

from evengrid.studying.study import StudyResult
from evengrid.studying.time_steps import StepResults
from evengrid.studying.totals import StudySeries
from evengrid_grid.errors import EvengridError, GridError
from evengrid_grid.files.text import replacing
from evengrid_grid.phases import CONDUCTORS, PHASES
from evengrid_grid.schema.site import Site

Columns = dict[str, Any]
"""Some rows of the table, as a list or an array for each heading."""
FIRST_HEADINGS = ("time", "hours", "controller")
UNBALANCED_HEADINGS = ("max_conductor", "band_phase", "voltage_unbalance_percent")
SHEET_ROWS = 1_048_576
SHEET_COLUMNS = 16_384


def write_series(studies: Sequence[StudyResult], path: Path, *, by_variant: bool = False) -> None:
    parts = list(_parts(studies, by_variant=by_variant))
    headings = list(dict.fromkeys(heading for part in parts for heading in part))
    with replacing(path) as scratch:
        if path.suffix.lower() == ".xlsx":
            _write_workbook(parts, headings, scratch, name=str(path))
            return
        with scratch.open("w", encoding="utf-8", newline="") as file:
            writer = csv.writer(file, lineterminator="\n")
            writer.writerow(headings)
            for row in _rows(parts, headings):
                writer.writerow([f"{each:z.9g}" if isinstance(each, float) else each for each in row])


def series_frame(studies: Sequence[StudyResult], *, by_variant: bool = False) -> Any:
    try:
        import pandas as pd
    except ImportError:
        raise EvengridError("a data frame needs pandas: pip install pandas") from None
    frames = [pd.DataFrame(part) for part in _parts(studies, by_variant=by_variant)]
    frame = pd.concat(frames, ignore_index=True)
    times = [_moment(stamp) for stamp in frame["time"]]
    if all(isinstance(each, datetime) and each.tzinfo for each in times):
        times = pd.to_datetime(times, utc=True).tz_convert(studies[0].clock.local(0).tzinfo)
    return frame.assign(time=times)


def holds_series(path: Path) -> bool:
    """Whether the file is one that `write_series` wrote, and has not been added to."""
    if not is_zipfile(path):
        with path.open("rb") as file:
            return file.read(100).startswith(",".join(FIRST_HEADINGS).encode())
    import openpyxl

    try:
        with closing(openpyxl.load_workbook(path, read_only=True)) as book:
            return book.sheetnames == ["series"] and next(book["series"].values)[:3] == FIRST_HEADINGS
    except Exception:  # openpyxl raises all kinds on a zip file that is no workbook
        return False


def _parts(studies: Sequence[StudyResult], *, by_variant: bool) -> Iterator[Columns]:
    for study in studies:
        times = study.times
        hours = np.diff(study.edges_s) / 3600
        for name, result in study.controllers.items():
            first = 0
            details = result.totals.details
            for i, series in enumerate(result.totals.pieces):
                count = len(series.max_loading)
                rows = slice(first, first + count)
                columns = dict(zip(FIRST_HEADINGS, (times[rows], hours[rows], [name] * count), strict=True))
                if by_variant:
                    columns["variant"] = [_as_text(study.label)] * count
                columns |= _series_columns(series, study.site)
                yield columns | (_detail_columns(details[i], study.site) if details else {})
                first = rows.stop


def _as_text(label: str) -> str:
    """A label that no spreadsheet takes for a formula. A file's name may start with anything."""
    return f"./{label}" if label.startswith(tuple("=+-@\t\r")) else label


def _series_columns(series: StudySeries, site: Site) -> Columns:
    # Every text starts with an id, so no spreadsheet takes it for a formula.
    lines = [line.name for line in site.lines] or [""]
    columns = dict(vars(series))
    tapped = [f"tap_position:{line.from_bus}/{line.to_bus}" for line in site.lines if line.tap_changer]
    columns |= zip(tapped, columns.pop("tap_positions").T, strict=True)
    if site.is_unbalanced:
        # The index -1 takes the empty name.
        columns["max_conductor"] = [(*CONDUCTORS, "")[i] for i in series.max_conductor.tolist()]
        columns["band_phase"] = [(*PHASES, "")[i] for i in series.band_phase.tolist()]
    else:
        columns = {name: each for name, each in columns.items() if name not in UNBALANCED_HEADINGS}
    return columns | {
        "max_line": [lines[k] for k in series.max_line.tolist()],
        "band_bus": [site.buses[i].id for i in series.band_bus.tolist()],
    }


def _detail_columns(details: StepResults, site: Site) -> Columns:
    devices = [part.id for part in site.devices]
    parts = {
        "p_kw": devices,
        "q_kvar": devices,
        "loading": [f"{line.from_bus}/{line.to_bus}" for line in site.lines],
        "voltage_pu": [bus.id for bus in site.buses],
    }
    columns = {
        f"{quantity}:{name}": getattr(details, quantity)[:, i]
        for quantity, names in parts.items()
        for i, name in enumerate(names)
    }
    if site.is_unbalanced:
        for i, name in enumerate(parts["loading"]):
            headings = [f"loading:{name}:{each}" for each in CONDUCTORS]
            columns |= zip(headings, details.conductor_loading[:, i].T, strict=True)
        for i, name in enumerate(parts["voltage_pu"]):
            headings = [f"voltage_pu:{name}:{each}" for each in PHASES]
            columns |= zip(headings, details.phase_voltage_pu[:, i].T, strict=True)
    return columns


def _rows(parts: list[Columns], headings: list[str]) -> Iterator[tuple[Any, ...]]:
    """The table's rows, with None for NaN, and where a variant lacks a column."""
    for part in parts:
        blank = [None] * len(part["time"])
        yield from zip(*(_cells(part.get(heading, blank)) for heading in headings), strict=True)


def _cells(values: Any) -> list[Any]:
    if not isinstance(values, np.ndarray):
        return list(values)
    if values.dtype != float:
        return list(values.astype(int).tolist())
    return [each if each == each else None for each in values.round(9).tolist()]


def _moment(stamp: str) -> datetime | str:
    """The time that a stamp gives, or the stamp itself if it has no date."""
    try:
        return datetime.fromisoformat(stamp)
    except ValueError:
        return stamp


def _write_workbook(parts: list[Columns], headings: list[str], path: Path, *, name: str) -> None:
    import openpyxl

    count = sum(len(part["time"]) for part in parts)
    if count >= SHEET_ROWS or len(headings) > SHEET_COLUMNS:
        size = f"{count:,} rows of {len(headings):,} columns"
        raise GridError(f"{size} are more than a sheet holds; write a .csv file", file=name)
    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet("series")
    sheet.freeze_panes = "B2"
    sheet.column_dimensions["A"].width = 20
    sheet.append(headings)
    for stamp, *cells in _rows(parts, headings):
        moment = _moment(stamp)
        # A cell has no time zone, so it gets the local time.
        sheet.append([moment.replace(tzinfo=None) if isinstance(moment, datetime) else moment, *cells])
    book.save(path)
