"""Turns the messages of a live grid into a recorded run."""

import json
from collections.abc import Callable

from msgspec.structs import replace

from evengrid.live.operator import GridMessage, Operator
from evengrid.runs.run import Command, Frame, Run
from evengrid_broker.protocol.telemetry import Notice, Reply, Summary
from evengrid_broker.protocol.topics import levels_of
from evengrid_grid.limits import excess_pu
from evengrid_grid.network import Network
from evengrid_grid.state import AcTotals, BusVoltage, State

_SUMS = ("overloaded_s", "voltage_violated_s", "beyond_limits_s", "dark_s", "curtailed_kwh", "losses_kwh")


def _lacks_readings(summary: Summary) -> bool:
    gaps = summary.ac.gateways.missing if summary.ac and summary.ac.gateways else []
    return any(gap.is_fault and gap.kind != "meter" for gap in gaps)


class LiveRecorder:
    """Adds what an operator receives to a run, whose time runs on across restarts of the plant."""

    def __init__(self, run: Run, operator: Operator, on_frame: Callable[[Run], None]) -> None:
        self.left_out = 0
        """The number of frames left out because real devices lacked a reading."""
        self._run = run
        self._operator = operator
        self._on_frame = on_frame
        self._plant_run: int | None = None
        self._offset_s = 0.0
        self._last_s = 0.0
        self._earlier = replace(run.facts)
        self._sent: dict[str, int] = {}
        self._network = Network(run.grid)
        operator.listeners.append(self._on_message)

    def _on_message(self, message: GridMessage) -> None:
        run = self._run
        if isinstance(message, Notice):
            run.notices.append(replace(message, t_s=self._run_time_s(message.t_s)))
        elif isinstance(message, Reply) and message.done:
            topic = "/".join(levels_of(message.topic)[1:])
            t_s = self._run_time_s(message.t_s)
            run.commands.append(Command(t_s=t_s, topic=topic, payload=json.dumps(message.done)))
        elif isinstance(message, Summary) and message.phase != "waiting":
            # The plant sends each summary right after the state of the same instant.
            state = self._operator.snapshot
            if state:
                self._add_totals(message)
                if _lacks_readings(message):  # a table has no way to say so
                    self.left_out += 1
                else:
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
