"""What a site's profiles and events make of its loads and devices, at any times."""

from collections.abc import Iterator

import numpy as np

from evengrid.studying.devices import DeviceArrays
from evengrid.studying.profiles import EventPlayback, Key, ProfileColumns, WeightedProfiles
from evengrid.studying.time_steps import TimeSteps, Window
from evengrid_grid.arrays import Vector
from evengrid_grid.devices.parts import FlexibleLoad
from evengrid_grid.fields import Quantity
from evengrid_grid.numeric import clamp
from evengrid_grid.schema.scenario import Target
from evengrid_grid.schema.site import Site

WINDOW_ENTRIES = 300_000
"""Of steps times buses and devices. This bounds a study's memory, and the work that Ctrl-C loses."""
FEWEST_STEPS = 48
MOST_STEPS = 3000
SOON_S = 1e-4
"""A row that is due within this time is due now, whatever rounding a speed-up has left."""


class Timetable:
    """Times are seconds of the clock, from the scenario's start."""

    def __init__(self, site: Site, year: WeightedProfiles | None = None) -> None:
        """`year` takes the place of the site's own profiles."""
        self.site = site
        self.year = year
        self.end_s = site.scenario.clock_end_s
        self.refusals: dict[str, None] = {}
        """Of the events that could not be carried out."""
        self._fleet = DeviceArrays(site)
        self._columns = ProfileColumns(site, year)

    @property
    def changes_s(self) -> Vector:
        """When a row or an event begins, or a ramp ends."""
        scenario = self.site.scenario
        events_s = [each.at_s + ramp_s for each in scenario.events for ramp_s in (0.0, each.ramp_s)]
        times_s = np.concatenate([[0.0], self._columns.rows_s, np.array(events_s) * scenario.speed_up])
        return np.unique(times_s.round(6))

    def ended_before(self, t_s: float) -> list[str]:
        """The buses and devices whose profile stops short of this time by more than its longest step."""
        scenario = self.site.scenario
        early = (
            each.target.name
            for each in (() if self.year else scenario.profiles)
            if len(each.times_s) > 20
            and each.times_s[-1] + 1.001 * np.diff(each.times_s).max() < t_s / scenario.speed_up
        )
        return list(dict.fromkeys(early))

    def windows(self, edges_s: Vector) -> Iterator[Window]:
        """Each step has the values of its first moment."""
        site = self.site
        events = EventPlayback(site, self._columns, refusals=self.refusals)
        steps = WINDOW_ENTRIES // (len(site.buses) + len(site.devices))
        steps = int(clamp(steps, FEWEST_STEPS, FEWEST_STEPS if events.may_leave_an_island else MOST_STEPS))
        loads = [part if isinstance(part, FlexibleLoad) else None for part in site.devices]
        top_kw = np.array([[part.rated_kw or part.demand_kw if part else 0.0 for part in loads]])
        rated_kw = np.array([(part and part.rated_kw) or np.inf for part in loads])
        for first in range(0, len(edges_s) - 1, steps):
            own_edges_s = edges_s[first : first + steps + 1]
            times_s = own_edges_s[:-1] + SOON_S
            table = self._columns.at(times_s)
            played = events.play(times_s, table)
            demand_kw = np.minimum(self._of_devices(table, "demand_kw"), rated_kw)
            top_kw = np.maximum(np.maximum.accumulate(demand_kw), top_kw[-1])
            moments = TimeSteps(
                load_kw=self._of_buses(table, "load_kw"),
                load_kvar=self._of_buses(table, "load_kvar"),
                on_mains=played.on_mains,
                closed=played.closed,
                online=played.online,
                **self._offers(table, demand_kw),
                wish_kvar=self._of_devices(table, "schedule_kvar"),
                held_pu=self._of_devices(table, "voltage_pu"),
                soc=np.full(demand_kw.shape, 0.5),
            )
            hours = np.diff(own_edges_s)[:, None] / 3600
            yield Window(
                starts_s=own_edges_s[:-1], hours=hours, moments=moments, set_soc=played.set_soc, top_kw=top_kw
            )

    def _offers(self, table: Vector, demand_kw: Vector) -> dict[str, Vector]:
        """A quantity that a kind does not have is 0, so the kinds' terms simply add."""

        def given(quantity: Quantity) -> Vector:
            return self._of_devices(table, quantity)

        rated_kva = self._fleet.rated_kva
        sun_kw = np.minimum(given("available_kw"), rated_kva)
        high_kw = given("max_kw").clip(-rated_kva, rated_kva)
        low_kw = given("min_kw").clip(-rated_kva, high_kw)
        return {
            "min_kw": low_kw - demand_kw - given("max_export_kw"),
            "max_kw": high_kw + sun_kw - np.minimum(given("floor_kw"), demand_kw) + given("max_import_kw"),
            "wish_kw": given("schedule_kw").clip(low_kw, high_kw) + sun_kw - demand_kw,
        }

    def _of_buses(self, table: Vector, quantity: Quantity) -> Vector:
        return self._columns.taken(table, [Key(Target(bus=bus.id), quantity) for bus in self.site.buses])

    def _of_devices(self, table: Vector, quantity: Quantity) -> Vector:
        keys = [Key(Target(device=part.id), quantity) for part in self.site.devices]
        return self._columns.taken(table, keys)
