"""A running grid, as one more operator on its broker hears it, and its recent past."""

import secrets
import time
from collections import Counter, deque
from collections.abc import Mapping
from dataclasses import replace
from itertools import islice
from typing import Any, Generic, Literal, TypeVar

from msgspec import UNSET, structs

from evengrid.dashboard.description import clock_description, network_description
from evengrid.dashboard.optima import Optima
from evengrid.dashboard.payloads import AgentAlarms, FeedEntry, Moment, Sample
from evengrid.dashboard.view import NetworkView, state_fits
from evengrid.dashboard.why import Why, room_held_back, why_of
from evengrid.live.operator import GridMessage, Operator
from evengrid.runs.clock import Clock
from evengrid.views.text.live import clock_of
from evengrid_agents.laws.newton.reporter import UNSOLVED
from evengrid_broker.client.endpoint import Endpoint
from evengrid_broker.protocol.telemetry import Notice, Reply, Status, Summary
from evengrid_broker.protocol.topics import levels_of
from evengrid_grid.assess import Assessment, assess
from evengrid_grid.limits import excess_pu, is_overloaded
from evengrid_grid.measures import measures_json
from evengrid_grid.network import Network
from evengrid_grid.schema.grid import AnyGrid
from evengrid_grid.state import State

_METRIC_KINDS: dict[type, str] = {State: "snapshot", Summary: "state"}
"""The label of a state and of a summary in the metrics, which is the name of its topic."""
STALE_S = 2.5
MOST_ENTRIES = 300
KEEP_S = 600.0
AT_REST_EVERY_S = 1.0
SOLVING_SHARE = 0.1
"""The share of one core that solves may take. Under moving loads, a large grid's optimum lags instead."""

StaleReason = Literal["no broker", "no plant", "plant silent", "another grid"]
Item = TypeVar("Item")


class Backlog(Generic[Item]):
    """The latest items of a series. A reader asks for what follows the `count` that it has seen."""

    def __init__(self, most: int | None = None) -> None:
        self.items: deque[Item] = deque(maxlen=most)
        self.count = 0

    def add(self, item: Item) -> None:
        self.items.append(item)
        self.count += 1

    def after(self, seen: int) -> list[Item]:
        return list(islice(reversed(self.items), max(self.count - seen, 0)))[::-1]


class SampleHistory(Backlog[Sample]):
    """Keeps every sample while something moves, and one a second at rest, for `KEEP_S`."""

    _skipped: Sample | None = None

    def take(self, sample: Sample) -> None:
        last = self.items[-1] if self.items else None
        if last and structs.replace(last, t_s=sample.t_s) == sample:
            if sample.t_s < last.t_s + AT_REST_EVERY_S:
                self._skipped = sample
                return
        elif self._skipped:  # without the end of the flat part, a step would be drawn as a ramp
            self.add(self._skipped)
        self._skipped = None
        self.add(sample)
        while self.items[0].t_s < sample.t_s - KEEP_S:
            self.items.popleft()


