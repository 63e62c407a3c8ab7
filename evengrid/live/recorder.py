"""Turns the messages of a live grid into a recorded run."""

import json
from collections import deque
from collections.abc import Callable
from datetime import datetime

from msgspec.structs import replace

from evengrid.live.operator import GridMessage, Operator
from evengrid.runs.lasting import LastingRecording, Observation
from evengrid.runs.run import Command, Frame, Run
from evengrid_broker.protocol.telemetry import Notice, Reply, Summary
from evengrid_broker.protocol.topics import levels_of
from evengrid_gateway.readings import Asleep
from evengrid_grid.limits import excess_pu
from evengrid_grid.network import Network
from evengrid_grid.state import AcTotals, BusVoltage, State

MOST_SNAPSHOTS = 4
"""Before each summary, the plant sends the states of up to three new records, and the present one."""
_SUMS = ("overloaded_s", "voltage_violated_s", "beyond_limits_s", "dark_s", "curtailed_kwh", "losses_kwh")


def _command_of(reply: Reply, t_s: float) -> Command:
    return Command(t_s=t_s, topic="/".join(levels_of(reply.topic)[1:]), payload=json.dumps(reply.done))


class DeviceRecorder:
    """Adds what an operator receives of real devices to a lasting recording."""

    def __init__(self, recording: LastingRecording, operator: Operator) -> None:
        self._recording = recording
        self._operator = operator
        self._sent: dict[str, int] = {}
        operator.listeners.append(self._on_message)

    def _on_message(self, message: GridMessage) -> None:
        if isinstance(message, Notice):
            self._recording.note(message)
        elif isinstance(message, Reply) and message.done:
            self._recording.note(_command_of(message, 0.0))
        elif isinstance(message, Summary) and message.phase != "waiting" and self._operator.snapshot:
            self._observe(message, self._operator.snapshot)

    def _observe(self, summary: Summary, state: State) -> None:
        network = self._recording.network
        counts = (len(network.buses), len(network.lines), len(network.devices))
        # While a changed site is taken up, the state may be that of the other file.
        if counts != (len(state.loads_kw), len(state.flows_kw), len(state.devices)) or not summary.ac:
            return
        gaps = summary.ac.gateways.missing if summary.ac.gateways else []
        known = self._operator.statuses
        online = {bus: known[bus] for bus in network.bus_ids if bus in known and known[bus].online}
        messages = sum(max(each.sent - self._sent.get(bus, each.sent), 0) for bus, each in online.items())
        self._sent |= {bus: each.sent for bus, each in online.items()}
        seen = Observation(
            moment=datetime.now().astimezone(),
            state=state,
            estimates=[online[bus].estimate if bus in online else None for bus in network.bus_ids],
            asleep={gap.name for gap in gaps if not gap.is_fault and gap.reason == str(Asleep())},
            messages=messages,
        )
        self._recording.add(seen)


class LiveRecorder:
    """Adds what an operator receives to a run, whose time runs on across restarts of the plant."""

    def __init__(self, run: Run, operator: Operator, on_frame: Callable[[Run], None]) -> None:
        self._run = run
        self._operator = operator
        self._on_frame = on_frame
        self._plant_run: int | None = None
        self._offset_s = 0.0
        self._last_s = 0.0
        self._earlier = replace(run.facts)
        self._sent: dict[str, int] = {}
        self._network = Network(run.grid)
        self._snapshots: deque[State] = deque(maxlen=MOST_SNAPSHOTS)
        operator.listeners.append(self._on_message)

    def _on_message(self, message: GridMessage) -> None:
        run = self._run
        if isinstance(message, Notice):
            run.notices.append(replace(message, t_s=self._run_time_s(message.t_s)))
        elif isinstance(message, Reply) and message.done:
            run.commands.append(_command_of(message, self._run_time_s(message.t_s)))
        elif isinstance(message, State):
            self._snapshots.append(message)
        elif isinstance(message, Summary) and message.phase != "waiting":
            # The plant sends each summary right after the state of the same instant.
            state = self._operator.snapshot
            if state:
                self._add_totals(message)
                self._keep_worst_states()
                self._add_frame(state)

    def _run_time_s(self, plant_time_s: float) -> float:
        return round(plant_time_s + self._offset_s, 6)

    def _add_totals(self, summary: Summary) -> None:
        facts = self._run.facts
        if summary.run != self._plant_run:
            self._plant_run = summary.run
            self._offset_s = self._last_s
            self._earlier = replace(facts)
        facts.peak_loading = max(facts.peak_loading, summary.peak_loading)
        facts.overloaded_s = self._earlier.overloaded_s + summary.overloaded_s
        facts.peak_uncontrollable_loading = max(
            facts.peak_uncontrollable_loading, summary.peak_uncontrollable_loading
        )
        facts.uncontrollable_overloaded_s = (
            self._earlier.uncontrollable_overloaded_s + summary.uncontrollable_overloaded_s
        )
        if summary.clock:
            facts.add_scenario_start(self._run_time_s(summary.clock.since_s))
        facts.lost_synchronism |= bool(summary.lost_synchronism)
        if summary.peak and (not facts.peak or summary.peak.loading > facts.peak.loading):
            facts.peak = replace(summary.peak, t_s=self._run_time_s(summary.peak.t_s))
        if summary.ac and self._earlier.ac:
            facts.ac = self._joined(self._earlier.ac, summary.ac.totals)

    def _keep_worst_states(self) -> None:
        facts = self._run.facts
        totals = facts.ac or AcTotals()
        times_s = {each.t_s for each in (facts.peak, totals.lowest, totals.highest) if each}
        heard = [replace(each, t_s=self._run_time_s(each.t_s)) for each in self._snapshots]
        self._snapshots.clear()
        by_time = {each.t_s: each for each in (*facts.worst_states, *heard) if each.t_s in times_s}
        facts.worst_states = list(by_time.values())

    def _joined(self, earlier: AcTotals, since: AcTotals) -> AcTotals:
        """Join the totals up to the plant's last restart with those since."""

        def both(field: str) -> list[BusVoltage]:
            new = getattr(since, field)
            found = [getattr(earlier, field), new and replace(new, t_s=self._run_time_s(new.t_s))]
            return [each for each in found if each]

        return AcTotals(
            lowest=min(both("lowest"), key=lambda each: each.voltage_pu, default=None),
            highest=max(both("highest"), key=lambda each: each.voltage_pu, default=None),
            furthest_out=max(both("furthest_out"), key=self._excess_pu, default=None),
            voltage_collapse=earlier.voltage_collapse or since.voltage_collapse,
            furthest_offset_hz=max(earlier.furthest_offset_hz, since.furthest_offset_hz, key=abs),
            **{field: getattr(earlier, field) + getattr(since, field) for field in _SUMS},
        )

    def _excess_pu(self, voltage: BusVoltage) -> float:
        bus = self._network.bus_index.get(voltage.bus)
        return 0.0 if bus is None else excess_pu(voltage.voltage_pu, self._network.bands_pu[bus])

    def _add_frame(self, state: State) -> None:
        statuses = [self._operator.statuses.get(bus) for bus in self._network.bus_ids]
        if len(state.loads_kw) != len(statuses) or bool(state.ac) != self._network.has_voltages:
            return
        self._sent |= {status.instance: status.sent for status in statuses if status and status.online}
        self._run.facts.messages = sum(self._sent.values())
        self._last_s = self._run_time_s(state.t_s)
        estimates = [status.estimate if status else None for status in statuses]
        self._run.frames.append(Frame(plant=replace(state, t_s=self._last_s), estimates=estimates))
        self._on_frame(self._run)
