"""The plant as a process: keeps pace with the wall clock, and speaks MQTT."""

import asyncio
import logging
import math
import time
from contextlib import suppress

from msgspec.structs import replace

from evengrid_broker.client.connection import MqttLink
from evengrid_broker.client.endpoint import BrokerError, Endpoint
from evengrid_broker.client.process import HealthFile
from evengrid_broker.protocol.messages import SetPoint
from evengrid_broker.protocol.telemetry import Reply, Status, Summary
from evengrid_broker.protocol.topics import ANY, Topics, levels_of
from evengrid_broker.protocol.wire import Gate, Incoming, encode
from evengrid_grid.errors import EvengridError, printable
from evengrid_grid.notes import listed
from evengrid_grid.schema.grid import AnyGrid
from evengrid_grid.tuning import timing_of
from evengrid_plant.commands import obey
from evengrid_plant.core import Plant
from evengrid_plant.equipment import Refused

ECHO_LOST_AFTER_S = 2.0


class Echo:
    """Times the round trip of the plant's own `state`: whether it may publish, and how busy the broker is."""

    def __init__(self) -> None:
        self.ever_heard = False
        self._awaited: bytes | None = None
        self._sent_s = self._latest_s = 0.0
        self._fastest_s = math.inf

    def sent(self, now_s: float, payload: bytes) -> None:
        if self._awaited is None or now_s > self._sent_s + ECHO_LOST_AFTER_S:
            self._awaited = payload
            self._sent_s = now_s

    def heard(self, now_s: float, payload: bytes | bytearray) -> None:
        self.ever_heard = True
        if payload == self._awaited:
            self._awaited = None
            self._latest_s = now_s - self._sent_s
            self._fastest_s = min(self._fastest_s, self._latest_s)

    def queue_s(self, now_s: float) -> float:
        """How much longer than at its best a message now takes."""
        waited_s = now_s - self._sent_s if self._awaited else 0.0
        return max(max(self._latest_s, waited_s) - self._fastest_s, 0.0)


log = logging.getLogger("evengrid.plant")

LISTEN_FIRST_S = 0.6
"""The plant listens for this long before it starts, in case another already runs its grid."""
MOST_LAG_S = 1.0
WORK_SLICE_S = 0.05
ECHO_WITHIN_S = 10.0
QUEUE_BACKOFF = 3.0
LONGEST_PAUSE_S = 0.5


