"""This process's own log, as lines like those of its children."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from evengrid.live.logs import log_line


@contextmanager
def passing_on(log: logging.Logger, on_line: Callable[[dict[str, Any]], None]) -> Iterator[None]:
    """Else its warnings would go to stderr as bare text, and its good news nowhere."""

    def divert(record: logging.LogRecord) -> bool:
        source = record.name.removeprefix("evengrid.")
        event = getattr(record, "event", "note")
        on_line(
            log_line(source=source, event=event, text=record.getMessage(), level=record.levelname.lower())
        )
        return False

    level = log.level
    log.setLevel(logging.INFO)
    log.addFilter(divert)
    try:
        yield
    finally:
        log.removeFilter(divert)
        log.setLevel(level)
