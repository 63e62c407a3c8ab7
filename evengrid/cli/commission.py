"""`evengrid commission`: check a real site's wiring by moving each device a little."""

import asyncio
import json
import logging
import sys
import time
from argparse import ArgumentParser, Namespace
from contextlib import AsyncExitStack, closing, suppress
from functools import partial
from pathlib import Path

from evengrid.cli.grid_source import locating_errors, read_printing_notes
from evengrid.cli.live_options import add_broker_options, endpoint_from, run_until_signal
from evengrid.cli.ocpp_options import access_from, add_ocpp_option
from evengrid.configuring.gateway_configs import for_devices, gateway_configs, uplinks_of
from evengrid.live.commissioning_report import findings_json, findings_text
from evengrid.live.running_grids import recorded_grids
from evengrid_broker.client.connection import MqttLink
from evengrid_broker.client.endpoint import parse_endpoint
from evengrid_broker.client.process import allow_connections
from evengrid_broker.protocol.wire import Incoming
from evengrid_gateway.commissioning.bench import Bench, Stopped
from evengrid_gateway.commissioning.feeder import Feeder
from evengrid_gateway.commissioning.findings import Examiner, WiringReport
from evengrid_gateway.commissioning.step_test import run_step_tests
from evengrid_gateway.driver import GatewayIo
from evengrid_gateway.entries import TopicEntry
from evengrid_gateway.modbus.connection import Connections, silence_pymodbus
from evengrid_gateway.ocpp.central import REDIAL_WITHIN_S, CentralSystem
from evengrid_gateway.point_map import ocpp_ids_of
from evengrid_grid.errors import EvengridError, printable
from evengrid_grid.schema.site import Site
from evengrid_importers.options import ImportOptions

log = logging.getLogger("evengrid.commission")


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("site", metavar="SITE", help="a site's file, with its devices' addresses")
    text = "move the devices; without this, only check the readings and say what would be moved"
    parser.add_argument("--write", action="store_true", help=text)
    parser.add_argument("--json", action="store_true", help="print the result as JSON, and nothing else")
    add_ocpp_option(parser)
    add_broker_options(parser)


def run(args: Namespace) -> int:
    stated = read_printing_notes(args.site, ImportOptions()).grid
    with locating_errors(args.site):
        site = for_devices(stated)
    if args.write and any(each.name == site.name for each in recorded_grids()):
        raise EvengridError(f"{site.name} is running, and its agents would answer each step; stop it first")
    allow_connections(len(site.lines) + len(site.devices))
    session = _Session(site, args)
    run_until_signal(session.run())
    if found := session.findings:
        path = Path(args.site)
        print(json.dumps(findings_json(found), indent=2) if args.json else findings_text(found, site, path))
    return 130 if session.bench.is_stopping or not found else 1 if found.faults else 0


def _tell(text: str) -> None:
    with suppress(OSError):  # a terminal that has gone must not keep a device from being put back
        print(f"evengrid: {printable(text)}", file=sys.stderr, flush=True)


class _Session:
    def __init__(self, site: Site, args: Namespace) -> None:
        (config,) = gateway_configs(site)
        self.findings: WiringReport | None = None
        self._feeder = Feeder(site, uplinks_of(site))
        self._connections = Connections(may_write=args.write)
        self._ocpp = access_from(args, args.site, site.devices)
        self._central = CentralSystem(ocpp_ids_of(site.devices), clock=time.monotonic, utc=time.time)
        io = GatewayIo(
            clock=time.monotonic,
            port_of=self._connections.port_of,
            publish=self._publish,
            central=self._central,
        )
        self.bench = Bench(config, io, asyncio.sleep, writes=args.write)
        self._links: dict[str | None, MqttLink] = {}
        for url in {entry.broker for entry in config.topic_entries}:
            entries = [each for each in config.topic_entries if each.broker == url]
            topics = sorted({topic for each in entries for topic in (*each.heard_topics, *each.sent_topics)})
            endpoint = parse_endpoint(url) if url else endpoint_from(args)
            self._links[url] = MqttLink(endpoint, topics, partial(self._receive, url), log)

    def _publish(self, entry: TopicEntry, topic: str, payload: bytes) -> bool:
        link = self._links[entry.broker]
        link.publish(topic, payload)
        return link.connected.is_set()

    def _receive(self, url: str | None, batch: list[Incoming]) -> None:
        for adapter in (each for driver in self.bench.drivers.values() for each in driver.topic_adapters):
            for incoming in batch:
                if adapter.entry.broker == url and not incoming.retained:
                    adapter.receive(time.monotonic(), incoming.topic, incoming.payload)

    async def run(self) -> None:
        silence_pymodbus()
        async with AsyncExitStack() as stack:
            stack.enter_context(closing(self._connections))
            if self._ocpp:
                from evengrid_gateway.ocpp.server import serving_chargers  # slow to import

                await stack.enter_async_context(serving_chargers(self._central, self._ocpp, log))
                _tell(f"waiting up to {REDIAL_WITHIN_S} s for the chargers to dial in at {self._ocpp.url}")
            for link in self._links.values():
                await stack.enter_async_context(link.running())
            work = asyncio.create_task(self._examine())
            try:
                await asyncio.shield(work)
            except asyncio.CancelledError:
                self.bench.is_stopping = True
                _tell("stopping, once all is put back")
                await work

    async def _examine(self) -> None:
        bench = self.bench
        with suppress(Stopped):
            steady = await bench.start()
            verb = "moving" if bench.writes else "reading"
            results = await run_step_tests(bench, self._feeder, lambda name: _tell(f"{verb} {name}"))
            self.findings = Examiner(bench, self._feeder, steady).findings(results)
