"""Profiles that a grid file keeps in CSV files, turned into the inline ones of its scenario."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from evengrid_grid.devices.kind import RATING_TOLERANCE
from evengrid_grid.errors import GridError
from evengrid_grid.files.profile_entry import ProfileFile
from evengrid_grid.files.scenario_clock import FileProfiles, scenario_clock
from evengrid_grid.network import Network
from evengrid_grid.notes import Caveat, in_kw
from evengrid_grid.schema.building import build_part
from evengrid_grid.schema.grid import AnyGrid, is_site_data
from evengrid_grid.schema.scenario import Profile, SeriesKey

BEYOND_DEVICE = 1.5
"""Panels may exceed their inverter, but a profile of more than this many times its rating is in doubt."""
BEYOND_LINES = 4.0
"""No fuse holds this many times its rating for a row's length, so no meter has seen such a load."""


def inline_profiles(
    data: dict[str, Any], *, folder: Path, encoding: str | None, notes: list[str]
) -> list[int]:
    """Replace each entry that names a file by inline profiles, and return the entry that each came from."""
    scenario = data.get("scenario")
    buses = data.get("buses")
    if not isinstance(scenario, dict):
        return []
    entries = scenario.get("profiles")
    if not isinstance(entries, list):
        return []
    if not isinstance(buses, list):
        return list(range(len(entries)))
    speed_up = None
    files: dict[int, FileProfiles] = {}
    driven: set[SeriesKey] = set()
    for i, entry in enumerate(entries):
        if not isinstance(entry, dict) or entry.keys() & {"times_s", "values_kw", "values"}:
            continue
        from evengrid_grid.files.profile_series import read_series  # pandas is slow to import

        try:
            profile_file = build_part(ProfileFile, {"encoding": encoding} | entry)
            if is_site_data(data) or "speed_up" in scenario:
                speed_up = _one_speed_up(profile_file, scenario, speed_up)
            read = read_series(
                profile_file, data, folder=folder, speed_up=speed_up or profile_file.speed_up, notes=notes
            )
            if read.multiplied and any(each.multiplied for each in files.values()):
                raise GridError("an earlier profile multiplies the loads already")
            for profile in read.profiles[read.multiplied :]:
                if profile.key in driven:
                    raise GridError(f"{profile.quantity} of {profile.target} has a profile already")
                driven.add(profile.key)
            files[i] = read
        except GridError as error:
            if not error.file:
                error.path = ("scenario", "profiles", i, *error.path)
            raise
    keys = scenario_clock(list(files.values()), notes, aligning=is_site_data(data))
    found = [
        (i, profile)
        for i, entry in enumerate(entries)
        for profile in (files[i].profiles[files[i].multiplied :] if i in files else [entry])
    ]
    taken = {_driven_by(profile) for _, profile in found}
    found += [
        (i, profile)
        for i, file in files.items()
        for profile in file.profiles[: file.multiplied]
        if _driven_by(profile) not in taken
    ]
    data["scenario"] = keys | scenario | {"profiles": [profile for _, profile in found]}
    return [i for i, _ in found]


def _driven_by(profile: object) -> str:
    """What an inline profile drives, as text, since it is unchecked and may hold anything."""
    keys = vars(profile) if isinstance(profile, Profile) else profile if isinstance(profile, dict) else {}
    return repr([keys.get("bus"), keys.get("device"), keys.get("quantity") or "load_kw"])


def _one_speed_up(entry: ProfileFile, scenario: dict[str, Any], earlier: float | None) -> float:
    """The speed-up that all profiles share, since batteries and deferred loads count energy by one clock."""
    if earlier is None and "speed_up" in scenario:
        earlier = build_part(ProfileFile, {"file": entry.file, "speed_up": scenario["speed_up"]}).speed_up
    if earlier and "speed_up" in entry.model_fields_set and entry.speed_up != earlier:
        cause = f"the site's day already runs {earlier:g} times as fast; give speed_up once, under scenario"
        raise GridError(cause, ("speed_up",))
    return earlier or entry.speed_up


def rating_doubts(grid: AnyGrid) -> Iterator[str]:
    """A note on each column that goes beyond its device's rating, or far beyond its bus's lines."""
    read = {each.key: each.source for each in grid.scenario.profiles if each.source}
    if not read:
        return
    network = Network(grid)
    lines_kw = dict.fromkeys(network.bus_ids, 0.0)
    for line, capacity_kw in zip(network.lines, network.capacities_kw, strict=True):
        for bus in (line.from_bus, line.to_bus):
            lines_kw[bus] += capacity_kw
    devices = {part.id: part for part in network.devices}
    fed = {part.bus for part in network.devices if part.role == "grid"}
    fed |= {network.bus_ids[bus] for bus in network.suppliers}
    for (target, quantity), source in read.items():
        part = devices.get(target.device or "")
        bus = part.bus if part else target.name
        peak_kw = abs(source.peak_kw)
        reaches = f"{source.file}: column {source.column} reaches {in_kw(peak_kw)}, read as {source.unit}"
        remedy = "if it is in W or in Wh, add unit: W or unit: Wh beside file:"
        rated_kw = part and (getattr(part, "rated_kva", None) or getattr(part, "rated_kw", None))
        if source.energy_kwh is None or quantity.endswith("_kvar"):
            continue
        if rated_kw and peak_kw > rated_kw * RATING_TOLERANCE:
            cut = f"{reaches}, and is cut to the {in_kw(rated_kw)} that {target.name} is rated for"
            yield Caveat(f"{cut}; {remedy}") if peak_kw > BEYOND_DEVICE * rated_kw else cut
        elif bus not in fed and peak_kw > BEYOND_LINES * lines_kw[bus] > 0:
            yield Caveat(
                f"{reaches}, where the lines at {bus} carry {in_kw(round(lines_kw[bus], 1))}; {remedy}"
            )
