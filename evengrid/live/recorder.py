"""Turns what an operator hears of a live grid into a run."""

import json
from collections.abc import Callable

from msgspec.structs import replace

from evengrid.live.operator import Heard, Operator
from evengrid.runs.run import Command, Frame, Run
from evengrid_broker.protocol.telemetry import Notice, Reply, Snapshot, State
from evengrid_broker.protocol.topics import levels_of


class LiveRecorder:
    """Time runs on across a restart of the plant, whose own clock starts over."""

    def __init__(self, run: Run, operator: Operator, on_frame: Callable[[Run], None]) -> None:
        self._run = run
        self._operator = operator
        self._on_frame = on_frame
        self._plant_run: int | None = None
        self._offset_s = 0.0
        self._last_s = 0.0
        self._earlier = replace(run.facts)
        self._sent: dict[str, int] = {}
        operator.listeners.append(self._hear)

    def _hear(self, message: Heard) -> None:
        run = self._run
        if isinstance(message, Notice):
            run.notices.append(replace(message, t_s=self._run_time_s(message.t_s)))
        elif isinstance(message, Reply) and message.done:
            topic = "/".join(levels_of(message.topic)[1:])
            t_s = self._run_time_s(message.t_s)
            run.commands.append(Command(t_s=t_s, topic=topic, payload=json.dumps(message.done)))
        elif isinstance(message, State) and message.phase != "waiting":
            # The plant sends each state right after the snapshot of the same instant.
            snapshot = self._operator.snapshot
            if snapshot:
                self._add_totals(message)
                self._add_frame(snapshot)

    def _run_time_s(self, plant_time_s: float) -> float:
        return round(plant_time_s + self._offset_s, 6)

    def _add_totals(self, state: State) -> None:
        facts = self._run.facts
        if state.run != self._plant_run:
            self._plant_run = state.run
            self._offset_s = self._last_s
            self._earlier = replace(facts)
        facts.peak_loading = max(facts.peak_loading, state.peak_loading)
        facts.overloaded_s = self._earlier.overloaded_s + state.overloaded_s
        facts.peak_uncontrollable_loading = max(
            facts.peak_uncontrollable_loading, state.peak_uncontrollable_loading
        )
        facts.uncontrollable_overloaded_s = (
            self._earlier.uncontrollable_overloaded_s + state.uncontrollable_overloaded_s
        )
        facts.lost_synchronism |= bool(state.lost_synchronism)

    def _add_frame(self, snapshot: Snapshot) -> None:
        statuses = [self._operator.statuses.get(bus.id) for bus in self._run.grid.buses]
        if len(snapshot.loads_kw) != len(statuses):
            return
        self._sent |= {status.instance: status.sent for status in statuses if status and status.online}
        self._run.facts.messages = sum(self._sent.values())
        self._last_s = self._run_time_s(snapshot.t_s)
        estimates = [status.estimate if status else None for status in statuses]
        self._run.frames.append(Frame(plant=replace(snapshot, t_s=self._last_s), estimates=estimates))
        self._on_frame(self._run)
