"""Plays a scenario on the equipment: steps, ramps, switching and profiles."""

import math
from typing import NamedTuple

from evengrid_grid.model.scenario import Event, Quantity, Scenario
from evengrid_plant.equipment import Equipment, Refused
from evengrid_plant.notices import Notify
from evengrid_plant.scenario.course import SOON_S, Course


class _Key(NamedTuple):
    bus: int
    quantity: Quantity


class Player:
    """Times count from the scenario's start. The latest event or command on a value takes it over."""

    def __init__(self, scenario: Scenario, equipment: Equipment, period_s: float, notify: Notify) -> None:
        self._equipment = equipment
        self._period_s = period_s
        self._notify = notify
        self._events = sorted(scenario.events, key=lambda event: event.at_s)[::-1]
        self._courses = {
            _Key(equipment.index[each.bus], each.quantity): Course(
                times_s=each.times_s, values_kw=each.values_kw, linear=each.between == "linear"
            )
            for each in scenario.profiles
        }
        self.due_s = 0.0
        self._follow_courses(0.0)

    def play(self, t_s: float) -> None:
        if t_s + SOON_S < self.due_s:
            return
        self._follow_courses(t_s)
        while self._events and self._events[-1].at_s <= t_s + SOON_S:
            try:
                self._notify("scenario", self.perform(self._events.pop(), t_s))
            except Refused as refusal:
                self._notify("fault", f"a scenario event was refused: {refusal}")
        self._plan()

    def perform(self, event: Event, t_s: float) -> str:
        """Carry out an event now, and describe it. Raises `Refused`, having changed nothing."""
        gear = self._equipment
        if event.line:
            line = gear.line(*event.line)
            gear.switch(line, closed=bool(event.closed))
            return f"line {gear.grid.lines[line].name} {'closed' if event.closed else 'opened'}"
        bus = gear.bus(event.bus or "")
        done = []
        before_kw = {quantity: gear.value_kw(bus, quantity) for quantity in event.values_kw}
        for quantity, value_kw in event.values_kw.items():
            self._courses.pop(_Key(bus, quantity), None)
            if event.ramp_s:
                ramp = Course(
                    times_s=(t_s, t_s + event.ramp_s),
                    values_kw=(before_kw[quantity], value_kw),
                    linear=True,
                    due_s=t_s,
                )
                self._courses[_Key(bus, quantity)] = ramp
                self.due_s = min(self.due_s, t_s + self._period_s)
            else:
                gear.set_value(bus, quantity, value_kw)
            done.append(f"{quantity.removesuffix('_kw')} {before_kw[quantity]:g} -> {value_kw:g} kW")
        if event.online is not None:
            gear.set_online(bus, online=event.online)
            done.append(f"supplier {'on' if event.online else 'off'}")
        return f"{event.bus}: {', '.join(done)}" + (f" over {event.ramp_s:g} s" if event.ramp_s else "")

    def _follow_courses(self, t_s: float) -> None:
        for key, course in list(self._courses.items()):
            if course.due_s <= t_s + SOON_S:
                value_kw = course.sample(t_s, self._period_s)
                if value_kw is not None:
                    self._equipment.set_value(key.bus, key.quantity, value_kw)
                if course.due_s == math.inf:
                    del self._courses[key]
        self._plan()

    def _plan(self) -> None:
        next_event_s = self._events[-1].at_s if self._events else math.inf
        self.due_s = min([next_event_s, *(course.due_s for course in self._courses.values())])
