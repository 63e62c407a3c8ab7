"""Every value that a scenario can change, as a column of a table that its profiles and events fill."""

from typing import NamedTuple

import numpy as np

from evengrid.studying.year import WeightedProfiles
from evengrid_grid.arrays import Flags, Vector
from evengrid_grid.devices.kind import DevicePart
from evengrid_grid.fields import KVAR_OF_LOAD, Quantity
from evengrid_grid.network import Network
from evengrid_grid.schema.scenario import BUS_QUANTITIES, LOAD_QUANTITIES, SeriesKey, Target
from evengrid_plant.equipment import Equipment
from evengrid_plant.scenario.player import Player


class _Series(NamedTuple):
    times_s: Vector
    values: Vector
    is_linear: bool


def _quantities_of(part: DevicePart) -> list[Quantity]:
    return list(dict.fromkeys([*part.quantities, *part.stated_values()]))


def _value_in(equipment: Equipment, key: SeriesKey) -> float:
    """The equipment's present value, or NaN for the schedule of a battery that has none."""
    device = equipment.by_id.get(key.target.device or "")
    return np.nan if device and not device.is_set(key.quantity) else equipment.value(*key)


def _reactive(load: SeriesKey) -> SeriesKey:
    return SeriesKey(load.target, KVAR_OF_LOAD[load.quantity])


class ProfileColumns:
    """The file's values and its profiles, with a column for each quantity of each bus and device."""

    def __init__(self, network: Network, year: WeightedProfiles | None) -> None:
        loads = BUS_QUANTITIES if network.is_unbalanced else LOAD_QUANTITIES
        keys = [SeriesKey(Target(bus=bus.id), each) for bus in network.buses for each in loads]
        keys += [
            SeriesKey(Target(device=part.id), each)
            for part in network.devices
            for each in _quantities_of(part)
        ]
        equipment = Equipment(network)
        self.places = {key: i for i, key in enumerate(keys)}
        self._stated = np.array([*(_value_in(equipment, key) for key in keys), 0.0])
        """The file's values. The last column is 0, and stands for any quantity that a device lacks."""
        self._year = year
        self._series: dict[SeriesKey, _Series] = {}
        times_s: dict[tuple[float, ...], Vector] = {}  # most profiles share theirs
        for profile in () if year else network.scenario.profiles:
            if profile.times_s not in times_s:
                times_s[profile.times_s] = (np.array(profile.times_s) * network.scenario.speed_up).round(6)
            self._series[profile.key] = _Series(
                times_s[profile.times_s], np.array(profile.values_kw), is_linear=profile.between == "linear"
            )
        self.rows_s: Vector = year.rows_s if year else np.unique(np.concatenate([[], *times_s.values()]))
        self._kvar_per_kw = {
            key: equipment.value(*_reactive(key)) / equipment.value(*key)
            for key in self._series
            if key.quantity in KVAR_OF_LOAD and equipment.value(*key) and _reactive(key) not in self._series
        }
        """The power factor of each load whose reactive power has no profile of its own."""

    def at(self, times_s: Vector) -> Vector:
        """The table, with a row for each of these clock times."""
        table = np.tile(self._stated, (len(times_s), 1))
        if year := self._year:
            rows = np.searchsorted(year.rows_s, times_s, side="right") - 1
            table[:, [self.places[key] for key in year.keys]] = year.at(rows)
        for key, series in self._series.items():
            rows = np.searchsorted(series.times_s, times_s, side="right") - 1
            values = (
                np.interp(times_s, series.times_s, series.values) if series.is_linear else series.values[rows]
            )
            table[rows >= 0, self.places[key]] = values[rows >= 0]
            if key in self._kvar_per_kw:
                table[:, self.places[_reactive(key)]] = table[:, self.places[key]] * self._kvar_per_kw[key]
        return table

    def taken(self, table: Vector, keys: list[SeriesKey]) -> Vector:
        """The table's columns for these keys."""
        return table.take([self.places.get(key, -1) for key in keys], axis=1)


class SwitchingByStep(NamedTuple):
    """What events have done by each step, apart from changing values."""

    closed: Flags
    online: Flags
    on_mains: Flags
    """Whether each bus is joined to the mains."""
    set_level: Vector


class EventPlayback:
    """Plays the events, forwards only, with the plant's own player, so that they mean the same."""

    def __init__(self, network: Network, columns: ProfileColumns, *, refusals: dict[str, None]) -> None:
        scenario = network.scenario
        touched = {event.target for event in scenario.events}
        profiles = tuple(each for each in scenario.profiles if each.target in touched)
        self._scenario = scenario
        self._equipment = Equipment(network)
        self._player = Player(
            scenario.without_sessions().model_copy(update={"profiles": profiles}),
            self._equipment,
            period_s=0.0,
            notify=lambda kind, text: refusals.update({text: None} if kind == "fault" else {}),
        )
        self._places = {key: place for key, place in columns.places.items() if key.target in touched}
        self._coming = sorted(scenario.events, key=lambda event: event.at_s)[::-1]
        self._read_switching()
        sources = [
            each
            for each in self._equipment.by_id.values()
            if each.forming and each not in self._equipment.mains
        ]
        self.may_leave_an_island = any(scenario.events or not self._on_mains[each.bus] for each in sources)

    def play(self, times_s: Vector, table: Vector) -> SwitchingByStep:
        """Play up to these times, and write what the events have changed into their rows of the table."""
        equipment = self._equipment
        played = SwitchingByStep(
            closed=np.tile(equipment.closed, (len(times_s), 1)),
            online=np.tile(self._online, (len(times_s), 1)),
            on_mains=np.tile(self._on_mains, (len(times_s), 1)),
            set_level=np.full((len(times_s), len(self._online)), np.nan),
        )
        if not self._scenario.events:
            return played
        for row, t_s in enumerate((times_s / self._scenario.speed_up).tolist()):
            while self._coming and self._coming[-1].at_s <= t_s:
                event = self._coming.pop()
                self._player.play(event.at_s)
                self._read_switching()
                played.closed[row:] = equipment.closed
                played.online[row:] = self._online
                played.on_mains[row:] = self._on_mains
                if (level := event.deferred_kwh if event.soc is None else event.soc) is not None:
                    played.set_level[row, list(equipment.by_id).index(event.target.name)] = level
            self._player.play(t_s)
            table[row, list(self._places.values())] = [_value_in(equipment, key) for key in self._places]
        return played

    def _read_switching(self) -> None:
        equipment = self._equipment
        self._online = np.array([each.online for each in equipment.by_id.values()])
        self._on_mains = np.zeros(len(equipment.bus_ids), dtype=bool)
        self._on_mains[list(equipment.buses_on_mains(equipment.forest()))] = True