class PlantShell:
    def __init__(
        self, grid: AnyGrid, endpoint: Endpoint, *, play: bool, wait_s: float, health: HealthFile
    ) -> None:
        self._run = time.time_ns() // 1000
        self._topics = Topics(grid.name)
        self._endpoint = endpoint
        self._plant = Plant(grid, run=self._run, play=play)
        self._wait_s = wait_s
        self._health = health
        self._roster = self._plant.new_roster()
        self._reported_s = -1.0
        self._report_every_s = min(0.4, max(0.05, len(grid.buses) / 2000))
        self._gate = Gate(log)
        self._wake = asyncio.Event()
        topics = self._topics
        subscriptions = [topics.setpoint(ANY), topics.status(ANY), topics.command("#"), topics.state]
        self._link = MqttLink(
            endpoint, subscriptions, self._on_messages, log, heartbeat_s=timing_of(grid).heartbeat_s
        )
        self._epoch_s: float | None = None
        self._lost_s = self._next_report_s = self._next_complaint_s = 0.0
        self._echo = Echo()
        self._sleeping_until_s = 0.0
        self._command_topic = topics.command()
        self._replies: list[Reply] = []

    async def run(self) -> None:
        async with self._link.running():
            await asyncio.sleep(LISTEN_FIRST_S)
            self._epoch_s = time.monotonic()
            plant = self._plant
            log.info(
                f"{plant.grid.name} is in steady state; waiting for its agents", extra={"event": "started"}
            )
            while True:
                self._catch_up()
                self._publish()
                due_s = self._sleeping_until_s = self._due_s()
                self._wake.clear()
                with suppress(TimeoutError):
                    async with asyncio.timeout(max(due_s - self._clock_s(), 1e-4)):
                        await self._wake.wait()

    def _due_s(self) -> float:
        return min(self._plant.due_s + self._lost_s, self._plant.meters.due_s, self._next_report_s)

    def _clock_s(self) -> float:
        return 0.0 if self._epoch_s is None else time.monotonic() - self._epoch_s

    def _catch_up(self, *, fully: bool = False) -> None:
        """Advance by whole ticks, whose factorisations are kept, unless `fully` or at rest."""
        plant = self._plant
        began_s = self._clock_s()
        goal_s = began_s - self._lost_s
        if goal_s - plant.now_s > MOST_LAG_S and not plant.physics.at_rest:
            self._lost_s = began_s - plant.now_s - plant.tick_s
            goal_s = plant.now_s + plant.tick_s
            if began_s >= self._next_complaint_s:
                self._next_complaint_s = began_s + 10
                plant.notify(
                    "fault", f"the plant cannot keep pace with the clock: {self._lost_s:.1f} s behind"
                )
        while plant.due_s <= goal_s + 1e-9:
            plant.advance(plant.due_s)
            if self._clock_s() - began_s > WORK_SLICE_S:
                return
        if fully or plant.physics.at_rest:
            plant.advance(goal_s)

    def _publish(self) -> None:
        plant = self._plant
        link = self._link
        topics = self._topics
        clock_s = self._clock_s()
        # Readings drive all other traffic. If a queue grew at the broker, agents would steer by old news.
        plant.meters.pause_s = min(QUEUE_BACKOFF * self._echo.queue_s(clock_s), LONGEST_PAUSE_S)
        for bus, meter in plant.read_meters(clock_s):
            link.publish(topics.meter(bus), encode(meter))
        if plant.phase == "waiting" and (self._roster.all_ready or clock_s > self._wait_s):
            plant.start()
            if self._roster.all_ready:
                plant.notify("scenario", "all agents are ready; the clock starts")
            else:
                absent = listed(self._roster.offline) or "some are not ready"
                plant.notify("fault", f"the clock starts without all agents: {absent}")
        if clock_s >= self._next_report_s:
            self._next_report_s = clock_s + self._report_every_s
            self._report(clock_s)
        for notice in plant.notices:
            notice.log_to(log)
            link.publish(topics.event, encode(notice))
        plant.notices.clear()

    def _report(self, clock_s: float) -> None:
        plant = self._plant
        link = self._link
        self._roster.expire(clock_s)
        lag_s = round(max(clock_s - plant.now_s - plant.tick_s, 0.0), 3)
        dropped = dict(self._gate.dropped) | ({"unsent": link.overflowed} if link.overflowed else {})
        state = plant.snapshot()
        summary = self._roster.added_to(plant.summary(state))
        summary = replace(summary, lag_s=lag_s, dropped=dropped, run=self._run)
        # A record set since the last report gets a snapshot of its own, so that a recording can show it.
        for worst in plant.worst.states:
            if self._reported_s < worst.t_s < state.t_s:
                link.publish(self._topics.snapshot, encode(worst))
        self._reported_s = state.t_s
        link.publish(self._topics.snapshot, encode(state))
        link.publish(self._topics.state, payload := encode(summary))
        self._echo.sent(clock_s, payload)
        # A broker reports success for a publish that it denies, so only the echo tells.
        if not self._echo.ever_heard and min(clock_s, link.connected_for_s) > ECHO_WITHIN_S:
            raise BrokerError(
                f"{self._endpoint.url} does not let this client publish on {self._topics.state}"
            )

    def _on_messages(self, batch: list[Incoming]) -> None:
        clock_s = self._clock_s()
        plant = self._plant
        commanded = any(incoming.topic.startswith(self._command_topic) for incoming in batch)
        if commanded or plant.physics.at_rest:
            self._catch_up(fully=True)  # so that nothing acts before it arrived
        for incoming in batch:
            try:
                self._on_message(clock_s, incoming)
            except Refused as refusal:
                self._gate.drop(clock_s, "wrong bus", f"{incoming.topic} ({refusal})")
        if commanded and self._epoch_s is not None:
            self._publish()
        for reply in self._replies:
            self._link.publish(self._topics.reply, encode(reply))
        self._replies.clear()
        if self._due_s() < self._sleeping_until_s:
            self._wake.set()

    def _on_message(self, clock_s: float, incoming: Incoming) -> None:
        plant = self._plant
        gate = self._gate
        (kind, *rest) = levels_of(incoming.topic)
        if kind == "cmd":
            self._on_command(clock_s, incoming)
        elif kind == "setpoint" and (setpoint := gate.admit(clock_s, incoming, SetPoint)):
            if not plant.take_setpoint(rest[0], setpoint):
                gate.drop(clock_s, "replayed", incoming.topic)
        elif kind == "status" and (status := gate.admit(clock_s, incoming, Status)):
            plant.equipment.bus(rest[0])  # which refuses a stranger
            self._roster.hear(clock_s, rest[0], status)
        elif kind == "state" and (summary := gate.admit(clock_s, incoming, Summary)):
            if summary.run == self._run:
                self._echo.heard(clock_s, incoming.payload)
                self._health.beat(clock_s)
            elif self._epoch_s is None or (summary.run < self._run and clock_s < ECHO_WITHIN_S):
                raise EvengridError(
                    f"another plant runs a grid named {plant.grid.name!r} on {self._endpoint.url}; "
                    "stop it, or give this grid another name"
                )

    def _on_command(self, clock_s: float, incoming: Incoming) -> None:
        reply = obey(self._plant, incoming)
        self._replies.append(reply)
        if not reply.accepted:
            self._gate.drop(clock_s, "refused", f"{reply.topic} ({printable(reply.reason)})")
