"""Profiles that a grid file keeps in CSV files, turned into the inline ones of its scenario."""

from pathlib import Path
from typing import Any

from evengrid_grid.errors import GridError
from evengrid_grid.files import multipliers
from evengrid_grid.files.profile_clock import FileClock, scenario_clock
from evengrid_grid.files.profile_headings import Driven, Headings
from evengrid_grid.files.profile_series import read_series
from evengrid_grid.files.profile_table import ProfileFile
from evengrid_grid.schema.building import build_part


def inline_profiles(
    data: dict[str, Any], *, folder: Path, encoding: str | None, notes: list[str]
) -> list[int]:
    """Replace each entry that names a file. Returns, for every profile now, the entry it came from."""
    scenario = data.get("scenario")
    buses = data.get("buses")
    if not isinstance(scenario, dict):
        return []
    entries = scenario.get("profiles")
    if not isinstance(entries, list):
        return []
    if not isinstance(buses, list):
        return list(range(len(entries)))
    ids = Headings(data)
    speed_up = None
    clocks: list[FileClock] = []
    profiles = []
    origins = []
    driven = set()
    multiplied: dict[Driven, dict[str, Any]] = {}
    multiplied_at = 0
    loads_kw = multipliers.loads_kw(data)
    for i, entry in enumerate(entries):
        found = [entry]
        if isinstance(entry, dict) and "times_s" not in entry and not entry.keys() & {"values_kw", "values"}:
            try:
                profile_file = build_part(ProfileFile, {"encoding": encoding} | entry)
                if ids.is_site or "speed_up" in scenario:
                    speed_up = _one_speed_up(profile_file, scenario, speed_up)
                    profile_file = profile_file.model_copy(update={"speed_up": speed_up})
                read = read_series(profile_file, folder=folder, ids=ids, loads_kw=loads_kw, notes=notes)
                clocks.append(read.clock)
                if read.multiplied:
                    if multiplied:
                        raise GridError("an earlier profile multiplies the loads already")
                    multiplied = read.multiplied
                    multiplied_at = i
                for each in read.own:
                    if each in driven:
                        raise GridError(f"{each.quantity} of {each.target} has a profile already")
                    driven.add(each)
                found = list(read.own.values())
            except GridError as error:
                if not error.file:
                    error.path = ("scenario", "profiles", i, *error.path)
                raise
        profiles += found
        origins += [i] * len(found)
    taken = {_driven_by(profile) for profile in profiles if isinstance(profile, dict)}
    shared = [profile for profile in multiplied.values() if _driven_by(profile) not in taken]
    profiles += shared
    origins += [multiplied_at] * len(shared)
    data["scenario"] = scenario_clock(clocks, notes, aligning=ids.is_site) | scenario | {"profiles": profiles}
    return origins


def _driven_by(profile: dict[str, Any]) -> str:
    """As text, since an inline profile has not been checked yet, and may hold anything."""
    return repr([profile.get("bus"), profile.get("device"), profile.get("quantity") or "load_kw"])


def _one_speed_up(entry: ProfileFile, scenario: dict[str, Any], earlier: float | None) -> float:
    """A site has one clock, since its batteries and deferred loads count energy by it."""
    if earlier is None and "speed_up" in scenario:
        earlier = build_part(ProfileFile, {"file": entry.file, "speed_up": scenario["speed_up"]}).speed_up
    if earlier and "speed_up" in entry.model_fields_set and entry.speed_up != earlier:
        cause = f"the site's day already runs {earlier:g} times as fast; give speed_up once, under scenario"
        raise GridError(cause, ("speed_up",))
    return earlier or entry.speed_up
