"""Every value that a scenario can change, as a column of a table that the profiles fill."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from evengrid_grid.arrays import Flags, Vector
from evengrid_grid.fields import Quantity
from evengrid_grid.schema.scenario import LOAD_QUANTITIES, Target
from evengrid_grid.schema.site import Site
from evengrid_plant.scenario.player import Player
from evengrid_plant.site.equipment import SiteEquipment


class Key(NamedTuple):
    target: Target
    quantity: Quantity


@dataclass(frozen=True, kw_only=True)
class WeightedProfiles:
    """Profiles that are weighted sums of a few shapes: `bases + shares[row] @ weights`."""

    keys: list[Key]
    rows_s: Vector
    shares: Vector
    weights: Vector
    bases: Vector

    def at(self, rows: np.ndarray | slice) -> Vector:
        """To the six decimals that the importer gives any profile."""
        values: Vector = (self.bases + self.shares[rows] @ self.weights).round(6)
        return values


class _Series(NamedTuple):
    times_s: Vector
    values: Vector
    is_linear: bool


def value_in(gear: SiteEquipment, key: Key) -> float:
    """NaN for the schedule of a battery that has none."""
    device = gear.by_id.get(key.target.device or "")
    if key.quantity == "schedule_kw" and device and not device.is_set("schedule_kw"):
        return np.nan
    return gear.value(*key)


class ProfileColumns:
    def __init__(self, site: Site, year: WeightedProfiles | None) -> None:
        keys = [Key(Target(bus=bus.id), each) for bus in site.buses for each in LOAD_QUANTITIES]
        keys += [Key(Target(device=part.id), each) for part in site.devices for each in part.quantities]
        gear = SiteEquipment(site)
        self.places = {key: i for i, key in enumerate(keys)}
        self._stated = np.array([*(value_in(gear, key) for key in keys), 0.0])
        """The last column is for whatever a device does not have."""
        self._year = year
        self._courses: dict[Key, _Series] = {}
        times_s: dict[tuple[float, ...], Vector] = {}  # most profiles share theirs
        for profile in () if year else site.scenario.profiles:
            if profile.times_s not in times_s:
                times_s[profile.times_s] = (np.array(profile.times_s) * site.scenario.speed_up).round(6)
            self._courses[Key(profile.target, profile.quantity)] = _Series(
                times_s[profile.times_s], np.array(profile.values_kw), is_linear=profile.between == "linear"
            )
        self.rows_s: Vector = year.rows_s if year else np.unique(np.concatenate([[], *times_s.values()]))
        self._kvar_per_kw = {
            Target(bus=bus.id): bus.load_kvar / bus.load_kw
            for bus in site.buses
            if bus.load_kw and not year and Key(Target(bus=bus.id), "load_kvar") not in self._courses
        }

    def at(self, times_s: Vector) -> Vector:
        table = np.tile(self._stated, (len(times_s), 1))
        if year := self._year:
            rows = np.searchsorted(year.rows_s, times_s, side="right") - 1
            table[:, [self.places[key] for key in year.keys]] = year.at(rows)
        for key, course in self._courses.items():
            rows = np.searchsorted(course.times_s, times_s, side="right") - 1
            values = (
                np.interp(times_s, course.times_s, course.values) if course.is_linear else course.values[rows]
            )
            table[rows >= 0, self.places[key]] = values[rows >= 0]
            if key.quantity == "load_kw" and key.target in self._kvar_per_kw:
                load_kvar = table[:, self.places[key]] * self._kvar_per_kw[key.target]
                table[:, self.places[Key(key.target, "load_kvar")]] = load_kvar
        return table

    def taken(self, table: Vector, keys: list[Key]) -> Vector:
        return table.take([self.places.get(key, -1) for key in keys], axis=1)


# JOINED: A scenario's events in a study. The plant's own player carries them out, so they mean the same.


class Played(NamedTuple):
    """By moment."""

    closed: Flags
    online: Flags
    on_mains: Flags
    """By bus."""
    set_soc: Vector


class EventPlayback:
    """It plays forwards only."""

    def __init__(self, site: Site, columns: ProfileColumns, *, refusals: dict[str, None]) -> None:
        scenario = site.scenario
        touched = {event.target for event in scenario.events}
        profiles = tuple(each for each in scenario.profiles if each.target in touched)
        self._site = site
        self._gear = SiteEquipment(site)
        self._player = Player(
            scenario.model_copy(update={"profiles": profiles}),
            self._gear,
            period_s=0.0,
            notify=lambda kind, text: refusals.update({text: None} if kind == "fault" else {}),
        )
        self._places = {key: place for key, place in columns.places.items() if key.target in touched}
        self._coming = sorted(scenario.events, key=lambda event: event.at_s)[::-1]
        self._take_wiring()
        formers = [
            each for each in self._gear.by_id.values() if each.forming and each not in self._gear.mains
        ]
        self.may_leave_an_island = any(scenario.events or not self._on_mains[each.bus] for each in formers)

    def play(self, times_s: Vector, table: Vector) -> Played:
        """Writes what the events have changed into the table of `ProfileColumns`, which has a row for each time."""
        gear = self._gear
        played = Played(
            closed=np.tile(gear.closed, (len(times_s), 1)),
            online=np.tile(self._online, (len(times_s), 1)),
            on_mains=np.tile(self._on_mains, (len(times_s), 1)),
            set_soc=np.full((len(times_s), len(self._online)), np.nan),
        )
        if not self._site.scenario.events:
            return played
        for row, t_s in enumerate((times_s / self._site.scenario.speed_up).tolist()):
            while self._coming and self._coming[-1].at_s <= t_s:
                event = self._coming.pop()
                self._player.play(event.at_s)
                self._take_wiring()
                played.closed[row:] = gear.closed
                played.online[row:] = self._online
                played.on_mains[row:] = self._on_mains
                if event.soc is not None:
                    played.set_soc[row, list(gear.by_id).index(event.target.name)] = event.soc
            self._player.play(t_s)
            table[row, list(self._places.values())] = [value_in(gear, key) for key in self._places]
        return played

    def _take_wiring(self) -> None:
        gear = self._gear
        fed = {each.bus for each in gear.mains if each.online}
        self._online = np.array([each.online for each in gear.by_id.values()])
        self._on_mains = np.zeros(len(gear.bus_ids), dtype=bool)
        for island in gear.forest().islands:
            self._on_mains[island] = not fed.isdisjoint(island)
