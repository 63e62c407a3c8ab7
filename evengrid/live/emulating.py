"""Runs the emulator in real time, logs its plant's true state, and takes commands from standard input."""

import asyncio
import logging
import math
import os
import signal
import sys
import threading
from collections.abc import Callable
from contextlib import suppress

import msgspec

from evengrid.views.text.live import faults_of
from evengrid_broker.protocol.telemetry import Summary
from evengrid_gateway.emulator.console import USAGE, run_command
from evengrid_gateway.emulator.core import Emulator
from evengrid_gateway.emulator.server import EmulatorServers
from evengrid_gateway.ocpp.access import OcppAccess
from evengrid_grid.errors import EvengridError
from evengrid_grid.notes import counted

log = logging.getLogger("evengrid.emulate")

STEP_S = 0.1
LOG_EVERY_S = 1.0
"""The least time between two log lines of the summary. An unchanged one is not logged again."""


async def run_emulator(
    emulator: Emulator,
    publish: Callable[[], str],
    *,
    duration_s: float | None,
    ocpp: OcppAccess | None = None,
) -> None:
    async with EmulatorServers(emulator, ocpp).running() as servers:
        if ocpp:
            text = f"{counted(len(emulator.charge_points), 'charger')} will dial in at {ocpp.url}"
            log.info(text, extra={"event": "serving"})
        _log_start(emulator, publish())
        _listen_to_stdin(lambda typed: _run_typed(servers, typed))
        logged = ""
        logged_s = -math.inf
        try:
            while (now_s := servers.catch_up()) < (duration_s or math.inf):
                for notice in emulator.plant.notices:
                    notice.log_to(log)
                emulator.plant.notices.clear()
                if now_s >= logged_s + LOG_EVERY_S:
                    logged = _log_summary(emulator, unless=logged)
                    logged_s = now_s
                await asyncio.sleep(STEP_S)
        finally:
            _log_summary(emulator, unless="")


def _log_start(emulator: Emulator, command: str) -> None:
    for socket, units in emulator.units.items():
        for number, unit in units.items():
            quirks = f" ({', '.join(sorted(unit.quirks))})" if unit.quirks else ""
            log.info(f"{socket} unit {number}: {', '.join(unit.names)}{quirks}", extra={"event": "serving"})
    if emulator.plant.phase == "scenario" and (speed_up := emulator.plant.grid.scenario.speed_up) > 1:
        text = f"the scenario plays at {speed_up:g} times, faster than real devices follow; try --no-scenario"
        log.warning(text, extra={"event": "scenario"})
    log.info(f"in another terminal: {command}", extra={"event": "started"})
    log.info(f"here, {USAGE}", extra={"event": "hint"})


def _log_summary(emulator: Emulator, *, unless: str) -> str:
    summary = emulator.plant.summary()
    text = f"{_summary_text(summary)}; {counted(emulator.writes, 'write')} so far"
    if text != unless:
        values = {"state": msgspec.to_builtins(summary), "writes": emulator.writes}
        log.info(f"t = {summary.t_s:.0f} s: {text}", extra={"event": "state", "values": values})
    return text


def _summary_text(summary: Summary) -> str:
    assert summary.ac
    if faults := faults_of(summary):
        return "; ".join(faults)
    voltages_pu = summary.ac.voltages_pu.values()
    return (
        f"within limits; highest loading {summary.max_loading:.3f}, {min(voltages_pu):.3f} to "
        f"{max(voltages_pu):.3f} pu, {summary.ac.curtailed_kw:.1f} kW curtailed"
    )


def _run_typed(servers: EmulatorServers, typed: str) -> None:
    servers.catch_up()
    try:
        if typed.strip() and (done := run_command(servers.emulator, typed)):
            log.info(done, extra={"event": "command"})
    except EvengridError as error:
        log.warning(str(error), extra={"event": "refused"})


def _listen_to_stdin(on_line: Callable[[str], None]) -> None:
    loop = asyncio.get_running_loop()
    if sys.platform != "win32":
        signal.signal(signal.SIGTTIN, signal.SIG_IGN)  # else a shell would stop it in the background

    def listen() -> None:
        # Unbuffered, since a thread that holds the lock of sys.stdin would hang the exit.
        with suppress(OSError, RuntimeError), os.fdopen(0, "rb", buffering=0, closefd=False) as stdin:
            for row in stdin:
                loop.call_soon_threadsafe(on_line, row.decode(errors="replace"))

    threading.Thread(target=listen, name="stdin", daemon=True).start()
