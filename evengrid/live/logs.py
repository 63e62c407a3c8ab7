"""Log lines, as text for people or as JSON for programs."""

import json
import logging
import os
import sys
import time
from argparse import ArgumentParser
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from evengrid_agents.config import VERBOSE_VARIABLE
from evengrid_grid.errors import printable


def add_verbose_option(parser: ArgumentParser) -> None:
    is_set = os.environ.get(VERBOSE_VARIABLE, "").lower() not in ("", "0", "false", "no", "off")
    text = f"log each change of beta and phi, and which neighbour it came from; also {VERBOSE_VARIABLE}=1"
    parser.add_argument("--verbose", action="store_true", default=is_set, help=text)


def log_line(source: str, event: str, text: str, level: str = "info") -> dict[str, Any]:
    return {"time": round(time.time(), 3), "level": level, "source": source, "event": event, "text": text}


def as_text(line: dict[str, Any]) -> str:
    clock = time.strftime("%H:%M:%S", time.localtime(line["time"]))
    fraction = f"{line['time'] % 1:.3f}"[1:]  # from the decimal point on
    mark = "" if line["level"] == "info" else "! "
    return printable(f"{clock}{fraction} {line['source']:<6} {mark}{line['text']}")


def _line_of(record: logging.LogRecord) -> dict[str, Any]:
    line = log_line(
        source=record.name.removeprefix("evengrid.").removeprefix("bus."),
        event=getattr(record, "event", "note"),
        text=record.getMessage(),
        level=record.levelname.lower(),
    )
    return line | getattr(record, "values", {})


class _Formatter(logging.Formatter):
    def __init__(self, as_json: bool) -> None:
        super().__init__()
        self._as_json = as_json

    def format(self, record: logging.LogRecord) -> str:
        line = _line_of(record)
        return json.dumps(line) if self._as_json else as_text(line)


def log_to_stdout(as_json: bool) -> None:
    handler = logging.StreamHandler(sys.stdout)
    logger = logging.getLogger("evengrid")
    handler.setFormatter(_Formatter(as_json))
    logger.handlers = [handler]
    logger.propagate = False
    logger.setLevel(logging.INFO)


@contextmanager
def forwarding_log(log: logging.Logger, on_line: Callable[[dict[str, Any]], None]) -> Iterator[None]:
    """Turn a logger's records into log lines like a child's, which would else go to stderr or nowhere."""

    def divert(record: logging.LogRecord) -> bool:
        on_line(_line_of(record))
        return False

    level = log.level
    log.setLevel(logging.INFO)
    log.addFilter(divert)
    try:
        yield
    finally:
        log.removeFilter(divert)
        log.setLevel(level)
