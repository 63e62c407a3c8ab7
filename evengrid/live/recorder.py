"""Turns what an operator hears of a live grid into a run."""

import json
from collections.abc import Callable

from msgspec.structs import replace

from evengrid.live.operator import Heard, Operator
from evengrid.runs.run import Command, Frame, Run
from evengrid_broker.protocol.telemetry import Notice, Reply, Summary
from evengrid_broker.protocol.topics import levels_of
from evengrid_grid.limits import excess_pu
from evengrid_grid.schema.site import Site
from evengrid_grid.state import AcTotals, BusVoltage, State

_SUMS = ("overloaded_s", "voltage_violated_s", "beyond_limits_s", "dark_s", "curtailed_kwh", "losses_kwh")


def _lacks_readings(state: Summary) -> bool:
    gaps = state.ac.gateways.missing if state.ac and state.ac.gateways else []
    return any(gap.is_fault and gap.kind != "meter" for gap in gaps)


class LiveRecorder:
    """Time runs on across a restart of the plant, whose own clock starts over."""

    def __init__(self, run: Run, operator: Operator, on_frame: Callable[[Run], None]) -> None:
        self.left_out = 0
        """Frames in which real devices lacked a reading."""
        self._run = run
        self._operator = operator
        self._on_frame = on_frame
        self._plant_run: int | None = None
        self._offset_s = 0.0
        self._last_s = 0.0
        self._earlier = replace(run.facts)
        self._sent: dict[str, int] = {}
        grid = run.grid
        bands_pu = grid.bands_pu if isinstance(grid, Site) else []
        self._bands_pu = {bus.id: band for bus, band in zip(grid.buses, bands_pu, strict=False)}
        operator.listeners.append(self._hear)

    def _hear(self, message: Heard) -> None:
        run = self._run
        if isinstance(message, Notice):
            run.notices.append(replace(message, t_s=self._run_time_s(message.t_s)))
        elif isinstance(message, Reply) and message.done:
            topic = "/".join(levels_of(message.topic)[1:])
            t_s = self._run_time_s(message.t_s)
            run.commands.append(Command(t_s=t_s, topic=topic, payload=json.dumps(message.done)))
        elif isinstance(message, Summary) and message.phase != "waiting":
            # The plant sends each state right after the snapshot of the same instant.
            snapshot = self._operator.snapshot
            if snapshot:
                self._add_totals(message)
                if _lacks_readings(message):  # a table has no way to say so
                    self.left_out += 1
                else:
                    self._add_frame(snapshot)

    def _run_time_s(self, plant_time_s: float) -> float:
        return round(plant_time_s + self._offset_s, 6)

    def _add_totals(self, state: Summary) -> None:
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
        if state.clock:
            facts.add_scenario_start(self._run_time_s(state.clock.since_s))
        facts.lost_synchronism |= bool(state.lost_synchronism)
        if state.peak and (not facts.peak or state.peak.loading > facts.peak.loading):
            facts.peak = replace(state.peak, t_s=self._run_time_s(state.peak.t_s))
        if state.ac and self._earlier.ac:
            facts.ac = self._joined(self._earlier.ac, state.ac.totals)

    def _joined(self, earlier: AcTotals, since: AcTotals) -> AcTotals:
        """The totals up to the plant's last restart, and its own since."""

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
        band = self._bands_pu.get(voltage.bus)
        return excess_pu(voltage.voltage_pu, band) if band else 0.0

    def _add_frame(self, snapshot: State) -> None:
        statuses = [self._operator.statuses.get(bus.id) for bus in self._run.grid.buses]
        if len(snapshot.loads_kw) != len(statuses) or bool(snapshot.ac) != bool(self._bands_pu):
            return
        self._sent |= {status.instance: status.sent for status in statuses if status and status.online}
        self._run.facts.messages = sum(self._sent.values())
        self._last_s = self._run_time_s(snapshot.t_s)
        estimates = [status.estimate if status else None for status in statuses]
        self._run.frames.append(Frame(plant=replace(snapshot, t_s=self._last_s), estimates=estimates))
        self._on_frame(self._run)
