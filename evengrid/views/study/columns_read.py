"""What a study read from each column of its tables, so that a wrong unit or period shows."""

from evengrid_grid.schema.site import Site

HEADINGS = ("File", "Column", "Drives", "Read as", "From", "To", "Energy", "Peak")
_UNITS = {"kw": "kW", "kvar": "kvar", "pu": "pu"}


def rows_read(site: Site) -> list[list[str]]:
    """A row of plain text under `HEADINGS` for each profile that was read from a table."""
    rows = []
    for profile in site.scenario.profiles:
        if source := profile.source:
            unit = _UNITS[profile.quantity.rpartition("_")[2]]
            energy = "-" if source.energy_kwh is None else f"{source.energy_kwh:z,.1f} {unit}h"
            drives = f"{profile.target.name}.{profile.quantity}"
            peak = f"{source.peak_kw:z,.2f} {unit}"
            rows.append(
                [source.file, source.column, drives, source.unit, source.start, source.end, energy, peak]
            )
    return rows
