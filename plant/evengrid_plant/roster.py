"""Which agent instance holds each bus. The first to report keeps it for as long as it goes on reporting."""

from evengrid_broker.protocol.telemetry import Status
from evengrid_grid.notes import listed
from evengrid_plant.core import Plant


class Roster:
    def __init__(self, plant: Plant, timeout_s: float) -> None:
        self._plant = plant
        self._timeout_s = timeout_s
        self._holders = plant.meters.holders
        self._heard_s: dict[str, float] = {}
        self._ready: set[str] = set()
        self._gone: set[str] = set()

    @property
    def offline(self) -> list[str]:
        return [bus for bus in self._plant.equipment.bus_ids if bus not in self._holders]

    @property
    def all_ready(self) -> bool:
        return len(self._ready) == len(self._plant.equipment.bus_ids)

    def hear(self, now_s: float, bus: str, status: Status) -> None:
        index = self._plant.equipment.bus(bus)
        if status.online and bus not in self._holders:
            self._holders[bus] = status.instance
            self._plant.meters.hurry([index])
            if bus in self._gone:
                self._gone.discard(bus)
                self._plant.notify("recovery", f"the agent of {bus} is back")
        if self._holders.get(bus) != status.instance:
            return
        if not status.online:
            self._release([bus], "stopped")
            return
        self._heard_s[bus] = now_s
        if status.ready:
            self._ready.add(bus)

    def expire(self, now_s: float) -> None:
        silent = [bus for bus in self._holders if now_s - self._heard_s[bus] > self._timeout_s]
        if silent:
            self._release(silent, "silent")

    def _release(self, buses: list[str], why: str) -> None:
        for bus in buses:
            del self._holders[bus]
        self._gone.update(buses)
        self._plant.meters.hurry(self._plant.equipment.index[bus] for bus in buses)
        self._plant.notify("fault", f"agent {why}: {listed(buses)}")
