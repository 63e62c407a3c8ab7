"""A year of profiles as weighted sums of a few shapes, from SimBench or from the table beside a site."""

import csv
import json
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from evengrid.runs.clock import Clock
from evengrid_grid.arrays import Vector
from evengrid_grid.errors import GridError
from evengrid_grid.files.grid_file import read_grid_file
from evengrid_grid.files.text import replacing
from evengrid_grid.schema.checks import check_known
from evengrid_grid.schema.scenario import Profile, Scenario, SeriesKey, check_series_value
from evengrid_grid.schema.site import Site
from evengrid_grid.schema.site_checks import change_fault
from evengrid_grid.schema.year import WeightedSeries, YearTable
from evengrid_importers.parsed.year import Year

ROWS_AT_ONCE = 2000
ROUNDING = 2e-6
"""A weight below this is what the importer's rounding to six decimals has left of none."""


@dataclass(frozen=True, kw_only=True)
class WeightedProfiles:
    """Profiles that are weighted sums of a few shapes: `bases + shares[row] @ weights`."""

    keys: list[SeriesKey]
    shapes: list[str]
    start: str | None
    rows_s: Vector
    end_s: float
    shares: Vector
    weights: Vector
    bases: Vector

    def at(self, rows: np.ndarray | slice) -> Vector:
        """The profiles' values in these rows, to the six decimals that the importer gives any profile."""
        values: Vector = (self.bases + self.shares[rows] @ self.weights).round(6)
        return values

    def extremes(self) -> Scenario:
        """A scenario with only each profile's lowest and highest value, all that fallback limits need."""
        lowest = np.full(len(self.keys), np.inf)
        highest = -lowest
        for first in range(0, len(self.rows_s), ROWS_AT_ONCE):
            values = self.at(slice(first, first + ROWS_AT_ONCE))
            lowest = np.minimum(lowest, values.min(axis=0))
            highest = np.maximum(highest, values.max(axis=0))
        profiles = []
        for i, (key, *values_kw) in enumerate(zip(self.keys, lowest.tolist(), highest.tolist(), strict=True)):
            try:
                for value in values_kw:
                    check_series_value(key.quantity, value)
            except ValueError as error:
                raise GridError(str(error), ("year", "series", i)) from None
            profiles.append(
                Profile(
                    **key.target._asdict(), quantity=key.quantity, times_s=(0, 1), values_kw=tuple(values_kw)
                )
            )
        return Scenario(profiles=tuple(profiles), start=self.start, duration_s=self.end_s)


def probed_year(probed: Site, year: Year) -> WeightedProfiles:
    """Recover each profile's weights from a site that was imported with one probe row for each shape."""
    profiles = probed.scenario.profiles
    probes = np.array([each.values_kw for each in profiles]).reshape(-1, year.probes).T
    weights = probes[1:] - probes[0]
    weights[np.abs(weights) < ROUNDING] = 0.0
    used = np.flatnonzero(weights.any(axis=1))
    return WeightedProfiles(
        keys=[each.key for each in profiles],
        shapes=[year.names[i] for i in used],
        start=year.start,
        rows_s=year.step_s * np.arange(len(year.shares), dtype=float),
        end_s=year.step_s * len(year.shares),
        shares=(year.shares * year.peaks)[:, used].round(9),
        weights=(weights / year.peaks[:, None])[used],
        bases=probes[0],
    )


def write_year(year: WeightedProfiles, path: Path) -> YearTable:
    """Write the shapes as CSV. Returns the key by which a site's file in the same folder names them."""
    clock = Clock(start=year.start)
    with replacing(path) as scratch, scratch.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(["time", *year.shapes])
        for t_s, shares in zip(year.rows_s.tolist(), year.shares.tolist(), strict=True):
            writer.writerow([clock.stamp(t_s), *(f"{each:.9g}" for each in shares)])
    series = tuple(
        WeightedSeries(
            **key.target._asdict(),
            quantity=key.quantity,
            constant=base,
            columns={
                shape: float(f"{weight:.7g}")
                for shape, weight in zip(year.shapes, weights, strict=True)
                if weight
            },
        )
        for key, base, weights in zip(year.keys, year.bases.tolist(), year.weights.T.tolist(), strict=True)
    )
    return YearTable(file=path.name, time_zone=clock.zone, series=series)


def read_year(
    site: Site, table: YearTable, *, beside: Path, encoding: str | None, notes: list[str]
) -> WeightedProfiles:
    """Read the year that the site's file, which lies at `beside`, names."""
    _check_series(site, table)
    shapes = list(dict.fromkeys(heading for each in table.series for heading in each.columns))
    read = _shapes_as_scenario(table, shapes, beside=beside, encoding=encoding, notes=notes)
    by_number = {int(each.target.name): each for each in read.profiles}
    rows_s = np.unique(np.concatenate([each.times_s for each in read.profiles]))
    shares = [
        np.array(each.values_kw)[(np.searchsorted(each.times_s, rows_s, side="right") - 1).clip(0)]
        for each in (by_number[i] for i in range(len(shapes)))
    ]
    return WeightedProfiles(
        keys=[each.key for each in table.series],
        shapes=shapes,
        start=read.start,
        rows_s=rows_s,
        end_s=read.clock_end_s,
        shares=np.column_stack(shares),
        weights=np.array([[each.columns.get(shape, 0.0) for each in table.series] for shape in shapes]),
        bases=np.array([each.constant for each in table.series]),
    )


def _check_series(site: Site, table: YearTable) -> None:
    buses = {bus.id: i for i, bus in enumerate(site.buses)}
    devices = {part.id: part for part in site.devices}
    seen = set()
    for i, series in enumerate(table.series):
        if series.bus:
            check_known(series.bus, buses, ("year", "series", i, "bus"))
        fault = change_fault(series.key.target, [series.quantity], devices)
        if series.key in seen:
            fault = f"{series.quantity} of {series.key.target} has a series already"
        if fault:
            raise GridError(fault, ("year", "series", i))
        seen.add(series.key)
    if not any(series.columns for series in table.series):
        raise GridError("no series names a column of the table", ("year", "series"))


def _shapes_as_scenario(
    table: YearTable, shapes: list[str], *, beside: Path, encoding: str | None, notes: list[str]
) -> Scenario:
    """Read each shape as the profile of a stand-in device, so that it may be saved as any profile may."""
    columns = {str(i): heading for i, heading in enumerate(shapes)}
    devices = [{"id": name, "bus": "bus", "kind": "pv", "rated_kva": 1} for name in columns]
    document = {
        "format": 2,
        "voltage_kv": 1,
        "buses": [{"id": "bus"}],
        "devices": [{"id": "mains", "bus": "bus", "kind": "grid"}, *devices],
        "scenario": {
            "profiles": [{"file": table.file, "time_zone": table.time_zone, "unit": "kW", "columns": columns}]
        },
    }
    stand_in = beside.with_suffix(".json")
    try:
        text = json.dumps(document)
        return read_grid_file(
            stand_in, text, encoding=encoding, notes=notes, refuse_foreign=lambda _: None
        ).scenario
    except GridError as error:
        if error.file != str(stand_in):  # a fault in the table has its own place
            raise
        raise GridError(error.cause, ("year", "file")) from None
