"""The scenario's clock, from the plant's state alone."""

from contextlib import suppress

from evengrid.runs.clock import Clock
from evengrid_broker.protocol.telemetry import Summary
from evengrid_grid.schema.clock_time import checked_clock_time


def clock_of(state: Summary) -> Clock:
    """It knows the present playing only. A clock that cannot be read is not shown."""
    if (heard := state.clock) and heard.speed_up > 0:
        with suppress(ValueError):
            start = checked_clock_time(heard.start) if heard.start else None
            return Clock(start=start, speed_up=heard.speed_up, starts_s=(heard.since_s,))
    return Clock(starts_s=())


def now_text(state: Summary) -> str:
    clock = clock_of(state)
    seconds = f"t = {state.t_s:.1f} s"
    return f"{clock.moment(state.t_s)} ({seconds})" if clock.is_shown else seconds
