"""The plant without I/O or a clock. The live process and the simulator both drive this."""

import math
from collections.abc import Mapping
from typing import cast

from msgspec import UNSET
from msgspec.structs import replace

from evengrid_broker.protocol.messages import DROOP_RANGE, Meter, SetPoint, Stamp
from evengrid_broker.protocol.telemetry import Notice, NoticeKind, Phase, ScenarioClock, Summary
from evengrid_grid.assess import assess
from evengrid_grid.controllers import CONTROLLERS
from evengrid_grid.network import Network
from evengrid_grid.numeric import clamp
from evengrid_grid.schema.grid import AnyGrid, Grid
from evengrid_grid.schema.scenario import Event, Scenario
from evengrid_grid.state import AcTotals, State
from evengrid_grid.totals import Totals
from evengrid_grid.tuning import timing_of
from evengrid_plant.control_room import ControlRoom
from evengrid_plant.devices.device import Device
from evengrid_plant.engines.engine import Engine
from evengrid_plant.equipment import Equipment, Refused
from evengrid_plant.metering import Meters
from evengrid_plant.observing import state_of
from evengrid_plant.physics import Physics
from evengrid_plant.plant_taps import PlantTaps
from evengrid_plant.revert_timers import RevertTimers
from evengrid_plant.roster import Roster
from evengrid_plant.scenario.player import Player
from evengrid_plant.summary import summarise
from evengrid_plant.worst_states import WorstStates


