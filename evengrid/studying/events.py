"""A scenario's events in a study. The plant's own player carries them out, so they mean the same."""

from typing import NamedTuple

import numpy as np

from evengrid.studying.columns import Columns, value_in
from evengrid_grid.arrays import Flags, Vector
from evengrid_grid.schema.site import Site
from evengrid_plant.scenario.player import Player
from evengrid_plant.site.equipment import SiteEquipment


class Played(NamedTuple):
    """By moment."""

    closed: Flags
    online: Flags
    on_mains: Flags
    """By bus."""
    set_soc: Vector


class Events:
    """It plays forwards only."""

    def __init__(self, site: Site, columns: Columns, *, refusals: dict[str, None]) -> None:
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
        """Writes what the events have changed into the table of `Columns`, which has a row for each time."""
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
