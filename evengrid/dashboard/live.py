"""A running grid, as one more operator on its broker hears it."""

import secrets
import time
from collections import Counter
from dataclasses import replace
from typing import Any, Literal

from evengrid.dashboard.agent_alarms import AgentAlarms, agent_alarms
from evengrid.dashboard.history import Backlog, History
from evengrid.dashboard.optima import Optima
from evengrid.dashboard.view_choice import view_of
from evengrid.dashboard.views import FeedEntry, Findings, GridFindings, Moment, clock_description
from evengrid.dashboard.why import Why, why_of
from evengrid.live.operator import Heard, Operator
from evengrid.live.state_clock import clock_of
from evengrid.runs.clock import Clock
from evengrid_broker.client.endpoint import Endpoint
from evengrid_broker.protocol.telemetry import Notice, Reply, Summary
from evengrid_broker.protocol.topics import levels_of
from evengrid_grid.schema.formats import AnyGrid
from evengrid_grid.state import State

_METRIC_KINDS: dict[type, str] = {State: "snapshot", Summary: "state"}
"""The metrics label these two messages by their topics."""
STALE_S = 2.5
MOST_ENTRIES = 300
SOLVING_SHARE = 0.1
"""Of one core, at most. Under moving loads, the optimum of a very large grid lags instead."""

Trouble = Literal["no broker", "no plant", "plant silent", "another grid"]


class LiveGrid:
    def __init__(self, grid: AnyGrid, endpoint: Endpoint) -> None:
        self.grid = grid
        self.view = view_of(grid)
        self._broker_url = endpoint.url
        self.operator = Operator(endpoint, grid.name)
        self.operator.listeners.append(self.hear)
        self.moment: Moment | None = None
        self.state: Summary | None = None
        """Always of the same instant as `moment`."""
        self.heard: Counter[str] = Counter()
        self.history = History()
        self.feed: Backlog[FeedEntry] = Backlog(MOST_ENTRIES)
        self.instance = secrets.token_hex(6)
        """Tells a page that the dashboard has restarted, perhaps with another grid."""
        self._fits = True
        self._clock = Clock(starts_s=())
        self.optima = Optima(self.view, core_share=SOLVING_SHARE)
        self._why: Why | None = None
        self._alarms: AgentAlarms | None = None

    @property
    def connected(self) -> bool:
        return self.operator.link.connected.is_set()

    @property
    def trouble(self) -> Trouble | None:
        """Why `moment` is not the present, if it is not."""
        if not self.connected:
            return "no broker"
        if (age_s := self.age_s("state")) is None:
            return "no plant"
        if age_s > STALE_S:
            return "plant silent"
        return "another grid" if not self._fits else None if self.moment else "no plant"

    def age_s(self, topic: str) -> float | None:
        heard_s = self.operator.heard_s.get(topic)
        return None if heard_s is None else time.monotonic() - heard_s

    def description(self) -> dict[str, Any]:
        return self.view.description() | {"instance": self.instance, "broker": self._broker_url}

    def news(self, run: int, samples_seen: int, entries_seen: int, bus: int | None) -> dict[str, Any]:
        """The present, and the past that a page has not seen. `run` is the plant's that it last knew."""
        statuses = self.operator.statuses
        same_run = self.state and self.state.run == run
        return {
            "instance": self.instance,
            "trouble": self.trouble,
            "age_s": self.age_s("state"),
            "law": next((status.law for status in statuses.values() if status.law), None),
            "state": self.state,
            "clock": clock_description(self._clock),
            "moment": self.moment,
            "findings": self._findings(),
            "why": self._why,
            "alarms": self._alarms,
            "samples": self.history.after(samples_seen if same_run else 0),
            "samples_seen": self.history.count,
            "entries": self.feed.after(entries_seen),
            "entries_seen": self.feed.count,
            "agent": None if bus is None else self._agent(bus),
        }

    def _findings(self) -> Findings | GridFindings | None:
        if not (self.moment and self.state):
            return None
        return self.view.findings(self.moment.plant, self.state.ac.dark_reasons if self.state.ac else ())

    def _agent(self, bus: int) -> dict[str, Any]:
        name = self.grid.buses[bus].id
        return {"bus": bus, "status": self.operator.statuses.get(name), "age_s": self.age_s(f"status/{name}")}

    def hear(self, message: Heard) -> None:
        self.heard[_METRIC_KINDS.get(type(message), type(message).__name__.lower())] += 1
        if isinstance(message, Notice):
            self.feed.add(FeedEntry(message.t_s, message.kind, message.text))
        elif isinstance(message, Reply) and not message.accepted:
            command = "/".join(levels_of(message.topic))
            self.feed.add(FeedEntry(message.t_s, "refusal", f"{command}: {message.reason}"))
        # The plant sends each state right after the snapshot of the same instant.
        elif isinstance(message, Summary) and (plant := self.operator.snapshot):
            self._fits = self.view.fits(plant, message)
            if self._fits:
                self._take(message, plant)

    def _take(self, state: Summary, plant: State) -> None:
        if self.state and state.run != self.state.run:
            self.history = History()
            self._clock = Clock(starts_s=())
            self.optima = Optima(self.view, core_share=SOLVING_SHARE)
            self.feed.add(FeedEntry(None, "recovery", "the plant has restarted, and its clock with it"))
        clock = clock_of(state)
        # The charts reach back beyond a replay, to the clock as it ran before.
        self._clock = replace(clock, starts_s=tuple(sorted({*self._clock.starts_s, *clock.starts_s})))
        offline = set(state.agents_offline)
        known = self.operator.statuses
        statuses = {
            bus.id: known[bus.id] for bus in self.grid.buses if bus.id in known and bus.id not in offline
        }
        estimates = [statuses[bus.id].estimate if bus.id in statuses else None for bus in self.grid.buses]
        is_whole = not plant.ac or not (plant.ac.gaps.buses or plant.ac.gaps.lines or plant.ac.gaps.loads)
        if is_whole:
            self.optima.ask(plant)
        solved = self.optima.latest if is_whole else None
        self.state = state
        self.moment = self.view.moment(plant, estimates, solved.best if solved else None)
        self._why = why_of(self.grid, plant, self.optima, may_lag=True) if is_whole else None
        self._alarms = agent_alarms(statuses)
        if state.phase != "waiting":
            self.history.take(self.view.sample(self.moment))
