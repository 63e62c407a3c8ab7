"""The monitor as a process. Control depends on it only to take in outside commands."""

import asyncio
import logging
import math
import time
from typing import Any

from msgspec.structs import replace

from evengrid_broker.client.connection import MqttLink
from evengrid_broker.client.endpoint import Endpoint
from evengrid_broker.client.process import HealthFile
from evengrid_broker.protocol.gateways import GatewayReport
from evengrid_broker.protocol.telemetry import Notice, NoticeKind, Status
from evengrid_broker.protocol.topics import ANY, Topics, levels_of
from evengrid_broker.protocol.wire import Gate, Incoming, encode
from evengrid_gateway.monitor.core import Monitor
from evengrid_grid.network import Network
from evengrid_grid.schema.site import Site
from evengrid_grid.tuning import timing_of
from evengrid_plant.commands import answer, site_keys
from evengrid_plant.equipment import Refused
from evengrid_plant.roster import Roster

log = logging.getLogger("evengrid.plant")

REPORT_EVERY_S = 0.4
WAIT_HEARTBEATS = 4
"""The longest wait for agents after the first report, since one whose bus has no reading is never ready."""
REFUSAL = "these are real devices, which take no commands unless the site is started with --remote"


class MonitorShell:
    def __init__(
        self,
        site: Site,
        uplinks: dict[str, str | None],
        endpoint: Endpoint,
        *,
        wait_s: float,
        health: HealthFile,
        remote: bool = False,
    ) -> None:
        """With `remote` it takes commands, and the broker's access rules decide who may send them."""
        self._is_remote = remote
        self._command_keys = site_keys()
        self._command_keys["device"]["for_s"] = float
        self._network = network = Network(site)
        self._health = health
        self._run = time.time_ns() // 1000
        self._topics = topics = Topics(site.name)
        self._heartbeat_s = timing_of(site).heartbeat_s
        self._monitor = Monitor(network, uplinks)
        self._roster = Roster(network.bus_ids, heartbeat_s=self._heartbeat_s, notify=self._notify)
        self._gate = Gate(log)
        subscriptions = [topics.gateway(ANY), topics.status(ANY), topics.command("#")]
        self._link = MqttLink(endpoint, subscriptions, self._on_messages, log, heartbeat_s=self._heartbeat_s)
        self._starts_by_s = time.monotonic() + wait_s
        self._started_s = math.inf

    @property
    def _t_s(self) -> float:
        return round(max(time.monotonic() - self._started_s, 0.0), 6)

    async def run(self) -> None:
        async with self._link.running():
            log.info(f"following the gateways of {self._network.name}", extra={"event": "started"})
            while True:
                self._report(time.monotonic())
                await asyncio.sleep(REPORT_EVERY_S)

    def _notify(self, kind: NoticeKind, text: str) -> None:
        notice = Notice(t_s=self._t_s, kind=kind, text=text)
        notice.log_to(log)
        self._link.publish(self._topics.event, encode(notice))

    def _report(self, now_s: float) -> None:
        roster = self._roster
        roster.expire(now_s)
        self._repeat_overrides(now_s)
        if self._started_s == math.inf and (roster.all_ready or now_s > self._starts_by_s):
            self._started_s = now_s
        snapshot = self._monitor.snapshot(
            now_s, self._t_s, "waiting" if self._started_s == math.inf else "running"
        )
        summary = replace(roster.added_to(snapshot.summary), dropped=dict(self._gate.dropped), run=self._run)
        self._link.publish(self._topics.snapshot, encode(snapshot.state))
        self._link.publish(self._topics.state, encode(summary))
        if self._link.connected.is_set():
            self._health.beat(now_s)

    def _on_messages(self, batch: list[Incoming]) -> None:
        now_s = time.monotonic()
        gate = self._gate
        for incoming in batch:
            kind, *rest = levels_of(incoming.topic)
            if kind == "cmd":
                reply = answer(incoming, self._carry_out, keys=self._command_keys, t_s=self._t_s)
                self._link.publish(self._topics.reply, encode(reply))
            elif rest[0] not in self._network.bus_index:
                gate.drop(now_s, "wrong bus", incoming.topic)
            elif kind == "status" and (status := gate.admit(now_s, incoming, Status)):
                self._roster.hear(now_s, rest[0], status)
            elif kind == "gateway" and (report := gate.admit(now_s, incoming, GatewayReport)):
                self._monitor.receive(now_s, rest[0], report)
                self._starts_by_s = min(self._starts_by_s, now_s + WAIT_HEARTBEATS * self._heartbeat_s)
                for notice in report.notices:  # the gateway has logged these itself
                    self._link.publish(self._topics.event, encode(replace(notice, t_s=self._t_s)))

    def _carry_out(self, kind: str, names: list[str], fields: dict[str, Any]) -> str:
        if not self._is_remote:
            raise Refused(REFUSAL)
        done = self._monitor.command(time.monotonic(), kind, names, fields)
        self._notify("command", done)
        return done

    def _repeat_overrides(self, now_s: float) -> None:
        overrides = self._monitor.overrides
        for ended in overrides.expire(now_s):
            self._notify("command", f"{ended.title} has expired, and the site's file holds again")
        buses = {part.id: part.bus for part in self._network.devices}
        for override in overrides.in_force(now_s):
            if bus := buses.get(override.device):  # a gateway may still run on an earlier file
                self._link.publish(self._topics.override(bus), encode(override))