class LiveGrid:
    """A running grid. `summary`, `assessment` and `moment` are of one instant, or None before the first."""

    def __init__(self, grid: AnyGrid, endpoint: Endpoint) -> None:
        self.grid = grid
        self.network = Network(grid)
        self.operator = Operator(endpoint, grid.name)
        self.operator.listeners.append(self.hear)
        self.summary: Summary | None = None
        self.assessment: Assessment | None = None
        self.moment: Moment | None = None
        self.heard: Counter[str] = Counter()
        self.history = SampleHistory()
        self.feed: Backlog[FeedEntry] = Backlog(MOST_ENTRIES)
        self.optima = Optima(self.network, core_share=SOLVING_SHARE)
        self.instance = secrets.token_hex(6)
        """A random id, by which a page sees that the dashboard has restarted, perhaps with another grid."""
        self.forecasts_kwh: dict[str, float] = {}
        """What the agents expect each charger's car to lack at its departure."""
        self._view = NetworkView(self.network)
        self._broker_url = endpoint.url
        self._fits = True
        self._clock = Clock(starts_s=())
        self._entries_reported = 0
        """The feed's count at the last summary."""
        self._why: Why | None = None
        self._alarms: AgentAlarms | None = None

    @property
    def connected(self) -> bool:
        return self.operator.link.connected.is_set()

    @property
    def stale_reason(self) -> StaleReason | None:
        """Why `moment` is not the present, or None if it is."""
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
        return network_description(self.network) | {"instance": self.instance, "broker": self._broker_url}

    def news(self, run: int, samples_seen: int, entries_seen: int, bus: int | None) -> dict[str, Any]:
        """The present, and the past that a page has not seen. `run` is the plant's run that it last knew."""
        summary = self.summary
        found = self.assessment
        peak = summary and (summary.peak_since_replay or summary.peak)
        findings = None
        if summary and found and self.moment:
            dark_reasons = summary.ac.dark_reasons if summary.ac else ()
            findings = self._view.findings(found, self.moment, dark_reasons, self.forecasts_kwh)
        return {
            "instance": self.instance,
            "trouble": self.stale_reason,
            "age_s": self.age_s("state"),
            "law": next((status.law for status in self.operator.statuses.values() if status.law), None),
            "state": summary,
            "clock": clock_description(self._clock),
            "moment": self.moment,
            "findings": findings,
            "measures": measures_json(found) if found else {},
            "peak": peak,
            "peak_overloaded": bool(peak and is_overloaded(peak.loading)),
            "why": self._why,
            "alarms": self._alarms,
            "samples": self.history.after(samples_seen if summary and summary.run == run else 0),
            "samples_seen": self.history.count,
            "entries": self.feed.after(entries_seen),
            "entries_seen": self.feed.count,
            "agent": None if bus is None else self._agent(bus),
        }

    def _agent(self, bus: int) -> dict[str, Any]:
        name = self.network.bus_ids[bus]
        return {"bus": bus, "status": self.operator.statuses.get(name), "age_s": self.age_s(f"status/{name}")}

    def hear(self, message: GridMessage) -> None:
        self.heard[_METRIC_KINDS.get(type(message), type(message).__name__.lower())] += 1
        if isinstance(message, Notice):
            self.feed.add(FeedEntry(message.t_s, message.kind, message.text))
        elif isinstance(message, Reply) and not message.accepted:
            command = "/".join(levels_of(message.topic))
            self.feed.add(FeedEntry(message.t_s, "refusal", f"{command}: {message.reason}"))
        # The plant sends each summary right after the state of the same instant.
        elif isinstance(message, Summary) and (state := self.operator.snapshot):
            self._fits = state_fits(self.network, state) and _summary_fits(self.network, state, message)
            if self._fits:
                self._take(message, state)

    def _date_earlier_entries(self, last_s: float) -> None:
        """Give the entries of the run that has ended their own clock. `last_s` is its last summary's time."""
        entries = self.feed.items
        for n, entry in enumerate(list(entries)):
            # What came since that summary may be of either run, and the new one begins at 0.
            is_reported = self.feed.count - len(entries) + n < self._entries_reported
            if entry.clock is UNSET and (is_reported or (entry.t_s or 0.0) >= last_s):
                entries[n] = structs.replace(entry, clock=clock_description(self._clock))

    def _take(self, summary: Summary, state: State) -> None:
        network = self.network
        if self.summary and summary.run != self.summary.run:
            self._date_earlier_entries(self.summary.t_s)
            self.history = SampleHistory()
            self._clock = Clock(starts_s=())
            self.optima = Optima(network, core_share=SOLVING_SHARE)
            self.feed.add(FeedEntry(None, "recovery", "the plant has restarted, and its clock with it"))
        clock = clock_of(summary)
        # The charts reach back beyond a replay, to the clock as it ran before.
        self._clock = replace(clock, starts_s=tuple(sorted({*self._clock.starts_s, *clock.starts_s})))
        offline = set(summary.agents_offline)
        known = self.operator.statuses
        statuses = {bus: known[bus] for bus in network.bus_ids if bus in known and bus not in offline}
        estimates = [statuses[bus].estimate if bus in statuses else None for bus in network.bus_ids]
        is_all_read = not state.gaps.hides_the_optimum
        if is_all_read:
            self.optima.ask(state)
        solved = self.optima.latest if is_all_read else None
        self.summary = summary
        self._entries_reported = self.feed.count
        self.assessment = assess(network, state)
        self.moment = self._view.moment(self.assessment, estimates, solved.dispatch if solved else None)
        why = why_of(network, state, self.optima, may_lag=True) if is_all_read else None
        self._why = why and structs.replace(why, held_back=room_held_back(statuses))
        self._alarms = _alarms_of(statuses)
        forecasts = [status.short_kwh or {} for status in statuses.values() if status.online]
        self.forecasts_kwh = {charger: kwh for each in forecasts for charger, kwh in each.items()}
        if summary.phase != "waiting":
            self.history.take(self._view.sample(self.assessment, self.moment))


def _alarms_of(statuses: Mapping[str, Status]) -> AgentAlarms:
    online = {bus: status for bus, status in statuses.items() if status.online}
    return AgentAlarms(
        cut_off=[bus for bus, status in online.items() if status.alone == "holding"],
        at_fallback=[bus for bus, status in online.items() if status.alone == "fallback"],
        unsolved=[bus for bus, status in online.items() if status.why and status.why[0] == UNSOLVED],
    )


def _summary_fits(network: Network, state: State, summary: Summary) -> bool:
    """Whether the suppliers, devices and voltage violations that the plant names are this network's."""
    if not network.has_voltages:
        supplying = {bus for bus, on in zip(network.bus_ids, state.supplying, strict=True) if on}
        return supplying | summary.setpoints_kw.keys() <= {network.bus_ids[bus] for bus in network.suppliers}
    if not (ac := summary.ac):
        return False
    index = network.bus_index
    return (
        list(ac.devices) == [part.id for n, part in enumerate(network.devices) if n not in state.gaps.devices]
        and set(ac.out_of_band) <= ac.voltages_pu.keys() <= index.keys()
        # A file with wider bands than the plant's would show a violation as healthy.
        and all(excess_pu(ac.voltages_pu[bus], network.bands_pu[index[bus]]) for bus in ac.out_of_band)
    )
