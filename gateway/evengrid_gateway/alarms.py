"""What a gateway tells people: each thing once, when it has lasted, and again when it is over."""

from collections.abc import Iterable, Iterator, Mapping

from evengrid_broker.protocol.telemetry import Notice, NoticeKind
from evengrid_gateway.commands import CommandLimits, active_power_point
from evengrid_gateway.control_points import ControlPoint, ControlPoints
from evengrid_gateway.device import RealDevice
from evengrid_gateway.driver import Driver
from evengrid_gateway.point_map import SunSpecEntry
from evengrid_gateway.readings import RawReading
from evengrid_grid.devices.parts import Converter, SiteDevice
from evengrid_grid.errors import printable
from evengrid_grid.state import DeviceSetPoint

NOTABLE = 0.01
"""As a share of a device's size: a change of its set-point that is worth a line."""


class AlarmLog:
    def __init__(self, *, lasting_s: float, writes: bool) -> None:
        self.notices: list[Notice] = []
        self.cautions: list[str] = []
        self._lasting_s = lasting_s
        self._writes = writes
        self._since_s: dict[str, float] = {}
        self._told: set[str] = set()
        self._met: set[Driver] = set()
        self._judged: set[str] = set()
        self._set_to: dict[str, DeviceSetPoint] = {}

    def notify(self, kind: NoticeKind, text: str) -> None:
        self.notices.append(Notice(t_s=0.0, kind=kind, text=printable(text)))

    def caution(self, name: str, texts: Iterable[str]) -> None:
        for text in (printable(f"{name} {text}") for text in texts):
            if text not in self.cautions:
                self.cautions.append(text)
                self.notify("fault", text)

    def follow(self, now_s: float, faults: Mapping[str, str]) -> None:
        """Each fault that stands now is under the words that will tell of its end."""
        for over in [over for over in self._since_s if over not in faults]:
            del self._since_s[over]
            if over in self._told:
                self._told.remove(over)
                self.notify("recovery", over)
        for over, text in faults.items():
            if now_s >= self._since_s.setdefault(over, now_s) + self._lasting_s and over not in self._told:
                self._told.add(over)
                self.notify("fault", text)

    def meet(self, name: str, driver: Driver, *, is_meter: bool) -> None:
        sample = driver.latest
        if isinstance(sample, RawReading) and driver not in self._met:
            self._met.add(driver)
            make = driver.source.make or "found"
            self.notify(
                "scenario", f"{name}: {make} at {driver.point_map.reader.where}, reading {sample.p_kw:.2f} kW"
            )
            self.caution(name, of_meter(sample) if is_meter else ())

    def tell_of(self, device: RealDevice) -> None:
        writer = device.writer
        part = device.part
        if device.driver:
            self.meet(part.id, device.driver, is_meter=False)
        if not (writer and device.driver) or writer.control_points is None:
            return
        # An inverter that sleeps may hide its controls.
        if part.id not in self._judged and (writer.control_points or device.kva is not None):
            self._judged.add(part.id)
            entry = device.driver.point_map.writer
            reverts = not isinstance(entry, SunSpecEntry) or entry.revert
            self.caution(part.id, of_levers(part, device.limits, writer.control_points, reverts=reverts))
            self.caution(part.id, writer.source.cautions)
        setpoint = (
            device.limits.as_written(writer.confirmed, writer.control_points) if writer.confirmed else None
        )
        if writer.confirmed and setpoint and self._is_news(device, setpoint):
            self._set_to[part.id] = setpoint
            text = setpoint_text(setpoint, kind=part.kind)
            text += ", its fallback" if writer.confirmed.is_fallback else ""
            writes = [each for plan in writer.plans.values() for each in plan if not each.is_confirmed]
            points = ", ".join(f"{each.point.name}={each.number:.8g}" for each in writes) or "no write"
            would = f"would set {part.id} to {text} ({points})"
            self.notify("command", f"{part.id} is set to {text}" if self._writes else would)

    def farewell(self, devices: Iterable[RealDevice]) -> list[Notice]:
        """Where each device has been left."""
        self.notices = []
        for device in devices:
            writer = device.writer
            name = device.part.id
            text = setpoint_text(device.limits.fallback, kind=device.part.kind)
            if writer and writer.control_points and writer.is_done and not device.ignores_writes:
                self.notify("command", f"{name} is left at its fallback: {text}")
            elif writer and (writer.control_points or writer.failure):
                why = writer.failure or "it does not follow what is written"
                self.notify("fault", f"{name} could NOT be left at its fallback ({text}): {why}")
        return self.notices

    def _is_news(self, device: RealDevice, setpoint: DeviceSetPoint) -> bool:
        def differs(new: float | None, old: float | None) -> bool:
            return (
                new is not old
                if new is None or old is None
                else abs(new - old) > NOTABLE * device.part.size_kva
            )

        told = self._set_to.get(device.part.id, DeviceSetPoint())
        return differs(setpoint.p_kw, told.p_kw) or differs(setpoint.q_kvar, told.q_kvar)


def of_meter(sample: RawReading) -> Iterator[str]:
    if sample.q_kvar is None:
        yield "gives no reactive power, which is taken as 0"
    if not sample.currents_a:
        yield "gives no current for each phase, so the phases are taken as balanced"


def of_levers(
    part: SiteDevice, limits: CommandLimits, control_points: ControlPoints, *, reverts: bool
) -> Iterator[str]:
    active = active_power_point(control_points)
    if not active:
        yield "offers no control of its power; give it `control: none`, so that the others' fallback is safe"
        return
    if fate := _fate(active, limits.fallback, reverts=reverts):
        yield fate
    if isinstance(part, Converter) and part.kvar_range and "reactive" not in control_points:
        yield "offers no control of its reactive power, so max_kvar goes unused"
    if active.action == "ceiling" and active.capability.high < 0.8 * part.size_kva:
        yield f"is rated {active.capability.high:g} kW, against {part.size_kva:g} in the file; is it the one?"


def _fate(control_point: ControlPoint, fallback: DeviceSetPoint, *, reverts: bool) -> str:
    """What becomes of it if the gateway dies, unless that is its fallback."""
    if not (control_point.timer and reverts):
        why = "is told not to revert" if control_point.timer else "has no revert timer"
        return f"{why}: if the gateway dies it KEEPS ITS LAST SETTING, which may be full power"
    if control_point.has_fallback or fallback.p_kw is None:
        return ""
    fate = (
        "RETURNS TO FULL POWER"
        if control_point.action == "ceiling"
        else "RETURNS TO ITS OWN CONTROL, up to full power"
    )
    return (
        f"has no fallback value in {control_point.source}: if the gateway dies it {fate}, "
        f"not to {abs(fallback.p_kw):.4g} kW"
    )


def setpoint_text(setpoint: DeviceSetPoint, *, kind: str) -> str:
    parts = []
    if setpoint.p_kw is not None:
        is_limit = kind in ("pv", "load")
        parts.append(f"at most {abs(setpoint.p_kw):.2f} kW" if is_limit else f"{setpoint.p_kw:.2f} kW")
    if setpoint.q_kvar is not None:
        parts.append(f"{setpoint.q_kvar:.2f} kvar")
    return " and ".join(parts) or ("no limit" if kind in ("pv", "load") else "its own control")
