"""Every value that a scenario can change, as a column of a table that the profiles fill."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from evengrid_grid.arrays import Vector
from evengrid_grid.fields import Quantity
from evengrid_grid.schema.scenario import LOAD_QUANTITIES, Target
from evengrid_grid.schema.site import Site
from evengrid_plant.site.equipment import SiteEquipment


class Key(NamedTuple):
    target: Target
    quantity: Quantity


@dataclass(frozen=True, kw_only=True)
class Weighted:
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


class _Course(NamedTuple):
    times_s: Vector
    values: Vector
    is_linear: bool


def value_in(gear: SiteEquipment, key: Key) -> float:
    """NaN for the schedule of a battery that has none."""
    device = gear.by_id.get(key.target.device or "")
    if key.quantity == "schedule_kw" and device and not device.is_set("schedule_kw"):
        return np.nan
    return gear.value(*key)


class Columns:
    def __init__(self, site: Site, year: Weighted | None) -> None:
        keys = [Key(Target(bus=bus.id), each) for bus in site.buses for each in LOAD_QUANTITIES]
        keys += [Key(Target(device=part.id), each) for part in site.devices for each in part.quantities]
        gear = SiteEquipment(site)
        self.places = {key: i for i, key in enumerate(keys)}
        self._stated = np.array([*(value_in(gear, key) for key in keys), 0.0])
        """The last column is for whatever a device does not have."""
        self._year = year
        self._courses: dict[Key, _Course] = {}
        times_s: dict[tuple[float, ...], Vector] = {}  # most profiles share theirs
        for profile in () if year else site.scenario.profiles:
            if profile.times_s not in times_s:
                times_s[profile.times_s] = (np.array(profile.times_s) * site.scenario.speed_up).round(6)
            self._courses[Key(profile.target, profile.quantity)] = _Course(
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
