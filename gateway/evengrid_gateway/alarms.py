"""A gateway's alarm log: its faults and recoveries, its cautions to the installer, and its set-points."""

import math
from collections.abc import Iterable, Iterator

from evengrid_broker.protocol.telemetry import Gap, Notice, NoticeKind
from evengrid_gateway.commands import written_a
from evengrid_gateway.control_points import ControlPoint, ControlPoints, active_power_point
from evengrid_gateway.device import RealDevice
from evengrid_gateway.driver import Driver
from evengrid_gateway.readings import RawReading
from evengrid_grid.devices.charger import Charger
from evengrid_grid.devices.kind import Converter, DevicePart
from evengrid_grid.errors import printable
from evengrid_grid.notes import listed
from evengrid_grid.state import FREE, DeviceSetPoint

LOGGED_CHANGE = 0.01
"""A set-point is logged once it has changed by this share of its device's size."""
HOW_TO_RELEASE = "to give them back to their own control, run `evengrid gateway SITE --release`"


class AlarmLog:
    """Logs each fault once, after it has lasted `debounce_s`, and again when it clears."""

    def __init__(self, *, debounce_s: float, writes: bool) -> None:
        self.cautions: list[str] = []
        """All the warnings so far about how the site is installed. They never clear."""
        self._notices: list[Notice] = []
        self._debounce_s = debounce_s
        self._writes = writes
        self._active_since_s: dict[str, float] = {}
        self._raised: set[str] = set()
        self._announced: set[Driver] = set()
        self._inspected: set[tuple[str, bool]] = set()
        self._logged_setpoints: dict[str, DeviceSetPoint] = {}

    def notify(self, kind: NoticeKind, text: str) -> None:
        self._notices.append(Notice(t_s=0.0, kind=kind, text=printable(text)))

    def take_notices(self) -> list[Notice]:
        """Returns what has been logged since the last call."""
        notices = self._notices
        self._notices = []
        return notices

    def caution(self, name: str, phrase: str) -> None:
        """Logs a lasting warning about the named part, unless it has been logged before."""
        text = printable(f"{name} {phrase}")
        if text not in self.cautions:
            self.cautions.append(text)
            self.notify("fault", text)

    def update(self, now_s: float, gaps: Iterable[Gap], faults: Iterable[str]) -> None:
        """Takes all the missing readings and other faults that are active now. The rest have cleared."""
        # Keyed by the recovery message, so that a missing reading stays one alarm when its reason changes.
        active = {
            f"{gap.title} has a reading again": f"NO READING of {gap.title}: {gap.reason}"
            for gap in gaps
            if gap.is_fault
        }
        active |= {f"this is over: {text}": text for text in faults}
        for recovery in [each for each in self._active_since_s if each not in active]:
            del self._active_since_s[recovery]
            if recovery in self._raised:
                self._raised.remove(recovery)
                self.notify("recovery", recovery)
        for recovery, alarm in active.items():
            since_s = self._active_since_s.setdefault(recovery, now_s)
            if now_s >= since_s + self._debounce_s and recovery not in self._raised:
                self._raised.add(recovery)
                self.notify("fault", alarm)

    def log_first_reading(self, name: str, driver: Driver, *, is_meter: bool) -> None:
        sample = driver.latest
        if not isinstance(sample, RawReading) or driver in self._announced:
            return
        self._announced.add(driver)
        found = f"{driver.adapter.make or 'found'} at {driver.point_map.reader.where}"
        self.notify("scenario", f"{name}: {found}, reading {sample.p_kw:.2f} kW")
        writer_note = driver.writer.adapter.note if driver.writer else ""
        for note in filter(None, dict.fromkeys((driver.adapter.note, writer_note))):
            self.notify("scenario", f"{name}: {note}")
        if is_meter and sample.q_kvar is None:
            self.caution(name, "gives no reactive power, which is taken as 0")
        if is_meter and not (sample.currents_a or sample.on_grid):
            self.caution(name, "gives no current for each phase, so the phases are taken as balanced")

    def log_device(self, device: RealDevice) -> None:
        """Logs a device's first reading, the cautions about its controls, and a changed set-point."""
        writer = device.writer
        name = device.part.id
        if device.driver:
            self.log_first_reading(name, device.driver, is_meter=False)
        if not writer or writer.control_points is None:
            return
        # An inverter that sleeps may hide its controls, and a charger's show only as they are tried.
        if writer.control_points or device.kva is not None:
            for phrase in writer.adapter.cautions:
                self.caution(name, phrase)
            active = active_power_point(writer.control_points)
            if (finding := (name, bool(active and active.lapse))) not in self._inspected:
                self._inspected.add(finding)
                for phrase in _control_cautions(device, writer.control_points):
                    self.caution(name, phrase)
        if percent := device.limits.standing_percent:
            self.caution(name, _standing_caution(percent))
        if not writer.confirmed or (self._writes and not device.is_following):
            return
        setpoint = device.limits.as_written(writer.confirmed, writer.control_points)
        if _differs(
            setpoint, self._logged_setpoints.get(name, FREE), by=LOGGED_CHANGE * device.part.size_kva
        ):
            self._logged_setpoints[name] = setpoint
            text = _setpoint_text(setpoint, device.part)
            text += ", its fallback" if writer.confirmed.is_fallback else ""
            writes = [each for plan in writer.plans.values() for each in plan if not each.is_confirmed]
            points = ", ".join(f"{each.point.name}={each.number:.8g}" for each in writes) or "no write"
            would = f"would set {name} to {text} ({points})"
            self.notify("command", f"{name} is set to {text}" if self._writes else would)

    def exit_notices(self, devices: Iterable[RealDevice], *, releases: bool = False) -> list[Notice]:
        """Returns a notice of how each controlled device is left, and one that says how to release them."""
        self._notices = []
        limited = []
        counts = {}
        for device in devices:
            writer = device.writer
            if writer and writer.adapter.writes:
                counts[device.part.id] = writer.adapter.writes
            if not (writer and (writer.control_points or writer.failure)):
                continue
            name = device.part.id
            setpoint = device.limits.as_written(device.last_command, writer.control_points or {})
            setpoint = setpoint if writer.control_points else device.last_command.setpoint
            text = _setpoint_text(setpoint, device.part)
            state = "released" if releases else "left at its fallback"
            if not device.is_at_its_last_command:
                verb = "is NOT YET" if writer.is_done and not device.faults else "could NOT be"
                self.notify("fault", f"{name} {verb} {state} ({text}): {_why_not(device)}")
            elif lapse := _lapse_text(writer.control_points or {}, setpoint):
                self.notify("fault", f"{name} does NOT STAY as it is left ({text}): {lapse}")
            else:
                self.notify("command", f"{name} is {state}: {text}")
            if percent := device.limits.standing_percent:
                self.notify("fault", f"{name} {_standing_caution(percent)}")
            if writer.is_done and device.last_command.setpoint != FREE:
                limited.append(name)
        if counts:
            most = max(counts, key=counts.__getitem__)
            self.notify(
                "command",
                f"the chargers got {sum(counts.values())} writes, and {most} the most: {counts[most]}",
            )
        if limited:
            self.notify("command", f"still limited: {listed(limited, len(limited))}; {HOW_TO_RELEASE}")
        return self.take_notices()


