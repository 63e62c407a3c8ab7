"""The terminal view of a running grid: log lines, and below them a compact panel that stays in place."""

import json
import os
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
from evengrid.live.site_panel import device_table, site_faults, site_summary
from evengrid.live.state_clock import now_text
from evengrid_broker.protocol.telemetry import State, Status
from evengrid_grid.errors import printable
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
            bad = stale or _is_unwell(state)
            head = Text(f"\n{now_text(state)}  {summary}", style="bold red" if bad else "bold green")
            hints = (Text(hint, overflow="fold") for hint in self.hints)
            table = device_table(state, operator.statuses) if state.ac else _suppliers(operator, state)
            self._live.update(Group(head, table, *hints), refresh=True)
        elif last or (summary != self._summary and now_s >= self._summary_s + 1.0):
            self._summary = summary
            self._summary_s = now_s
            line = log_line("grid", "state", f"{now_text(state)}: {summary}")
            self.log(line | {"state": msgspec.to_builtins(state)})

    def _flush(self) -> None:
        if self._pending:
            self._console.print(Text("\n").join(self._pending))
            self._pending = []


def _is_unwell(state: State) -> bool:
    if state.ac:
        return bool(site_faults(state))
    overloaded = state.worst_loading is None or state.worst_loading > 1
    return bool(overloaded or state.dark or state.devices_stuck or state.loops)


def summary_of(state: State) -> str:
    if state.ac:
        return site_summary(state)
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
