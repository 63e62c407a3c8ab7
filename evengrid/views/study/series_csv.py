"""A study's series as one CSV table, with a row for each step under each controller."""

import csv
from pathlib import Path
from typing import Any

import numpy as np

from evengrid.studying.study import StudyResult
from evengrid.studying.time_steps import StepResults
from evengrid.studying.totals import StudySeries
from evengrid_grid.files.text import replacing
from evengrid_grid.schema.site import Site


def write_series(study: StudyResult, path: Path) -> None:
    times = study.times
    hours = np.diff(study.edges_s) / 3600
    with replacing(path) as scratch, scratch.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        for name, result in study.controllers.items():
            first = 0
            details = result.totals.details
            for i, series in enumerate(result.totals.pieces):
                rows = slice(first, first + len(series.max_loading))
                columns = {"time": times[rows], "hours": hours[rows], "controller": [name] * len(hours[rows])}
                columns |= _series_columns(series, study.site) | (
                    _detail_columns(details[i], study.site) if details else {}
                )
                if not first and name == next(iter(study.controllers)):
                    writer.writerow(columns)
                writer.writerows(zip(*map(_cells, columns.values()), strict=True))
                first = rows.stop


def _series_columns(series: StudySeries, site: Site) -> dict[str, Any]:
    # Every text starts with an id, so no spreadsheet takes it for a formula.
    lines = [line.name for line in site.lines] or [""]
    return vars(series) | {
        "max_line": [lines[k] for k in series.max_line.tolist()],
        "band_bus": [site.buses[i].id for i in series.band_bus.tolist()],
    }


def _detail_columns(details: StepResults, site: Site) -> dict[str, Any]:
    devices = [part.id for part in site.devices]
    parts = {
        "p_kw": devices,
        "q_kvar": devices,
        "loading": [f"{line.from_bus}/{line.to_bus}" for line in site.lines],
        "voltage_pu": [bus.id for bus in site.buses],
    }
    return {
        f"{quantity}:{name}": getattr(details, quantity)[:, i]
        for quantity, names in parts.items()
        for i, name in enumerate(names)
    }


def _cells(values: Any) -> list[Any]:
    if not isinstance(values, np.ndarray):
        return list(values)
    if values.dtype != float:
        return list(values.astype(int).tolist())
    return [f"{each:z.9g}" if each == each else "" for each in values.round(9).tolist()]
