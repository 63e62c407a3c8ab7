"""Run a microgrid live until its time is up or a signal comes, showing it in the terminal."""

import asyncio
from collections.abc import Callable
from contextlib import suppress

from evengrid.live.hints import command_hint
from evengrid.live.logs import log_line
from evengrid.live.microgrid import Launch, Microgrid
from evengrid.live.operator import Operator
from evengrid.live.recorder import LiveRecorder
from evengrid.live.view import View
from evengrid.runs.run import Run
from evengrid_grid.notes import counted

REDRAW_S = 0.2


async def keep_drawing(view: View, operator: Operator) -> None:
    while True:
        view.update(operator)
        await asyncio.sleep(REDRAW_S)


async def run_live(
    run: Run, launch: Launch, view: View | None, on_frame: Callable[[Run], None] | None
) -> None:
    """Fills `run` if `on_frame` is given. Ends after `run.facts.duration_s`, if that is set."""
    live = Microgrid(run.grid, launch, view.log) if view else Microgrid(run.grid, launch)
    operator = live.operator
    duration_s = run.facts.duration_s
    recorder = LiveRecorder(run, operator, on_frame) if on_frame else None

    painter = asyncio.create_task(keep_drawing(view, operator), name="view") if view else None
    try:
        async with live.running():
            if view:
                if not launch.gateways.configs:
                    view.hint(command_hint(run.grid, live.endpoint, shared_broker=bool(launch.broker)))
                elif not launch.gateways.writes:
                    view.hint(
                        "Nothing is written to the devices. Add --write once all of the above is right."
                    )
                if live.dashboard_url:
                    view.hint(f"Dashboard: {live.dashboard_url}")
            loop = asyncio.get_running_loop()
            began_s = loop.time()

            def is_over() -> bool:
                if duration_s is None or operator.state is None:
                    return False
                # A restarted plant counts from 0 again, so the wall clock has a say too.
                by_wall_clock_s = loop.time() - began_s - operator.state.lag_s - 1
                return max(operator.state.t_s, by_wall_clock_s) >= duration_s

            try:
                while not (is_over() or (painter and painter.done())):
                    with suppress(TimeoutError):  # the time must also run out if the broker falls silent
                        await operator.until(is_over, timeout_s=REDRAW_S)
                run.facts.complete = True
            finally:
                operator.listeners.clear()
                if view and recorder and recorder.left_out:
                    text = f"{counted(recorder.left_out, 'frame')} lacked a reading, and went unrecorded"
                    view.log(log_line(source="up", event="unrecorded", text=text, level="warning"))
                if view and painter:
                    painter.cancel()
                    view.update(operator, last=True)
    finally:
        if painter:
            painter.cancel()
