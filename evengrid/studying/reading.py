"""A site and its timetable, from whatever a study is given."""

import os
from typing import Any, NamedTuple

import numpy as np

from evengrid.studying.profiles import WeightedProfiles
from evengrid_grid.errors import GridError
from evengrid_grid.schema.grid import AnyGrid
from evengrid_grid.schema.scenario import Profile, Scenario
from evengrid_grid.schema.site import Site
from evengrid_importers.options import ImportOptions, WithYear
from evengrid_importers.parsed.year import Year
from evengrid_importers.sources import read_net, read_with_notes

ROWS_AT_ONCE = 2000


class StudyInput(NamedTuple):
    """A site, the year of profiles that replaces its own if it has one, and the importer's notes."""

    site: Site
    year: WeightedProfiles | None
    notes: list[str]


def read_for_study(source: str | os.PathLike[str] | dict[str, Any], options: ImportOptions) -> StudyInput:
    """Read a file, an example, a SimBench code or a pandapower net."""
    with_year = WithYear(**options.model_dump(exclude_unset=True)) if options.ac else options
    reading = read_net(source, with_year) if isinstance(source, dict) else read_with_notes(source, with_year)
    name = reading.grid.name if isinstance(source, dict) else os.fspath(source)
    site = a_site(reading.grid, name=name, is_imported=reading.imported is not None)
    year = reading.imported.topology.network.year if reading.imported else None
    if not year:
        return StudyInput(site, year=None, notes=reading.notes)
    weighted = _weighted(site, year)
    return StudyInput(_with_extremes(site, weighted, year), year=weighted, notes=reading.notes)


def a_site(grid: AnyGrid, *, name: str, is_imported: bool = False) -> Site:
    """The grid itself if it is a site. Raises `GridError` for the paper's model."""
    if isinstance(grid, Site):
        return grid
    remedy = "add --ac" if is_imported else "this is the paper's model (format 1), which `compare` plays"
    raise GridError(f"a study needs a site on AC physics; {remedy}", file=name)


def _weighted(probed: Site, year: Year) -> WeightedProfiles:
    """Recover each profile's weights from a site that was imported with one probe row for each shape."""
    profiles = probed.scenario.profiles
    probes = np.array([each.values_kw for each in profiles]).reshape(-1, year.probes).T
    return WeightedProfiles(
        keys=[each.key for each in profiles],
        rows_s=year.step_s * np.arange(len(year.shares), dtype=float),
        shares=year.shares,
        weights=probes[1:] - probes[0],
        bases=probes[0],
    )


def _with_extremes(probed: Site, weighted: WeightedProfiles, year: Year) -> Site:
    """The site with each profile cut down to its lowest and highest value, all that fallback limits need."""
    lowest = np.full(len(weighted.keys), np.inf)
    highest = -lowest
    for first in range(0, len(weighted.rows_s), ROWS_AT_ONCE):
        values = weighted.at(slice(first, first + ROWS_AT_ONCE))
        lowest = np.minimum(lowest, values.min(axis=0))
        highest = np.maximum(highest, values.max(axis=0))
    profiles = tuple(
        Profile(
            **key.target._asdict(), quantity=key.quantity, times_s=(0, year.step_s), values_kw=(low, high)
        )
        for key, low, high in zip(weighted.keys, lowest.tolist(), highest.tolist(), strict=True)
    )
    scenario = Scenario(profiles=profiles, start=year.start, duration_s=year.step_s * len(weighted.rows_s))
    return probed.model_copy(update={"scenario": scenario})