class Plant:
    """A simulated grid with its scenario and its meters.

    `now_s` counts from construction. `t_s`, which operators see, counts from `start`.
    """

    def __init__(
        self,
        grid: AnyGrid,
        *,
        run: int = 1,
        seed: int = 0,
        play: bool = True,
        engine: Engine | None = None,
        devices: Mapping[str, Device] | None = None,
    ) -> None:
        """An `engine`, and `devices` by bus, take the place of the grid's own engine and suppliers."""
        self.grid = grid
        self.network = Network(grid)
        timing = timing_of(grid)
        self.tick_s = min(max(timing.interval_s, 0.002), 0.02 * max(1.0, len(grid.buses) / 250))
        self.now_s = 0.0
        self.notices: list[Notice] = []
        self._started_s: float | None = None
        self._scenario_s = 0.0
        self._playing = play
        self._scenario_lasts_s = grid.scenario.end_s
        self._period_s = max(timing.interval_s, self.tick_s)
        self.equipment = Equipment(self.network, devices)
        # The player comes first, so that the steady state is that of the profiles' first values.
        self._player = Player(
            grid.scenario if play else Scenario(), self.equipment, self._period_s, self.notify
        )
        self.physics = Physics(self.equipment, engine, self.notify)
        self.worst = WorstStates(self.physics)
        self.meters = Meters(self.physics, timing, run=run, seed=seed)
        self._timers = RevertTimers(self.equipment, self.notify)
        self._taps = PlantTaps(self.physics, self.notify)
        self._control_room = None
        if CONTROLLERS[grid.control.law].in_control_room:
            self._control_room = ControlRoom(self.physics, cast(Grid, grid))
        self._newest_setpoint: dict[str, Stamp] = {}

    @property
    def t_s(self) -> float:
        return 0.0 if self._started_s is None else self.now_s - self._started_s

    @property
    def phase(self) -> Phase:
        if self._started_s is None:
            return "waiting"
        return "scenario" if self._playing and self._played_s < self._scenario_lasts_s else "running"

    @property
    def clock(self) -> ScenarioClock | None:
        if self._started_s is None or not self._playing:
            return None
        scenario = self.network.scenario
        since_s = round(self._scenario_s - self._started_s, 6)
        return ScenarioClock(start=scenario.start, speed_up=scenario.speed_up, since_s=since_s)

    @property
    def due_s(self) -> float:
        """When `advance` next has something to do. A set-point takes effect then."""
        due_s = min(self.now_s + self.equipment.steady_for_s, self._timers.due_s)
        if not self.physics.at_rest:
            # Ticks keep to a fixed beat, so that their factorisations can be used again.
            due_s = min(due_s, (math.floor(self.now_s / self.tick_s + 1e-4) + 1) * self.tick_s)
        if self._started_s is not None:
            due_s = min(due_s, self._scenario_s + self._player.due_s)
            due_s = min(due_s, self.now_s + self._taps.due_in_s)
            if self._control_room:
                due_s = min(due_s, self._control_room.due_s)
        return max(due_s, self.now_s)

    def start(self) -> None:
        """Start the clock that the scenario follows."""
        self._started_s = self._scenario_s = self.now_s
        self.physics.reset_totals()
        self.physics.on_step = self.worst.note_step
        self.worst.note_step()
        self._timers.start(self.now_s)
        self._taps.watch(self.now_s)
        if self._playing:
            self.equipment.begin_scenario()

    def advance(self, to_s: float) -> None:
        """Move on to `to_s`, and let all that has been asked for take effect there."""
        while True:
            stop_s = self.due_s
            stop_s = max(to_s, self.now_s) if stop_s > to_s - 1e-9 else stop_s
            span_s = stop_s - self.now_s
            self.physics.advance(span_s)
            self.now_s = stop_s
            if self._started_s is not None:
                self._taps.advance(span_s)
                self._player.play(self._played_s)
            self._timers.run(self.now_s)
            self._take_changes()
            if stop_s >= to_s:
                return

    def new_roster(self) -> Roster:
        """A roster of the agents that tells each bus's meter which of them holds it."""
        equipment = self.equipment

        def tell_meter(bus: str, holder: str | None) -> None:
            self.meters.holders[bus] = holder
            self.meters.hurry([equipment.index[bus]])

        return Roster(
            equipment.bus_ids,
            heartbeat_s=timing_of(self.network).heartbeat_s,
            notify=self.notify,
            is_site=self.network.has_voltages,
            on_change=tell_meter,
        )

    def read_meters(self, clock_s: float) -> list[tuple[str, Meter]]:
        return self.meters.read(clock_s, self.t_s)

    def take_setpoint(self, bus: str, message: SetPoint) -> bool:
        """Apply an agent's set-point. Returns False for a replayed or outdated one. Raises `Refused`."""
        is_regulated = self.equipment.bus(bus) in self.network.regulated_buses
        index = self.equipment.bus(bus, with_supplier=not is_regulated or message.devices != {})
        stamp = Stamp(run=message.run, seq=message.seq)
        newest = self._newest_setpoint.get(bus)
        if newest and stamp <= newest:
            # Its agent may have restarted with the clock set back, and cannot know unless it is told.
            if bus not in self.meters.outdated_by:
                self.meters.outdated_by[bus] = newest
                self.meters.hurry([index])
            return False
        if index in self.equipment.devices:
            self._dispatch(index, message)
        if is_regulated:
            self._taps.block(index, message.tap_block, self.now_s)
        self._newest_setpoint[bus] = stamp
        self.meters.outdated_by.pop(bus, None)
        return True

    def _dispatch(self, bus: int, message: SetPoint) -> None:
        has_devices = bus in self.equipment.aggregates
        if has_devices and message.devices is not None:
            self.equipment.request_each(bus, message.devices)
        elif message.setpoint_kw is None:
            raise Refused("this grid is in the paper's model, and takes no set-points for devices")
        else:
            self.equipment.request(bus, message.setpoint_kw, self._allowed_droop(bus, message))
        if has_devices:
            self._timers.restart(bus, self.now_s, message.fallback)

    def _allowed_droop(self, bus: int, message: SetPoint) -> float | None:
        """The droop that a message asks of a supplier, kept within `DROOP_RANGE` times its rated one."""
        if message.droop_kw_per_hz is None or bus not in self.network.suppliers:
            return None
        rated = self.network.suppliers[bus].droop_kw_per_hz
        return clamp(message.droop_kw_per_hz, DROOP_RANGE.low * rated, DROOP_RANGE.high * rated)

    def perform(self, event: Event) -> str:
        """Carry out an operator's change now, and describe it. Raises `Refused`."""
        done = self._player.perform(event, self._played_s)
        self.notify("command", done)
        self._take_changes()
        return done

    def replay(self) -> str:
        """Put loads, limits and breakers back as the file has them, and play the scenario from its start."""
        self.equipment.restore()
        self.equipment.begin_scenario()
        self._player = Player(self.network.scenario, self.equipment, self._period_s, self.notify)
        self._playing = True
        self._scenario_s = self.now_s
        done = "the scenario starts over"
        self.notify("command", done)
        self._take_changes()
        if self._started_s is not None:
            self.worst.note_replay()
        return done

    @property
    def totals(self) -> Totals:
        """The peaks and the time outside each limit since `start`, counted at every step of the engine."""
        return self.physics.totals

    def ac_totals(self) -> AcTotals:
        """The totals as a run's facts keep them for a network with voltages."""
        return self.totals.ac_totals(voltage_collapse="voltage" in self.physics.past_collapses)

    def summary(self, state: State | None = None) -> Summary:
        """What the plant publishes for operators, before the roster adds the agents' reports.

        A caller that has the present `snapshot` may pass it, so that it is not taken twice.
        """
        physics = self.physics
        network = self.network
        summary = summarise(
            assess(network, state or self.snapshot()),
            self.totals,
            phase=self.phase,
            dark_reasons=physics.dark_reasons,
            voltage_collapse="voltage" in physics.past_collapses,
        )
        # Suppliers swing against each other, so their island's frequency is their mean.
        if not network.has_voltages and (offsets_hz := physics.island_offsets_hz()):
            summary = replace(summary, frequency_hz=network.frequency_hz + max(offsets_hz, key=abs))
        if summary.ac and network.is_unbalanced:
            loads = self.equipment.loads
            ac = replace(
                summary.ac,
                balanced_loads_kw=dict(zip(network.bus_ids, loads.kw[0].tolist(), strict=True)),
                balanced_loads_kvar=dict(zip(network.bus_ids, loads.kvar[0].tolist(), strict=True)),
            )
            summary = replace(summary, ac=ac)
        slipped = sorted(each.line for each in physics.collapses.values() if each.line is not None)
        return replace(
            summary,
            lost_synchronism=[network.line_names[k] for k in slipped],
            clock=self.clock,
            peak_since_replay=self.worst.peak_since_replay or UNSET,
        )

    def snapshot(self) -> State:
        return state_of(self.physics, self.t_s)

    def notify(self, kind: NoticeKind, text: str) -> None:
        self.notices.append(Notice(t_s=round(self.t_s, 6), kind=kind, text=text))

    @property
    def _played_s(self) -> float:
        return 0.0 if self._started_s is None else self.now_s - self._scenario_s

    def _take_changes(self) -> None:
        moving = not self.physics.at_rest
        disturbed = self.physics.take_changes()
        if self._control_room and self._started_s is not None:
            self._control_room.work(self.now_s, bool(disturbed))
            disturbed |= self.physics.take_changes()
        self._taps.watch(self.now_s)
        if moving or disturbed or not self.physics.at_rest:
            self.meters.hurry(disturbed)
