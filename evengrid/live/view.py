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
from rich.text import Text

from evengrid.live.logs import as_text, forwarding_log, log_line
from evengrid.live.operator import Operator
from evengrid.live.operator import log as operator_log
from evengrid.views.text.live import dispatch_table, faults_of, now_text, summary_text
from evengrid_grid.errors import printable

STALE_S = 2.0


class TerminalView:
    """Redraws the panel on a terminal. In a pipe, it prints a summary line whenever that has changed."""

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
        with self._panel(), forwarding_log(operator_log, self.log):
            yield

    @contextmanager
    def _panel(self) -> Iterator[None]:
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
        """Show a command to copy. It stays below the panel or, without one, is logged once."""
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
        summary = "no word from the plant" if stale else printable(summary_text(state))
        if self._live:
            is_partly_known = state.unrated_lines or state.buses_left_out
            colour = "red" if stale or faults_of(state) else "yellow" if is_partly_known else "green"
            head = Text(f"\n{now_text(state)}  {summary}", style=f"bold {colour}")
            hints = (Text(hint, overflow="fold") for hint in self.hints)
            table = dispatch_table(state, operator.statuses)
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
