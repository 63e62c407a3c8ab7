"""Plays a scenario on the equipment: steps, ramps, switching and profiles."""

import math
from bisect import bisect_right
from dataclasses import dataclass

from evengrid_grid.fields import KVAR_OF_LOAD, Quantity
from evengrid_grid.schema.scenario import Event, Scenario, SeriesKey
from evengrid_plant.equipment import Equipment, Refused
from evengrid_plant.physics import Notify

SOON_S = 1e-9
"""What is due within this time is due now, whatever the rounding."""


@dataclass(kw_only=True)
class Trajectory:
    """A value over time. A ramp is a linear trajectory of two points."""

    times_s: tuple[float, ...]
    values: tuple[float, ...]
    linear: bool
    due_s: float = 0.0

    def sample(self, t_s: float, period_s: float) -> float | None:
        """The value now, if the trajectory has begun. Sets `due_s` to when it next changes."""
        after = bisect_right(self.times_s, t_s + SOON_S)
        self.due_s = self.times_s[after] if after < len(self.times_s) else math.inf
        if not after:
            return None
        start_s = self.times_s[after - 1]
        value = self.values[after - 1]
        if self.linear and self.due_s < math.inf and self.values[after] != value:
            value += (self.values[after] - value) * max(t_s - start_s, 0) / (self.due_s - start_s)
            self.due_s = min(self.due_s, t_s + period_s)
        return value


_UNITS = {"kw": " kW", "kwh": " kWh", "kvar": " kvar", "pu": " pu"}
_IN_RANGE = {
    **dict.fromkeys(("available_kw", "demand_kw", "schedule_kw"), "wish_kw"),
    "min_kw": "min_kw",
    "max_kw": "max_kw",
}
"""The field of a device's `PowerRange` that each quantity sets."""


def _in_words(quantity: Quantity, *, start: float, end: float) -> str:
    if quantity == "soc":
        return f"charge {100 * start:.4g} -> {100 * end:.4g}%"
    name, _, unit = quantity.rpartition("_")
    words = name.replace("load_l", "load on L").replace("_", " ")
    return f"{words or quantity} {start:g} -> {end:g}{_UNITS.get(unit, '')}"