def _why_not(device: RealDevice) -> str:
    writer = device.writer
    assert writer
    if writer.failure or writer.refusals:
        return str(writer.failure or next(iter(writer.refusals.values())))
    if writer.is_done and device.kva is not None:
        return f"it is written, but the power is still {abs(device.kva.real):.2f} kW"
    return "it does not keep what is written"


def _lapse_text(control_points: ControlPoints, setpoint: DeviceSetPoint) -> str | None:
    """Says when a set-point that nobody refreshes will end, if it will."""
    active = active_power_point(control_points)
    if active and active.lapse and setpoint.p_kw is not None:
        return active.lapse
    if not active or setpoint.p_kw is None or active.lasts_s == math.inf or active.has_fallback:
        return None
    within = f"{active.lasts_s / 3600:.0f} h" if active.lasts_s > 7200 else f"{active.lasts_s:g} s"
    return f"its timer cannot be stopped, so within {within} it RETURNS TO {_reverted_text(active)}"


def _reverted_text(control: ControlPoint) -> str:
    return "FULL POWER" if control.action == "ceiling" else "ITS OWN CONTROL, up to full power"


def _standing_caution(percent: float) -> str:
    return (
        f"had a standing limit of {percent:g}%, which may be the grid operator's, and is kept as the most. "
        f"Put `most_percent: {percent:g}` in its entry, since a lower fallback overwrites it; 100 lifts it"
    )


def _control_cautions(device: RealDevice, control_points: ControlPoints) -> Iterator[str]:
    """Yields what an installer must know of a device's controls, as phrases that follow its name."""
    part = device.part
    active = active_power_point(control_points)
    if not active:
        yield "offers no control of its power; give it `control: none`, so that the others' fallback is safe"
        return
    yield from _fail_safe_cautions(active, device.limits.fallback, reverts=device.limits.runs_timer(active))
    if isinstance(part, Converter) and part.kvar_range and "reactive" not in control_points:
        yield "offers no control of its reactive power, so max_kvar goes unused"
    if active.action == "ceiling" and active.capability.high < 0.8 * part.size_kva:
        yield f"is rated {active.capability.high:g} kW, against {part.size_kva:g} in the file; is it the one?"


def _fail_safe_cautions(control: ControlPoint, fallback: DeviceSetPoint, *, reverts: bool) -> Iterator[str]:
    """Yields what the device does if the gateway dies, unless it goes to its fallback."""
    if not (reverts or control.watchdog_s or (control.is_timer_unstoppable and control.lasts_s < math.inf)):
        cause = "runs without its revert timer" if control.timer else "has no revert timer"
        yield f"{cause}: if the gateway dies it KEEPS ITS LAST SETTING, which may be full power"
    elif not control.has_fallback and fallback.p_kw is not None:
        end = "dies or stops" if control.watchdog_s or control.is_timer_unstoppable else "dies"
        yield (
            f"has no fallback value in {control.source}: if the gateway {end} it RETURNS TO "
            f"{_reverted_text(control)}, not to {abs(fallback.p_kw):.4g} kW"
        )


def _differs(new: DeviceSetPoint, old: DeviceSetPoint, *, by: float) -> bool:
    """Whether either power has been set, been released, or changed by more than `by`."""
    pairs = ((new.p_kw, old.p_kw), (new.q_kvar, old.q_kvar))
    return any(a is not b if a is None or b is None else abs(a - b) > by for a, b in pairs)


def _setpoint_text(setpoint: DeviceSetPoint, part: DevicePart) -> str:
    if isinstance(part, Charger) and setpoint.p_kw is not None:
        return f"at most {written_a(part, setpoint):g} A"
    is_limit = part.role in ("pv", "load")
    parts = []
    if setpoint.p_kw is not None:
        parts.append(f"at most {abs(setpoint.p_kw):.2f} kW" if is_limit else f"{setpoint.p_kw:.2f} kW")
    if setpoint.q_kvar is not None:
        parts.append(f"{setpoint.q_kvar:.2f} kvar")
    return " and ".join(parts) or ("no limit" if is_limit else "its own control")
