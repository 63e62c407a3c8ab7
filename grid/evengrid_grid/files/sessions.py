"""Sessions that a site file keeps in tables, turned into the inline ones of its scenario."""

from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

from evengrid_grid.devices.charger import Charger
from evengrid_grid.errors import GridError
from evengrid_grid.files.session_entry import SessionFile
from evengrid_grid.notes import Caveat, counted
from evengrid_grid.schema.building import build_part
from evengrid_grid.schema.site import Site

if TYPE_CHECKING:
    from evengrid_grid.files.session_table import SessionRow


def inline_sessions(
    data: dict[str, Any], *, folder: Path, encoding: str | None, notes: list[str]
) -> "list[int | SessionRow]":
    """Replace each entry that names a file by its sessions. Returns each session's entry, or its row."""
    scenario = data.get("scenario")
    if not (isinstance(scenario, dict) and isinstance(entries := scenario.get("sessions"), list)):
        return []
    if entries and scenario.get("profiles") and not scenario.get("start"):
        cause = "the profiles have no clock times, so they begin at the midnight before the first car comes"
        notes.append(Caveat(f"{cause}; scenario.start sets another time"))
    origins: list[int | SessionRow] = []
    for i, entry in enumerate(entries):
        if not (isinstance(entry, dict) and "file" in entry):
            origins.append(i)
            continue
        from evengrid_grid.files.session_table import read_sessions  # pandas is slow to import

        try:
            session_file = build_part(SessionFile, {"encoding": encoding} | entry)
            origins += read_sessions(session_file, folder=folder, notes=notes)
        except GridError as error:
            if not error.file:
                error.path = ("scenario", "sessions", i, *error.path)
            raise
    sessions = [entries[each] if isinstance(each, int) else each.keys for each in origins]
    data["scenario"] = scenario | {"sessions": sessions}
    return origins


def session_doubts(site: Site) -> Iterator[Caveat]:
    """A note on sessions that leave something open, or that the scenario does not play in full."""
    stays = site.scenario.stays
    if unknown := [each.session.charger for each in stays if not each.session.departure]:
        hours = sorted(
            {part.default_stay_h for part in site.devices if isinstance(part, Charger) and part.id in unknown}
        )
        stay = " or ".join(f"{each:g} h" for each in hours)
        yield Caveat(
            f"{counted(len(unknown), 'session')} without a departure will stay {stay}, by default_stay_h"
        )
    start = f"the scenario's start, {site.scenario.start}"
    if gone := sum(each.leaves_s <= 0 for each in stays):
        yield Caveat(f"{counted(gone, 'session')} of {len(stays):,} ended before {start}, and will not count")
    if begun := sum(each.arrives_s < 0 < each.leaves_s for each in stays):
        yield Caveat(f"{counted(begun, 'session')} began before {start}, and will want less in proportion")
