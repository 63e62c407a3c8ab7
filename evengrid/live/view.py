"""The terminal view of a running grid: log lines, and below them a compact panel that stays in place."""

import json
import os
import shlex
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import msgspec
from rich.console import Console, Group
from rich.live import Live
from rich.table import Table
from rich.text import Text

from evengrid.live.logs import as_text, log_line
from evengrid.live.operator import Operator
from evengrid_broker.client.endpoint import Endpoint
from evengrid_broker.protocol.telemetry import State, Status
from evengrid_broker.protocol.topics import Topics
from evengrid_grid.errors import printable
from evengrid_grid.model.formats import AnyGrid
from evengrid_grid.notes import listed

MOST_SUPPLIERS = 8
STALE_S = 2.0


class View:
    """On a terminal the panel is redrawn; in a pipe, a summary line is printed when it has changed."""

    def __init__(self, as_json: bool) -> None:
        self._as_json = as_json
        self._console = Console(highlight=False, markup=False, emoji=False)
        self._live: Live | None = None
        self._summary = ""
        self._summary_s = float("-inf")
        self._pending: list[Text] = []
        self.hints: list[str] = []

    @contextmanager
    def shown(self) -> Iterator[None]:
        if self._as_json or not sys.stdout.isatty():
            yield
            return
        with Live(console=self._console, auto_refresh=False) as self._live:
            try:
                yield
            finally:
                self._flush()
        self._live = None

    def log(self, line: dict[str, Any]) -> None:
        if self._live:  # printed with the next redraw, since each print redraws the panel
            self._pending.append(Text(as_text(line), style="" if line["level"] == "info" else "yellow"))
            return
        try:
            print(json.dumps(line) if self._as_json else as_text(line), flush=True)
        except BrokenPipeError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            raise

    def hint(self, text: str) -> None:
        """Something to copy: it stays below the panel, or is logged once."""
        if self._live:
            self.hints.append(text)
        elif self._as_json:
            self.log(log_line("up", "hint", text))
        else:
            print(text, flush=True)

    def update(self, operator: Operator, *, last: bool = False) -> None:
        self._flush()
        if not (state := operator.state):
            return
        now_s = time.monotonic()
        stale = now_s - operator.heard_s["state"] > STALE_S
        summary = "no word from the plant" if stale else printable(summary_of(state))
        if self._live:
            overloaded = state.worst_loading is None or state.worst_loading > 1
            bad = stale or overloaded or state.dark or state.devices_stuck or state.loops
            head = Text(f"\nt = {state.t_s:.1f} s  {summary}", style="bold red" if bad else "bold green")
            hints = (Text(hint, overflow="fold") for hint in self.hints)
            self._live.update(Group(head, _suppliers(operator, state), *hints), refresh=True)
        elif last or (summary != self._summary and now_s >= self._summary_s + 1.0):
            self._summary = summary
            self._summary_s = now_s
            line = log_line("grid", "state", f"t = {state.t_s:.1f} s: {summary}")
            self.log(line | {"state": msgspec.to_builtins(state)})

    def _flush(self) -> None:
        if self._pending:
            self._console.print(Text("\n").join(self._pending))
            self._pending = []


def summary_of(state: State) -> str:
    parts = []
    if state.lost_synchronism:
        parts.append(f"LOST SYNCHRONISM across {listed(state.lost_synchronism)}")
    if state.loops:
        parts.append(f"NO CONTROL: a loop through {listed(state.loops, 3)}")
    if state.worst_line and state.worst_loading is not None:
        parts.append(f"worst loading {_loading(state.worst_loading)} on {state.worst_line}")
    elif state.worst_loading is not None:
        parts.append("no controllable line")
    if state.worst_uncontrollable_line and state.worst_uncontrollable_loading is not None:
        loading = _loading(state.worst_uncontrollable_loading)
        parts.append(f"uncontrollable {loading} on {state.worst_uncontrollable_line}")
    if state.frequency_hz is not None:
        parts.append(f"{state.frequency_hz:.3f} Hz")
    parts.append(f"{state.agents - len(state.agents_offline)}/{state.agents} agents")
    if state.devices_stuck:
        parts.append(f"set-points NOT TAKEN at {listed(state.devices_stuck, 5)}")
    if state.dark:
        parts.append(f"dark: {listed(state.dark, 5)}")
    if state.lag_s > 0.5:
        parts.append(f"plant {state.lag_s:.0f} s behind")
    return ", ".join(parts)


def _loading(value: float) -> str:
    return f"{value:.3f}" + (" OVERLOAD" if value > 1.0005 else "")


def _suppliers(operator: Operator, state: State) -> Table:
    table = Table("supplier", "set-point kW", "estimate", "average", "", box=None, pad_edge=False)
    for bus, setpoint_kw in list(state.setpoints_kw.items())[:MOST_SUPPLIERS]:
        status = None if bus in state.agents_offline else operator.statuses.get(bus)
        numbers = (status.estimate, status.average) if status else (None, None)
        table.add_row(
            printable(bus),
            f"{setpoint_kw:12.2f}",
            *("" if n is None else f"{n:7.3f}" for n in numbers),
            _note(status),
        )
    if (more := len(state.setpoints_kw) - MOST_SUPPLIERS) > 0:
        table.add_row(f"{more} more")
    return table


def _note(status: Status | None) -> str:
    if not status:
        return "agent offline"
    if status.device_stuck:
        return "stuck"
    return f"at {status.saturation}" if status.saturation else ""


def load_step_line(grid: AnyGrid, endpoint: Endpoint) -> str:
    """A mosquitto_pub command for a load step worth watching: the scenario's largest, if it has one."""
    loads_kw = {bus.id: bus.load_kw for bus in grid.buses}
    steps = [
        (event.bus, event.load_kw)
        for event in grid.scenario.events
        if event.bus and event.load_kw is not None
    ]
    heaviest = max(loads_kw, key=loads_kw.__getitem__)
    steps = steps or [(heaviest, 1.2 * loads_kw[heaviest] or 1.0)]
    bus, load_kw = max(steps, key=lambda step: step[1] - loads_kw[step[0]])
    words = ["mosquitto_pub", "-h", endpoint.host, "-p", str(endpoint.port)]
    if endpoint.tls:
        words += ["--cafile", str(endpoint.ca_file)] if endpoint.ca_file else ["--tls-use-os-certs"]
    if endpoint.login:
        words += ["-u", endpoint.login.username, "-P", "PASSWORD"]
    return shlex.join([*words, "-t", Topics(grid.name).command("load", bus), "-m", f"{load_kw:g}"])
