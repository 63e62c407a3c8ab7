"""What a site's profiles and events make of its loads and devices, at any times."""

from collections.abc import Iterator

import numpy as np

from evengrid.studying.devices import DeviceArrays
from evengrid.studying.profiles import EventPlayback, ProfileColumns
from evengrid.studying.sessions import NO_CAR, StayArrays
from evengrid.studying.time_steps import TimeSteps, Window
from evengrid.studying.year import WeightedProfiles
from evengrid_grid.arrays import Flags, Vector
from evengrid_grid.conductors import Phasors
from evengrid_grid.devices.kind import PowerRange
from evengrid_grid.fields import KVAR_OF_LOAD, PHASE_LOADS_KW, Quantity
from evengrid_grid.network import Network
from evengrid_grid.numeric import clamp
from evengrid_grid.schema.scenario import SeriesKey, Target
from evengrid_grid.schema.site import Site

WINDOW_ENTRIES = 300_000
"""A window's steps times buses and devices. This bounds a study's memory, and the work that Ctrl-C loses."""
FEWEST_STEPS = 48
MOST_STEPS = 3000
SOON_S = 1e-4
"""A row that is due within this time is due now, whatever rounding a speed-up has left."""


class Timetable:
    """A study's input series. Times are seconds of the clock, from the scenario's start."""

    def __init__(self, site: Site, year: WeightedProfiles | None = None) -> None:
        """`year` takes the place of the site's own profiles."""
        self.site = site
        self.year = year
        self.end_s = site.scenario.clock_end_s
        self.refusals: dict[str, None] = {}
        """A note on each event that could not be carried out, in order."""
        self.network = Network(site)
        self.devices = DeviceArrays(self.network)
        self._columns = ProfileColumns(self.network, year)

    @property
    def changes_s(self) -> Vector:
        """The times at which a row or an event begins, or a ramp ends."""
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

    def windows(
        self, edges_s: Vector, *, chosen: Flags | None = None, are_slow: bool = False
    ) -> Iterator[Window]:
        """The steps between these edges, or the `chosen` of them, a window at a time.

        Each step has the values of its start. Windows are short if the steps `are_slow` to solve.
        """
        site = self.site
        events = EventPlayback(self.network, self._columns, refusals=self.refusals)
        entries = (len(site.buses) + len(site.devices)) * (3 if self.network.is_unbalanced else 1)
        steps = WINDOW_ENTRIES // entries
        are_slow |= events.may_leave_an_island
        steps = int(clamp(steps, FEWEST_STEPS, FEWEST_STEPS if are_slow else MOST_STEPS))
        is_load = self.devices.have_role("load")
        catch_up_kw = np.array([[part.size_kva for part in site.devices]]) * is_load
        phase_loads = PHASE_LOADS_KW * self.network.is_unbalanced
        stays = StayArrays(site, edges_s.item(0))
        wanted = np.arange(len(edges_s) - 1) if chosen is None else np.flatnonzero(chosen)
        for first in range(0, len(wanted), steps):
            rows = wanted[first : first + steps]
            times_s = edges_s[rows] + SOON_S
            table = self._columns.at(times_s)
            played = events.play(times_s, table)
            ranges = self._power_ranges(table)
            demand_kw = np.where(is_load, 0.0 - ranges.wish_kw, 0.0)
            catch_up_kw = np.maximum(np.maximum.accumulate(demand_kw), catch_up_kw[-1])
            for row, i in np.argwhere((played.set_level == 0) & is_load):  # it forgets its highest demand
                catch_up_kw[row:, i] = np.maximum.accumulate(demand_kw[row:, i]).clip(
                    site.devices[i].size_kva
                )
            balanced_kva = self._loads_kva(table, "load_kw")
            single_phase_kva = np.zeros((*balanced_kva.shape, len(phase_loads)), dtype=complex)
            for phase, quantity in enumerate(phase_loads):
                single_phase_kva[..., phase] = self._loads_kva(table, quantity)
            whole_kva = balanced_kva + single_phase_kva.sum(axis=-1)
            hours = (edges_s[rows + 1] - edges_s[rows])[:, None] / 3600
            cars = stays.in_steps(edges_s[rows], hours)
            has_car = cars.stay != NO_CAR
            ranges.min_kw[has_car] = ranges.wish_kw[has_car] = 0.0 - cars.unhindered_kw[has_car]
            phase_shares = np.tile(self.devices.phase_shares, (len(rows), 1, 1))
            if self.network.is_unbalanced:
                phase_shares[has_car] = stays.shares[cars.stay[has_car]]
            keeps_no_backlog = (
                is_load & ~self.devices.is_charger & (~played.online | self.devices.loses_backlog)
            )
            inputs = TimeSteps(
                load_kw=whole_kva.real.copy(),
                load_kvar=whole_kva.imag.copy(),
                phase_load_kva=single_phase_kva + balanced_kva[..., None] / 3,
                phase_shares=phase_shares,
                on_mains=played.on_mains,
                closed=played.closed,
                online=played.online,
                **ranges._asdict(),
                wish_kvar=self._of_devices(table, "schedule_kvar"),
                held_pu=self._of_devices(table, "voltage_pu"),
                soc=np.full(demand_kw.shape, 0.5),
                taps=np.zeros((len(times_s), len(self.network.tap_changers)), dtype=np.intp),
            )
            yield Window(
                starts_s=edges_s[rows],
                hours=hours,
                inputs=inputs,
                set_level=np.where(keeps_no_backlog, 0.0, played.set_level),
                catch_up_kw=np.where(has_car, cars.most_kw, catch_up_kw),
                least_kw=cars.least_kw + self._of_devices(table, "floor_kw"),
                stay=cars.stay,
                wanted_kwh=cars.wanted_kwh,
                to_come_kwh=cars.to_come_kwh,
                leaves_in_h=cars.leaves_in_h,
            )

    def _power_ranges(self, table: Vector) -> PowerRange:
        """Each device's range and wish at each row of the table, by the rule of its kind."""
        ranges = PowerRange(*np.empty((len(PowerRange._fields), len(table), len(self.site.devices))))
        for own, part in self.devices.groups:
            targets = [Target(device=self.site.devices[i].id) for i in own]
            values = {
                quantity: self._columns.taken(table, [SeriesKey(target, quantity) for target in targets])
                for quantity in part.quantities
            }
            for whole, found in zip(ranges, part.power_range(values), strict=True):
                whole[:, own] = found
        return ranges

    def _loads_kva(self, table: Vector, quantity: Quantity) -> Phasors:
        return self._of_buses(table, quantity) + 1j * self._of_buses(table, KVAR_OF_LOAD[quantity])

    def _of_buses(self, table: Vector, quantity: Quantity) -> Vector:
        return self._columns.taken(
            table, [SeriesKey(Target(bus=bus.id), quantity) for bus in self.site.buses]
        )

    def _of_devices(self, table: Vector, quantity: Quantity) -> Vector:
        keys = [SeriesKey(Target(device=part.id), quantity) for part in self.site.devices]
        return self._columns.taken(table, keys)
