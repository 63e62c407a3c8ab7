"""A site and its timetable, from whatever a study is given."""

import os
from pathlib import Path
from typing import Any, NamedTuple

from evengrid.studying.year import WeightedProfiles, probed_year, read_year
from evengrid_grid.errors import GridError
from evengrid_grid.notes import Caveat
from evengrid_grid.schema.grid import AnyGrid
from evengrid_grid.schema.site import Site
from evengrid_importers.options import ImportOptions, WithYear
from evengrid_importers.sources import Reading, read_net, read_with_notes


class StudyInput(NamedTuple):
    """A site, the year of profiles that replaces its own if it has one, and the importer's notes."""

    site: Site
    year: WeightedProfiles | None
    notes: list[str]


def with_year(options: ImportOptions) -> ImportOptions:
    """The options, set to read SimBench's year too if they are for a site."""
    return WithYear(**options.model_dump(exclude_unset=True)) if options.ac else options


def imported_year(reading: Reading) -> WeightedProfiles | None:
    year = reading.imported and reading.imported.topology.network.year
    return probed_year(reading.grid, year) if year and isinstance(reading.grid, Site) else None


def read_for_study(
    source: str | os.PathLike[str] | dict[str, Any] | AnyGrid, options: ImportOptions
) -> StudyInput:
    """Read a file, an example, a SimBench code or a pandapower net, or take a grid as it is."""
    if isinstance(source, str | os.PathLike):
        reading = read_with_notes(source, with_year(options))
    else:
        reading = read_net(source, with_year(options)) if isinstance(source, dict) else Reading(source, [])
    try:
        return _for_study(reading, options.encoding)
    except GridError as error:
        error.file = error.file or (
            os.fspath(source) if isinstance(source, str | os.PathLike) else reading.grid.name
        )
        raise


def _for_study(reading: Reading, encoding: str | None) -> StudyInput:
    site = reading.grid
    if not isinstance(site, Site):
        remedy = (
            "add --ac" if reading.imported else "this is the paper's model (format 1), which `compare` plays"
        )
        raise GridError(f"a study needs a site on AC physics; {remedy}")
    notes = list(reading.notes)
    year = imported_year(reading)
    if site.year and not site.scenario.is_empty:
        notes.insert(0, Caveat("the scenario is studied, and not the year; for that, take the scenario out"))
    elif site.year:
        year = read_year(
            site, site.year, beside=reading.path or Path(site.name), encoding=encoding, notes=notes
        )
    if year:
        site = site.model_copy(update={"scenario": year.extremes()})
    return StudyInput(site, year=year, notes=notes)