class Player:
    """Plays a scenario, with times from its start. The latest event or command on a value takes it over."""

    def __init__(self, scenario: Scenario, equipment: Equipment, period_s: float, notify: Notify) -> None:
        self._equipment = equipment
        self._period_s = period_s
        self._notify = notify
        self._events = sorted(scenario.events, key=lambda event: event.at_s)[::-1]
        self._speed_up = scenario.speed_up
        self._stays = list(reversed(scenario.stays))
        self._trajectories = {
            each.key: Trajectory(times_s=each.times_s, values=each.values_kw, linear=each.between == "linear")
            for each in scenario.profiles
        }
        self._kvar_driven = {key for key in self._trajectories if key.quantity in KVAR_OF_LOAD.values()}
        """The reactive loads that have their own profile. A ramp needs no entry, as it is set last."""
        self.due_s = 0.0
        self._follow_trajectories(0.0)

    def play(self, t_s: float) -> None:
        """Bring the profiles and ramps up to this time, and carry out the events that are due."""
        if t_s + SOON_S < self.due_s:
            return
        self._follow_trajectories(t_s)
        self._plug_in_arrivals(t_s)
        while self._events and self._events[-1].at_s <= t_s + SOON_S:
            try:
                self._notify("scenario", self.perform(self._events.pop(), t_s))
            except Refused as refusal:
                self._notify("fault", f"a scenario event was refused: {refusal}")
        self._update_due()

    def _plug_in_arrivals(self, t_s: float) -> None:
        """Plug in each car that has come and not yet gone. It leaves by itself."""
        clock_s = t_s * self._speed_up
        while self._stays and self._stays[-1].arrives_s / self._speed_up <= t_s + SOON_S:
            stay = self._stays.pop()
            if stay.leaves_s > clock_s:
                arrival = Event.model_construct(
                    at_s=t_s,
                    device=stay.session.charger,
                    plugged=True,
                    kwh=stay.kwh_from(0.0),
                    stay_h=(stay.leaves_s - clock_s) / 3600,
                    car_phases=stay.session.phases,
                    car_kw=stay.session.max_kw,
                )
                done = self._equipment.change_session(arrival, clock_s=clock_s)
                self._notify("scenario", f"{arrival.device}: {done}")

    def perform(self, event: Event, t_s: float) -> str:
        """Carry out an event now, and describe it. Raises `Refused`, having changed nothing."""
        equipment = self._equipment
        if event.line:
            line = equipment.line(*event.line)
            equipment.switch(line, closed=bool(event.closed))
            return f"line {equipment.network.line_names[line]} {'closed' if event.closed else 'opened'}"
        equipment.check(event)
        target = event.target
        values = event.values_kw
        before = {quantity: equipment.value(target, quantity) for quantity in values}
        for active, reactive in KVAR_OF_LOAD.items():
            if active in values or reactive in values:
                self._trajectories.pop(SeriesKey(target, reactive), None)
                self._kvar_driven.discard(SeriesKey(target, reactive))
        done = []
        for quantity, value in values.items():
            self._move(
                SeriesKey(target, quantity), start=before[quantity], end=value, t_s=t_s, ramp_s=event.ramp_s
            )
            limit = self._limit_in_words(event, quantity)
            done.append(_in_words(quantity, start=before[quantity], end=value) + limit)
        if event.scheduled is not None:
            self._trajectories.pop(SeriesKey(target, "schedule_kw"), None)
            equipment.end_schedule(target)
            done.append("no schedule")
        if event.session_keys:
            done.append(equipment.change_session(event, clock_s=t_s * self._speed_up))
        if event.online is not None:
            equipment.set_online(target, online=event.online)
            done.append(f"{'switched' if target.device else 'supplier'} {'on' if event.online else 'off'}")
        return f"{target.name}: {', '.join(done)}" + (f" over {event.ramp_s:g} s" if event.ramp_s else "")

    def _limit_in_words(self, event: Event, quantity: Quantity) -> str:
        """A remark on a power that its device takes only in part, for its rating or its limits."""
        if not event.device or quantity not in _IN_RANGE:
            return ""
        device = self._equipment.by_id[event.device]
        values = {each: device.value(each) for each in device.part.quantities}
        taken_kw = getattr(device.part.power_range(values | event.values_kw), _IN_RANGE[quantity])
        taken_kw = 0.0 - taken_kw if quantity == "demand_kw" else taken_kw
        return "" if taken_kw == event.values_kw[quantity] else f" (limited to {taken_kw:g} kW)"

    def _move(self, key: SeriesKey, *, start: float, end: float, t_s: float, ramp_s: float) -> None:
        self._trajectories.pop(key, None)
        if ramp_s:
            self._trajectories[key] = Trajectory(
                times_s=(t_s, t_s + ramp_s), values=(start, end), linear=True, due_s=t_s
            )
            self.due_s = min(self.due_s, t_s + self._period_s)
        else:
            self._set(key, end)

    def _set(self, key: SeriesKey, value: float) -> None:
        equipment = self._equipment
        reactive = KVAR_OF_LOAD.get(key.quantity)
        if reactive and SeriesKey(key.target, reactive) in self._kvar_driven:
            load_kvar = equipment.value(key.target, reactive)
            equipment.set_value(key.target, key.quantity, value)
            equipment.set_value(key.target, reactive, load_kvar)
        else:
            equipment.set_value(key.target, key.quantity, value)

    def _follow_trajectories(self, t_s: float) -> None:
        for key, trajectory in list(self._trajectories.items()):
            if trajectory.due_s <= t_s + SOON_S:
                value = trajectory.sample(t_s, self._period_s)
                if value is not None:
                    self._set(key, value)
                if trajectory.due_s == math.inf:
                    del self._trajectories[key]
        self._update_due()

    def _update_due(self) -> None:
        next_event_s = self._events[-1].at_s if self._events else math.inf
        if self._stays:
            next_event_s = min(next_event_s, max(self._stays[-1].arrives_s / self._speed_up, 0.0))
        self.due_s = min([next_event_s, *(trajectory.due_s for trajectory in self._trajectories.values())])
