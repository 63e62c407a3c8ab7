"""What a gateway tells people: each thing once, when it has lasted, and again when it is over."""

from collections.abc import Iterable, Mapping

from evengrid_broker.protocol.telemetry import Notice, NoticeKind
from evengrid_gateway import cautions
from evengrid_gateway.device import RealDevice
from evengrid_gateway.entries import SunSpecEntry
from evengrid_gateway.station import Station
from evengrid_gateway.sunspec.readings import RawReading
from evengrid_grid.errors import printable
from evengrid_grid.state import DeviceSetPoint

NOTABLE = 0.01
"""As a share of a device's size: a change of its set-point that is worth a line."""


class Bulletin:
    def __init__(self, *, lasting_s: float, writes: bool) -> None:
        self.notices: list[Notice] = []
        self.cautions: list[str] = []
        self._lasting_s = lasting_s
        self._writes = writes
        self._since_s: dict[str, float] = {}
        self._told: set[str] = set()
        self._met: set[Station] = set()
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

    def meet(self, name: str, station: Station, *, is_meter: bool) -> None:
        sample = station.latest
        if isinstance(sample, RawReading) and station not in self._met:
            self._met.add(station)
            make = station.source.make or "found"
            self.notify(
                "scenario", f"{name}: {make} at {station.hookup.reader.where}, reading {sample.p_kw:.2f} kW"
            )
            self.caution(name, cautions.of_meter(sample) if is_meter else ())

    def tell_of(self, device: RealDevice) -> None:
        writer = device.writer
        part = device.part
        if device.station:
            self.meet(part.id, device.station, is_meter=False)
        if not (writer and device.station) or writer.levers is None:
            return
        # An inverter that sleeps may hide its controls.
        if part.id not in self._judged and (writer.levers or device.kva is not None):
            self._judged.add(part.id)
            entry = device.station.hookup.writer
            reverts = not isinstance(entry, SunSpecEntry) or entry.revert
            self.caution(part.id, cautions.of_levers(part, device.limits, writer.levers, reverts=reverts))
            self.caution(part.id, writer.source.cautions)
        setpoint = device.limits.as_written(writer.kept, writer.levers) if writer.kept else None
        if writer.kept and setpoint and self._is_news(device, setpoint):
            self._set_to[part.id] = setpoint
            text = cautions.setpoint_text(setpoint, kind=part.kind)
            text += ", its fallback" if writer.kept.is_lasting else ""
            writes = [each for plan in writer.plans.values() for each in plan if not each.is_held]
            points = ", ".join(f"{each.slot.name}={each.number:.8g}" for each in writes) or "no write"
            would = f"would set {part.id} to {text} ({points})"
            self.notify("command", f"{part.id} is set to {text}" if self._writes else would)

    def farewell(self, devices: Iterable[RealDevice]) -> list[Notice]:
        """Where each device has been left."""
        self.notices = []
        for device in devices:
            writer = device.writer
            name = device.part.id
            text = cautions.setpoint_text(device.limits.fallback, kind=device.part.kind)
            if writer and writer.levers and writer.is_done and not device.ignores_writes:
                self.notify("command", f"{name} is left at its fallback: {text}")
            elif writer and (writer.levers or writer.failure):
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
