"""The step test of one device: a small step in active power, one in reactive power, and its revert timer."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Literal

from msgspec.structs import replace

from evengrid_gateway.commands import DeviceCommand
from evengrid_gateway.commissioning.bench import Bench, Readings, Stopped
from evengrid_gateway.commissioning.feeder import Feeder
from evengrid_gateway.commissioning.headroom import Headroom
from evengrid_gateway.commissioning.restoring import restore
from evengrid_gateway.commissioning.steps import Step, StepEdge
from evengrid_gateway.control_points import ControlPoint, ControlPoints, active_power_point
from evengrid_gateway.device import RealDevice
from evengrid_gateway.ocpp.limiter import LOWER_LASTS_TIMES
from evengrid_grid.devices.charger import Charger
from evengrid_grid.devices.flexible_load import Consumer
from evengrid_grid.notes import listed
from evengrid_grid.numeric import Span
from evengrid_grid.state import DeviceSetPoint

STEP_SHARES = (0.2, 0.1, 0.05)
"""The steps to try, as shares of a device's size. The largest for which the site has room is taken."""
SETTLED = 0.9
FOLLOWS_WITHIN_S = 15.0
METER_LAG_S = 1.5
MOST_EDGES = 8
TIMER_S = 10
LONGEST_LEASE_S = 180.0

TimerResult = Literal["fallback", "released", "dead", "none", "untried"]
"""Left alone, a device went to its fallback value, or back to its own control, or stayed as it was set."""


@dataclass
class StepResult:
    device: str
    skipped: str | None = None
    """Why it was not moved, or why its test was broken off."""
    failure: str | None = None
    """How it failed to follow."""
    active: Step | None = None
    reactive: Step | None = None
    reactive_remark: str | None = None
    response_s: float | None = None
    timer: TimerResult = "untried"
    timer_s: float = 0.0
    has_fallback_value: bool = False
    was_written: bool = False
    was_undone: bool = False
    not_restored: str | None = None
    left_limit_kw: float | None = None
    """The limit that it is left with, if the one that it had could not be read."""


class _BrokenOff(Exception):
    """The test cannot go on, for the reason in the message."""


async def run_step_tests(bench: Bench, feeder: Feeder, on_start: Callable[[str], None]) -> list[StepResult]:
    """Tests each device in turn. After a stop, it returns the results so far."""
    results: list[StepResult] = []
    for name in feeder.devices:
        result = StepResult(name)
        device = bench.devices[name]
        if bench.is_stopping or any(each.not_restored for each in results):
            result.skipped = "the test was stopped"
        elif not device.writer or name in bench.silent:
            result.skipped = "it has no reading" if device.writer else "the file gives no way to set it"
        else:
            on_start(name)
            result = await _StepTest(bench, feeder, device).run()
            if result.was_undone and not (
                result.not_restored or bench.is_stopping
            ):  # a load may have switched
                result = await _StepTest(bench, feeder, device).run()
                result.was_written = True
        results.append(result)
    return results


class _StepTest:
    # These exist from the first readings on.
    _before: Readings
    _headroom: Headroom
    _found: ControlPoints
    _found_setpoint: DeviceSetPoint

    def __init__(self, bench: Bench, feeder: Feeder, device: RealDevice) -> None:
        assert device.writer
        self._bench = bench
        self._feeder = feeder
        self._part = device.part
        self._name = device.part.id
        self._limits = device.limits
        self._writer = device.writer
        self._result = StepResult(self._name)
        self._response_s = 0.0
        """The longest that it has taken for a step."""
        self._limits.lapses_after_s = math.inf  # the test lets the timer run out on purpose
        self._limits.schedule_kw = None
        self._share = 1.0
        """The share of a charger's terminals that its car uses."""
        self._stated_fallback = device.last_command.setpoint

    async def run(self) -> StepResult:
        try:
            await self._test()
        except _BrokenOff as why:
            self._result.skipped = str(why)
        except Stopped:
            self._result.skipped = "the test was stopped"
        finally:
            await self._restore()
        return self._result

    async def _restore(self) -> None:
        """Also waits for the device to get there, so that the next one's test finds the site at rest."""
        if self._writer.command:
            is_charger = isinstance(self._part, Charger)
            left = self._limits.fallback = self._stated_fallback if is_charger else self._found_setpoint
            found = {} if is_charger else self._found
            self._result.not_restored = await restore(self._bench, self._writer, found, left)
            self._writer.command = None
            until_s = self._bench.clock() + 2 * self._response_s
            while self._bench.clock() < until_s and not self._bench.is_stopping:
                await self._bench.pause()

    async def _test(self) -> None:
        result = self._result
        control = await self._take_stock()
        p_kw = self._before[self._name].p_kw.mean
        step_kw = self._active_step_kw(control, p_kw)
        if step_kw is None:
            raise _BrokenOff(self._why_no_step(control, p_kw))
        if not self._bench.writes:
            raise _BrokenOff(f"with --write, it would be moved by {step_kw:+.1f} kW")
        tries_timer = self._arm_timer(control, halfway_kw=p_kw + step_kw / 2)
        setpoint = DeviceSetPoint(p_kw=p_kw + step_kw, q_kvar=self._found_setpoint.q_kvar)
        result.response_s = await self._move(setpoint, lambda now: now[self._name].p_kw.mean - p_kw, step_kw)
        if result.response_s is None:
            result.failure = self._why_not_followed(f"a step of {step_kw:+.1f} kW")
            return
        self._response_s = result.response_s
        step = Step("p_kw", step_kw, [StepEdge(self._before, await self._settled())])
        await self._repeat(step, without_step=self._found_setpoint, with_step=setpoint)
        result.active = step
        held = step.edges[-1].with_step
        await self._test_reactive(setpoint, held, step_kw)
        if tries_timer:
            await self._test_timer(held)

    async def _repeat(self, step: Step, *, without_step: DeviceSetPoint, with_step: DeviceSetPoint) -> None:
        """Takes a step back and again, until each meter's answer is clear. It ends with the step taken."""
        meters = [each.name for each in self._feeder.branches.values()]
        while len(step.edges) == 1 or (step.unclear(meters) and len(step.edges) < MOST_EDGES):
            back = await self._settled(without_step)
            again = await self._settled(with_step)
            step.edges.extend([StepEdge(back, step.edges[-1].with_step), StepEdge(back, again)])

    async def _take_stock(self) -> ControlPoint:
        bench = self._bench
        self._before = await bench.average()
        await self._writer.sync()
        self._found = self._writer.control_points or {}
        control = active_power_point(self._found)
        if self._name not in self._before:
            raise _BrokenOff("it has no reading")
        if self._writer.failure or not control:
            why = self._writer.failure or next((f"it {each}" for each in self._writer.adapter.cautions), None)
            self._result.failure = f"its controls cannot be used: {why or 'it offers none'}"
            raise _BrokenOff("it cannot be set")
        self._headroom = Headroom(self._feeder, bench, self._before)
        self._found_setpoint = self._limits.found_setpoint(
            self._found, p_kw=self._before[self._name].p_kw.mean
        )
        if isinstance(part := self._part, Charger):
            phases = self._feeder.phases_of(self._name, self._before[self._name])
            self._share = len(phases) / len(part.terminals)
            drawn_a = round(part.rating.current_a(-self._before[self._name].p_kw.mean, phases=len(phases)))
            self._found_setpoint = DeviceSetPoint(p_kw=-part.rating.power_kw(drawn_a, phases=len(phases)))
        return control

    def _command(self, setpoint: DeviceSetPoint) -> None:
        """A charger's limit counts over all its terminals, and a step over those of its car."""
        self._writer.command = DeviceCommand(
            replace(setpoint, p_kw=setpoint.p_kw and setpoint.p_kw / self._share)
        )

    def _range_kw(self, control: ControlPoint, p_kw: float) -> Span:
        """The powers into the grid that it can be set to. One with a limit can only be made to do less."""
        allowed = self._limits.range_kw(control)
        if isinstance(self._part, Consumer):  # a pause may put a car to sleep
            least_kw = self._share * self._part.least_kw * self._part.pauses
            return Span(low=p_kw, high=-max(allowed.low, least_kw))
        if control.action == "ceiling":
            return Span(low=allowed.low, high=p_kw)
        soc = self._before[self._name].soc
        is_full = soc is not None and soc > 0.95
        is_empty = soc is not None and soc < 0.1
        return Span(low=0.0 if is_full else allowed.low, high=0.0 if is_empty else allowed.high)

    def _possible_steps_kw(self, control: ControlPoint, p_kw: float) -> Iterator[float]:
        allowed = self._range_kw(control, p_kw)
        for share in STEP_SHARES:
            for step_kw in sorted(
                (way * share * self._share * self._part.size_kva for way in (-1, 1)),
                key=lambda kw: abs(p_kw + kw),
            ):
                if (
                    allowed.low <= p_kw + step_kw <= allowed.high
                    and abs(step_kw) >= 2 * self._share * control.value.step
                ):
                    yield step_kw

    def _active_step_kw(self, control: ControlPoint, p_kw: float) -> float | None:
        """The largest step that is safe wherever the device is, or else the smallest that is by the file."""
        headroom = self._headroom
        safe = [each for each in self._possible_steps_kw(control, p_kw) if headroom.allows(self._name, each)]
        anywhere = (each for each in safe if headroom.allows_anywhere(self._name, each))
        return next(anywhere, min(safe, key=abs, default=None))

    def _why_no_step(self, control: ControlPoint, p_kw: float) -> str:
        if any(self._possible_steps_kw(control, p_kw)):
            return "any step might take the site past a limit"
        return f"at {abs(p_kw):.1f} kW it has too little to give up"

    def _arm_timer(self, control: ControlPoint, *, halfway_kw: float) -> bool:
        """Sets the timer so that even a killed test ends by itself. Returns whether that is safe to try."""
        result = self._result
        limits = self._limits
        result.was_written = True
        result.has_fallback_value = control.has_fallback
        found_kw = self._found_setpoint.p_kw
        if control.value.readback is None and found_kw is not None:
            result.left_limit_kw = abs(found_kw)
        if not (limits.runs_timer(control) or control.watchdog_s):
            result.timer = "none"
        # A timer without a fallback value would lift the limit that was found.
        is_safe = control.has_fallback or control.applied_value is None
        limits.revert_s = min(limits.revert_s, TIMER_S) * is_safe
        limits.fallback = DeviceSetPoint(p_kw=halfway_kw / self._share)
        return is_safe and result.timer != "none"

    async def _watch(self, without: tuple[str, ...] = ()) -> Readings:
        now = await self._bench.poll(without=without)
        if worse := self._headroom.worsened(now):
            self._result.was_undone = True
            raise _BrokenOff(f"its step was undone at once, as {worse[0]}")
        return now

    async def _move(
        self, setpoint: DeviceSetPoint, moved_by: Callable[[Readings], float], step: float
    ) -> float | None:
        """Returns the time in which the device made most of the step, of either sign. None if it did not."""
        clock = self._bench.clock
        self._command(setpoint)
        began_s = clock()
        moves: dict[float, float] = {}
        ramp_s = abs(step) / (self._part.ramp_kw_per_s or math.inf)
        while clock() < began_s + max(FOLLOWS_WITHIN_S, 4 * self._part.response_s + ramp_s):
            await self._writer.sync()
            if self._name in (now := await self._watch()):
                moves[clock() - began_s] = abs(moved_by(now))
                if moves[max(moves)] >= SETTLED * abs(step):
                    return max(moves)
        # A coarse set-point, or a device that misses it, ends short of the step.
        final = moves[max(moves)] if moves else 0.0
        return (
            next(s for s, each in moves.items() if each >= SETTLED * final) if final > abs(step) / 2 else None
        )

    def _why_not_followed(self, step: str) -> str:
        writer = self._writer
        causes = [f"it refuses the write to {name}: {each}" for name, each in writer.refusals.items()]
        causes += [f"it does not keep what is written to {listed(writer.unconfirmed, 4)}"] * bool(
            writer.unconfirmed
        )
        return f"it does not follow {step}: {writer.failure or next(iter(causes), 'the write has no effect')}"

    async def _settled(self, setpoint: DeviceSetPoint | None = None) -> Readings:
        """Reads once the device is still: at a new set-point, or at the one that it has nearly reached."""
        wait_s = max(self._response_s, METER_LAG_S)
        if setpoint:
            self._command(setpoint)
            wait_s += self._response_s
        until_s = self._bench.clock() + wait_s
        while self._bench.clock() < until_s:
            await self._writer.sync()
            await self._watch()
        readings = await self._bench.average(self._writer.sync)
        if self._name not in readings:
            raise _BrokenOff("it lost its reading")
        return readings

    async def _test_reactive(self, setpoint: DeviceSetPoint, before: Readings, step_kw: float) -> None:
        """Runs during the active step, which makes room for it."""
        result = self._result
        allowed = self._limits.range_kvar(self._found)
        read = before[self._name].q_kvar
        if not (allowed and read):
            return
        steps_kvar = (
            step
            for share in STEP_SHARES
            for step in (-share * self._part.size_kva, share * self._part.size_kva)
            if allowed.low <= read.mean + step <= allowed.high
            and math.hypot(setpoint.p_kw or 0.0, read.mean + step) <= self._part.size_kva
            and self._headroom.allows(self._name, step_kw, step)
        )
        step_kvar = next(steps_kvar, None)
        if step_kvar is None:
            result.reactive_remark = "there is no room for a step"
            return

        def moved_by(now: Readings) -> float:
            q_kvar = now[self._name].q_kvar
            return q_kvar.mean - read.mean if q_kvar else 0.0

        asked = DeviceSetPoint(p_kw=setpoint.p_kw, q_kvar=read.mean + step_kvar)
        took_s = await self._move(asked, moved_by, step_kvar)
        if took_s is None:
            result.failure = self._why_not_followed(f"a step of {step_kvar:+.1f} kvar")
        else:
            self._response_s = max(self._response_s, took_s)
            step = Step("q_kvar", step_kvar, [StepEdge(before, await self._settled())])
            await self._repeat(step, without_step=setpoint, with_step=asked)
            result.reactive = step
        await self._settled(setpoint)

    async def _test_timer(self, held: Readings) -> None:
        """Falls silent as a dead gateway would, since some devices take any request as a sign of life."""
        bench = self._bench
        result = self._result
        control = active_power_point(self._writer.control_points or {})
        result.timer_s = control.lasts_s if control else math.inf
        if isinstance(self._part, Charger):  # its step is below its fallback value
            result.timer_s *= LOWER_LASTS_TIMES
        if result.timer_s > LONGEST_LEASE_S:
            result.timer = "dead" if result.timer_s == math.inf else "untried"
            return
        own = {entry.socket for entry in bench.drivers[self._name].point_map.modbus_entries}
        sharing = [
            n for n, each in bench.drivers.items() if own & {e.socket for e in each.point_map.modbus_entries}
        ]
        until_s = bench.clock() + result.timer_s + 2 * self._response_s + METER_LAG_S
        while bench.clock() < until_s:
            await self._watch(without=tuple(sharing))
        if self._name in (left := await bench.average()):
            held_kw = held[self._name].p_kw.mean
            share = (left[self._name].p_kw.mean - held_kw) / (self._before[self._name].p_kw.mean - held_kw)
            result.timer = "dead" if abs(share) < 0.25 else "fallback" if 0 < share < 0.75 else "released"
